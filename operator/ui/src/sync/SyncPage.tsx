import { ArrowDownToLine, ArrowUpFromLine } from "lucide-react";
import { useState } from "react";
import { Link } from "wouter";
import { type Api, send, within } from "../api/client";
import { useApi, useChange, useMay } from "../api/queries";
import { Dialog } from "../parts/Dialog";
import { Diff } from "../parts/Diff";
import { Ask, Form, TextField } from "../parts/Form";
import { Empty, Fault, Loaded, Notice } from "../parts/States";
import { Facts, Table } from "../parts/Table";
import { Tabs } from "../parts/Tabs";
import { Time } from "../parts/Time";
import { Page } from "../shell/Page";
import { placeOf } from "../shell/places";

const TONES = {
  synced: "Succeeded",
  modified: "Running",
  untracked: "",
  conflict: "Failed",
  missing: "Queued",
};

export function SyncPage({ namespace }: { namespace: string }) {
  const path = `${within(namespace)}/sync`;
  const reading = useApi<Api["SyncStatus"]>(`${path}/status`, { every: 5 });
  const { data } = reading;
  const maySync = useMay(namespace)("UPDATE_DAGS") && !!data?.enabled;
  const [message, setMessage] = useState("");
  const [wanted, setWanted] = useState("");
  const [open, setOpen] = useState<Api["SyncItem"]>();
  const pull = useChange(() => send("POST", `${path}/pull`));
  const publish = useChange(() =>
    send("POST", `${path}/publish-all`, { message }).then(() => setMessage("")),
  );
  const ready = (data?.counts.modified ?? 0) + (data?.counts.untracked ?? 0);
  const actions = maySync && (
    <>
      {data?.pushEnabled && ready > 0 && (
        <Ask
          label={
            <>
              <ArrowUpFromLine /> Publish all
            </>
          }
          title={`Publish ${ready} DAG${ready > 1 ? "s" : ""}`}
          change={publish}
          action="Commit and push"
        >
          <TextField label="Commit message" value={message} onChange={setMessage} />
        </Ask>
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
      <Loaded from={reading}>
        {(status) => {
          if (!status.enabled) {
            return (
              <div className="card">
                <Empty title="Git sync is off">
                  An admin can connect a repository in the{" "}
                  <Link href={`/namespaces/${namespace}`}>settings</Link>.
                </Empty>
              </div>
            );
          }
          const items = status.items
            .filter((item) => !wanted || item.status === wanted)
            .sort((a, b) => +(a.status === "synced") - +(b.status === "synced"));
          const tabs = Object.entries(status.counts)
            .filter(([word, count]) => count || word === wanted)
            .map(([word, count]) => [word, `${count} ${word}`]);
          return (
            <>
              <Fault
                error={pull.error ?? (status.lastError ? new Error(status.lastError) : null)}
              />
              {status.problems.length > 0 && (
                <Notice kind="warning">{status.problems.join("\n")}</Notice>
              )}
              <div className="card">
                <Facts
                  facts={{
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
                <div className="strip">
                  <Tabs
                    label="State"
                    tabs={{ "": "All", ...Object.fromEntries(tabs) }}
                    chosen={wanted}
                    onChoose={setWanted}
                  />
                </div>
                {items.length ? (
                  <Table label="DAGs and their files" columns={["State", "DAG", "File", "Actions"]}>
                    {items.map((item) => (
                      <tr key={item.itemId}>
                        <td>
                          <span className={`badge ${TONES[item.status]}`}>{item.status}</span>
                        </td>
                        <td className="main">
                          <Link href={placeOf(namespace, `dags/${item.itemId}`)} className="name">
                            {item.itemId}
                          </Link>
                          <div className="muted clipped">{item.message}</div>
                        </td>
                        <td>
                          <code>{item.file}</code>
                        </td>
                        <td className="end">
                          {item.status !== "synced" && (
                            <button
                              type="button"
                              aria-label={`Review ${item.itemId}`}
                              onClick={() => setOpen(item)}
                            >
                              Review
                            </button>
                          )}
                        </td>
                      </tr>
                    ))}
                  </Table>
                ) : (
                  <Empty title="No DAGs here">A pull brings the repository's workflows.</Empty>
                )}
              </div>
              {open && (
                <Review
                  path={`${path}/items/${open.itemId}`}
                  item={open}
                  maySync={maySync}
                  mayPush={status.pushEnabled}
                  onClose={() => setOpen(undefined)}
                />
              )}
            </>
          );
        }}
      </Loaded>
    </Page>
  );
}

interface ReviewProps {
  path: string;
  item: Api["SyncItem"];
  maySync: boolean;
  mayPush: boolean;
  onClose: () => void;
}

function Review({ path, item, maySync, mayPush, onClose }: ReviewProps) {
  const [message, setMessage] = useState("");
  const reading = useApi<Api["Diff"]>(`${path}/diff`);
  // It replaces exactly what the diff shows, or nothing.
  const publish = useChange(() =>
    send("POST", `${path}/publish`, { message, force: true, version: reading.data?.version }),
  );
  const discard = useChange(() => send("POST", `${path}/discard`).then(onClose));
  return (
    <Dialog title={`What publishing ${item.itemId} would change`} onClose={onClose} wide>
      <div className="stack">
        {item.status === "conflict" && (
          <Notice kind="warning">
            Both sides have changed. Publishing puts this DAG in place of the repository's version,
            which stays in its history.
          </Notice>
        )}
        <Loaded from={reading}>
          {({ diff }) =>
            diff ? <Diff text={diff} /> : <p className="muted">The file would stay as it is.</p>
          }
        </Loaded>
        {maySync && mayPush && reading.data && (
          <Form change={publish} action="Commit and push" onDone={onClose}>
            <TextField
              label="Commit message"
              placeholder={`Update ${item.itemId}`}
              value={message}
              onChange={setMessage}
            />
          </Form>
        )}
        {maySync && item.status !== "untracked" && (
          <div className="row">
            <button type="button" aria-busy={discard.isPending} onClick={() => discard.mutate()}>
              Discard
            </button>
            <span className="muted">
              Makes the DAG what the repository has. This cannot be undone.
            </span>
          </div>
        )}
        <Fault error={discard.error} />
      </div>
    </Dialog>
  );
}
