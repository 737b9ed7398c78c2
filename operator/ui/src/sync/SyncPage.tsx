import { ArrowDownToLine, ArrowUpFromLine } from "lucide-react";
import { useState } from "react";
import { Link } from "wouter";
import { type Api, namespacePath, send } from "../api/client";
import { useApi, useApiMutation, usePermissionCheck } from "../api/queries";
import { EmptyState, ErrorNotice, Notice, QueryResult } from "../components/Feedback";
import { ConfirmButton, TextField } from "../components/Form";
import { DetailsList, Table } from "../components/Table";
import { Tabs } from "../components/Tabs";
import { Time } from "../components/Time";
import { Page } from "../shell/Page";
import { pageUrl } from "../shell/routes";
import { ReviewDialog } from "./ReviewDialog";

const STATE_COLOURS = {
  synced: "Succeeded",
  modified: "Running",
  untracked: "",
  conflict: "Failed",
  missing: "Queued",
};

/** Shows how a namespace's DAGs differ from its repository, and pulls or publishes them. */
export function SyncPage({ namespace }: { namespace: string }) {
  const path = `${namespacePath(namespace)}/sync`;
  const apiQuery = useApi<Api["SyncStatus"]>(`${path}/status`, { pollSeconds: 5 });
  const { data } = apiQuery;
  const can = usePermissionCheck(namespace);
  const canSync = can("UPDATE_DAGS") && !!data?.enabled;
  const [message, setMessage] = useState("");
  const [stateFilter, setStateFilter] = useState("");
  const [reviewedItem, setReviewedItem] = useState<Api["SyncItem"]>();
  const pull = useApiMutation(() => send("POST", `${path}/pull`));
  const publish = useApiMutation(() =>
    send("POST", `${path}/publish-all`, { message }).then(() => setMessage("")),
  );
  const unpublishedCount = (data?.counts.modified ?? 0) + (data?.counts.untracked ?? 0);
  const actions = canSync && (
    <>
      {data?.pushEnabled && unpublishedCount > 0 && (
        <ConfirmButton
          label={
            <>
              <ArrowUpFromLine /> Publish all
            </>
          }
          title={`Publish ${unpublishedCount} DAG${unpublishedCount > 1 ? "s" : ""}`}
          mutation={publish}
          action="Commit and push"
        >
          <TextField label="Commit message" value={message} onChange={setMessage} />
        </ConfirmButton>
      )}
      <button
        type="button"
        className="primary"
        aria-busy={pull.isPending}
        onClick={() => pull.mutate()}
      >
        <ArrowDownToLine /> Pull
      </button>
    </>
  );
  return (
    <Page namespace={namespace} title="Git sync" actions={actions}>
      <QueryResult query={apiQuery}>
        {(status) => {
          if (!status.enabled) {
            return (
              <div className="card">
                <EmptyState title="Git sync is off">
                  An admin can connect a repository in the{" "}
                  <Link href={`/namespaces/${namespace}`}>settings</Link>.
                </EmptyState>
              </div>
            );
          }
          const matching = status.items.filter(
            (item) => !stateFilter || item.status === stateFilter,
          );
          const items = [
            ...matching.filter((item) => item.status !== "synced"),
            ...matching.filter((item) => item.status === "synced"),
          ];
          const lastError = status.lastError ? new Error(status.lastError) : null;
          const tabs = Object.entries(status.counts)
            .filter(([state, count]) => count || state === stateFilter)
            .map(([state, count]) => [state, `${count} ${state}`]);
          return (
            <>
              <ErrorNotice error={pull.error ?? lastError} />
              {status.problems.length > 0 && (
                <Notice kind="warning">{status.problems.join("\n")}</Notice>
              )}
              <div className="card">
                <DetailsList
                  details={{
                    Repository: status.repository,
                    Branch: status.branch,
                    Path: status.path,
                    Commit: status.lastSyncCommit && (
                      <code>{status.lastSyncCommit.slice(0, 12)}</code>
                    ),
                    Pulled: status.lastSyncAt ? <Time at={status.lastSyncAt} /> : "Never",
                  }}
                />
              </div>
              <div className="card">
                <div className="toolbar">
                  <Tabs
                    label="State"
                    tabs={{ "": "All", ...Object.fromEntries(tabs) }}
                    selected={stateFilter}
                    onSelect={setStateFilter}
                  />
                </div>
                {items.length ? (
                  <Table label="DAGs and their files" columns={["State", "DAG", "File", "Actions"]}>
                    {items.map((item) => (
                      <tr key={item.itemId}>
                        <td>
                          <span className={`badge ${STATE_COLOURS[item.status]}`}>
                            {item.status}
                          </span>
                        </td>
                        <td className="main">
                          <Link href={pageUrl(namespace, `dags/${item.itemId}`)} className="name">
                            {item.itemId}
                          </Link>
                          <div className="muted truncated">{item.message}</div>
                        </td>
                        <td>
                          <code>{item.file}</code>
                        </td>
                        <td className="end">
                          {item.status !== "synced" && (
                            <button
                              type="button"
                              aria-label={`Review ${item.itemId}`}
                              onClick={() => setReviewedItem(item)}
                            >
                              Review
                            </button>
                          )}
                        </td>
                      </tr>
                    ))}
                  </Table>
                ) : (
                  <EmptyState title="No DAGs here">
                    A pull brings the repository's workflows.
                  </EmptyState>
                )}
              </div>
              {reviewedItem && (
                <ReviewDialog
                  path={`${path}/items/${reviewedItem.itemId}`}
                  item={reviewedItem}
                  canSync={canSync}
                  canPush={status.pushEnabled}
                  onClose={() => setReviewedItem(undefined)}
                />
              )}
            </>
          );
        }}
      </QueryResult>
    </Page>
  );
}
