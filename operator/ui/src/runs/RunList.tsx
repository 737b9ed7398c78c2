import { useState } from "react";
import { Link } from "wouter";
import { type Api, namespacePath } from "../api/client";
import { useApi } from "../api/queries";
import { EmptyState, QueryResult } from "../components/Feedback";
import { formatDuration } from "../components/format";
import { type Phase, phaseLabel, StatusBadge } from "../components/Status";
import { CursorPager, Table } from "../components/Table";
import { Time } from "../components/Time";
import { Page } from "../shell/Page";
import { pageUrl, runPageUrl, useUrlState } from "../shell/routes";

const PHASES: Phase[] = [
  "Failed",
  "Running",
  "Queued",
  "Succeeded",
  "PartiallySucceeded",
  "Aborted",
];

/** Returns who started a run, without the prefix of a service account's name. */
export const startedBy = (run: Api["RunSummary"]) =>
  run.triggerActor.replace(/^system:serviceaccount:[^:]*:|^kubedag:/, "") || run.triggerType;

/** Returns a local day and time in Unix seconds, or undefined if no day is given. */
function toUnixTime(day: string, time: string): number | undefined {
  const seconds = Date.parse(`${day}T${time}`) / 1000;
  return seconds > 0 ? seconds : undefined;
}

function NoRuns({ isFiltered }: { isFiltered: boolean }) {
  if (isFiltered) return <EmptyState title="No run matches">Try fewer filters.</EmptyState>;
  return (
    <EmptyState title="No runs yet">A schedule, a webhook or an operator starts one.</EmptyState>
  );
}

export function RunList({ namespace }: { namespace: string }) {
  return (
    <Page namespace={namespace} title="Runs">
      <RunHistory namespace={namespace} />
    </Page>
  );
}

/** Lists the runs of a namespace or of one DAG, with filters that are kept in the URL. */
export function RunHistory({ namespace, dag }: { namespace: string; dag?: string }) {
  const [search, setSearch] = useUrlState();
  const status = search.get("status") ?? "";
  const dagRunId = search.get("id") ?? "";
  const from = search.get("from") ?? "";
  const to = search.get("to") ?? "";
  const [cursors, setCursors] = useState<string[]>([]);
  const query = {
    status,
    dagRunId,
    fromDate: toUnixTime(from, "00:00:00"),
    toDate: toUnixTime(to, "23:59:59"),
    cursor: cursors.at(-1),
    limit: 25,
  };
  const list = useApi<Api["Runs"]>(`${namespacePath(namespace)}/dag-runs${dag ? `/${dag}` : ""}`, {
    query,
    pollSeconds: 3,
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
              {phaseLabel(phase)}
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
      <QueryResult query={list}>
        {({ dagRuns, nextCursor }) => (
          <div className="card">
            {dagRuns.length ? (
              <Table
                label="Runs"
                columns={["Status", "Run", !dag && "DAG", "Started", "Duration", "By"]}
              >
                {dagRuns.map((run) => (
                  <tr key={runPageUrl(run)}>
                    <td>
                      <StatusBadge phase={run.phase} />
                    </td>
                    <td className="main">
                      <Link href={runPageUrl(run)} className="name">
                        {run.dagRunId}
                      </Link>
                      {run.attempt > 1 && <span className="muted"> attempt {run.attempt}</span>}
                      <div className="muted truncated">{run.message || run.params}</div>
                    </td>
                    {!dag && (
                      <td>
                        <Link href={pageUrl(run.namespace, `dags/${run.name}`)} className="plain">
                          {!namespace && <span className="muted">{run.namespace}/</span>}
                          {run.name}
                        </Link>
                      </td>
                    )}
                    <td>
                      <Time at={run.startedAt || run.queuedAt} />
                    </td>
                    <td>{formatDuration(run).replace(/^0 ms/, "< 1 s")}</td>
                    <td className="muted">{startedBy(run)}</td>
                  </tr>
                ))}
              </Table>
            ) : (
              <NoRuns isFiltered={Boolean(status || dagRunId || from || to)} />
            )}
            <CursorPager cursors={cursors} next={nextCursor} onChange={setCursors} />
          </div>
        )}
      </QueryResult>
    </>
  );
}
