import { Plus } from "lucide-react";
import { Link } from "wouter";
import { type Api, namespacePath } from "../api/client";
import { useApi, usePermissionCheck } from "../api/queries";
import { EmptyState, QueryResult } from "../components/Feedback";
import { RecentRuns, StatusBadge } from "../components/Status";
import { Pager, Table } from "../components/Table";
import { Time } from "../components/Time";
import { Page } from "../shell/Page";
import { pageUrl, runPageUrl, useUrlState } from "../shell/routes";
import { SuspendButton } from "./SuspendButton";

/** Lists the DAGs of one namespace or of all, with their latest runs. */
export function DAGList({ namespace }: { namespace: string }) {
  const [search, setSearch] = useUrlState();
  const name = search.get("name") ?? "";
  const labels = search.get("labels") ?? "";
  const page = search.get("page") ?? "";
  const list = useApi<Api["DAGs"]>(`${namespacePath(namespace)}/dags`, {
    query: { name, labels, page, perPage: 25 },
    pollSeconds: 5,
  });
  const can = usePermissionCheck(namespace);
  const createButton = can("CREATE_DAGS") && (
    <Link className="button primary" href={pageUrl(namespace, "new")}>
      <Plus /> New DAG
    </Link>
  );
  return (
    <Page namespace={namespace} title="DAGs" actions={createButton}>
      <search className="row">
        <input
          type="search"
          aria-label="Search by name"
          placeholder="Search by name"
          value={name}
          onChange={(event) => setSearch({ name: event.target.value, page: "" })}
        />
        <input
          type="search"
          aria-label="Labels"
          placeholder="Labels, such as team=data"
          value={labels}
          onChange={(event) => setSearch({ labels: event.target.value, page: "" })}
        />
      </search>
      <QueryResult query={list}>
        {({ dags, pagination }) => (
          <div className="card">
            {dags.length ? (
              <Table
                label="DAGs"
                columns={["Name", "Last run", "Recent results", "Schedule", "Next run", "Actions"]}
              >
                {dags.map((dag) => (
                  <DAGRow
                    key={`${dag.namespace}/${dag.fileName}`}
                    dag={dag}
                    showsNamespace={!namespace}
                    onLabel={(label) => setSearch({ labels: label, page: "" })}
                  />
                ))}
              </Table>
            ) : (
              <NoDAGs isFiltered={Boolean(name || labels)} />
            )}
            <Pager pagination={pagination} onPage={(next) => setSearch({ page: String(next) })} />
          </div>
        )}
      </QueryResult>
    </Page>
  );
}

function NoDAGs({ isFiltered }: { isFiltered: boolean }) {
  if (isFiltered) {
    return <EmptyState title="No DAG matches">Try a part of its name, or fewer labels.</EmptyState>;
  }
  return (
    <EmptyState title="No DAGs yet">
      A manager can write one here, or bring a Dagu file with <code>kubedag apply</code>.
    </EmptyState>
  );
}

function DAGRow({
  dag,
  showsNamespace,
  onLabel,
}: {
  dag: Api["DAGFile"];
  showsNamespace: boolean;
  onLabel: (label: string) => void;
}) {
  const run = dag.latestDAGRun;
  return (
    <tr>
      <td className="main">
        <div className="row">
          <Link href={pageUrl(dag.namespace, `dags/${dag.fileName}`)} className="name">
            {showsNamespace && <span className="muted">{dag.namespace}/</span>}
            {dag.fileName}
          </Link>
          {dag.errors.length > 0 && <span className="badge Failed">Cannot run</span>}
          {[...new Set(dag.dag.labels)].map((label) => (
            <button key={label} type="button" className="chip" onClick={() => onLabel(label)}>
              {label}
            </button>
          ))}
        </div>
        <div className="muted truncated">{dag.errors[0] ?? dag.dag.description}</div>
      </td>
      <td>
        {run ? (
          <Link href={runPageUrl(run)} className="plain">
            <StatusBadge phase={run.phase} />{" "}
            <span className="muted">
              <Time at={run.queuedAt} />
            </span>
          </Link>
        ) : (
          <span className="muted">Never</span>
        )}
      </td>
      <td>
        <RecentRuns phases={dag.recent} />
      </td>
      <td>
        {dag.dag.schedule.map(({ expression }) => (
          <div key={expression}>
            <code>{expression}</code>
          </div>
        ))}
      </td>
      <td>
        {dag.suspended ? <span className="badge">Suspended</span> : <Time at={dag.nextRun} />}
      </td>
      <td className="end">
        <SuspendButton dag={dag} small />
      </td>
    </tr>
  );
}
