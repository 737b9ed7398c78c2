import { Plus } from "lucide-react";
import { Link } from "wouter";
import { type Api, within } from "../api/client";
import { useApi, useMay } from "../api/queries";
import { Empty, Loaded } from "../parts/States";
import { Recent, Status } from "../parts/Status";
import { Pager, Table } from "../parts/Table";
import { Time } from "../parts/Time";
import { Page } from "../shell/Page";
import { placeOf, placeOfRun, useSearch } from "../shell/places";
import { Suspend } from "./Suspend";

export function DAGList({ namespace }: { namespace: string }) {
  const [search, setSearch] = useSearch();
  const [name, labels, page] = ["name", "labels", "page"].map((key) => search.get(key) ?? "");
  const list = useApi<Api["DAGs"]>(`${within(namespace)}/dags`, {
    query: { name, labels, page, perPage: 25 },
    every: 5,
  });
  const create = useMay(namespace)("CREATE_DAGS") && (
    <Link className="button primary" href={placeOf(namespace, "new")}>
      <Plus /> New DAG
    </Link>
  );
  return (
    <Page namespace={namespace} title="DAGs" actions={create}>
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
      <Loaded from={list}>
        {({ dags, pagination }) => (
          <div className="card">
            {dags.length ? (
              <Table
                label="DAGs"
                columns={["Name", "Last run", "Recent results", "Schedule", "Next run", "Actions"]}
              >
                {dags.map((dag) => (
                  <Row
                    key={`${dag.namespace}/${dag.fileName}`}
                    dag={dag}
                    showsNamespace={!namespace}
                    onLabel={(label) => setSearch({ labels: label, page: "" })}
                  />
                ))}
              </Table>
            ) : name || labels ? (
              <Empty title="No DAG matches">Try a part of its name, or fewer labels.</Empty>
            ) : (
              <Empty title="No DAGs yet">
                A manager can write one here, or bring a Dagu file with <code>kubedag apply</code>.
              </Empty>
            )}
            <Pager of={pagination} onPage={(next) => setSearch({ page: String(next) })} />
          </div>
        )}
      </Loaded>
    </Page>
  );
}

function Row({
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
          <Link href={placeOf(dag.namespace, `dags/${dag.fileName}`)} className="name">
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
        <div className="muted clipped">{dag.errors[0] ?? dag.dag.description}</div>
      </td>
      <td>
        {run ? (
          <Link href={placeOfRun(run)} className="plain">
            <Status phase={run.phase} />{" "}
            <span className="muted">
              <Time at={run.queuedAt} />
            </span>
          </Link>
        ) : (
          <span className="muted">Never</span>
        )}
      </td>
      <td>
        <Recent phases={dag.recent} />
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
        <Suspend dag={dag} small />
      </td>
    </tr>
  );
}
