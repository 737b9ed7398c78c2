import { useState } from "react";
import { Link } from "wouter";
import { type Api, within } from "../api/client";
import { useApi } from "../api/queries";
import { Empty, Loaded } from "../parts/States";
import { type Phase, Status, wordFor } from "../parts/Status";
import { CursorPager, Table } from "../parts/Table";
import { duration, Time } from "../parts/Time";
import { Page } from "../shell/Page";
import { placeOf, placeOfRun, useSearch } from "../shell/places";

const PHASES: Phase[] = [
  "Failed",
  "Running",
  "Queued",
  "Succeeded",
  "PartiallySucceeded",
  "Aborted",
];

export const whoStarted = (run: Api["RunSummary"]) =>
  run.triggerActor.replace(/^system:serviceaccount:[^:]*:|^kubedag:/, "") || run.triggerType;

export function RunList({ namespace }: { namespace: string }) {
  return (
    <Page namespace={namespace} title="Runs">
      <History namespace={namespace} />
    </Page>
  );
}

export function History({ namespace, dag }: { namespace: string; dag?: string }) {
  const [search, setSearch] = useSearch();
  const [status = "", dagRunId = "", from = "", to = ""] = ["status", "id", "from", "to"].map(
    (key) => search.get(key) ?? "",
  );
  const [cursors, setCursors] = useState<string[]>([]);
  const seconds = (day: string, time: string) =>
    Math.max(Date.parse(`${day}T${time}`) / 1000, 0) || undefined;
  const query = {
    status,
    dagRunId,
    fromDate: seconds(from, "00:00:00"),
    toDate: seconds(to, "23:59:59"),
    cursor: cursors.at(-1),
    limit: 25,
  };
  const list = useApi<Api["Runs"]>(`${within(namespace)}/dag-runs${dag ? `/${dag}` : ""}`, {
    query,
    every: 3,
  });
  const filter = (key: string) => (event: { target: { value: string } }) => {
    setCursors([]);
    setSearch({ [key]: event.target.value });
  };
  return (
    <>
      <search className="row">
        <input
          type="search"
          aria-label="Search by run ID"
          placeholder={dag ? "Search by run ID" : "Search by DAG or run ID"}
          value={dagRunId}
          onChange={filter("id")}
        />
        <select aria-label="Status" value={status} onChange={filter("status")}>
          <option value="">Any status</option>
          {PHASES.map((phase) => (
            <option key={phase} value={phase.toLowerCase()}>
              {wordFor(phase)}
            </option>
          ))}
        </select>
        <label className="row muted">
          From <input type="date" value={from} onChange={filter("from")} />
        </label>
        <label className="row muted">
          To <input type="date" value={to} onChange={filter("to")} />
        </label>
      </search>
      <Loaded from={list}>
        {({ dagRuns, nextCursor }) => (
          <div className="card">
            {dagRuns.length ? (
              <Table
                label="Runs"
                columns={["Status", "Run", !dag && "DAG", "Started", "Duration", "By"]}
              >
                {dagRuns.map((run) => (
                  <tr key={placeOfRun(run)}>
                    <td>
                      <Status phase={run.phase} />
                    </td>
                    <td className="main">
                      <Link href={placeOfRun(run)} className="name">
                        {run.dagRunId}
                      </Link>
                      {run.attempt > 1 && <span className="muted"> attempt {run.attempt}</span>}
                      <div className="muted clipped">{run.message || run.params}</div>
                    </td>
                    {!dag && (
                      <td>
                        <Link href={placeOf(run.namespace, `dags/${run.name}`)} className="plain">
                          {!namespace && <span className="muted">{run.namespace}/</span>}
                          {run.name}
                        </Link>
                      </td>
                    )}
                    <td>
                      <Time at={run.startedAt || run.queuedAt} />
                    </td>
                    <td>{duration(run).replace(/^0 ms/, "< 1 s")}</td>
                    <td className="muted">{whoStarted(run)}</td>
                  </tr>
                ))}
              </Table>
            ) : status || dagRunId || from || to ? (
              <Empty title="No run matches">Try fewer filters.</Empty>
            ) : (
              <Empty title="No runs yet">A schedule, a webhook or an operator starts one.</Empty>
            )}
            <CursorPager cursors={cursors} next={nextCursor} onChange={setCursors} />
          </div>
        )}
      </Loaded>
    </>
  );
}
