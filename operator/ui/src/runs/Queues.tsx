import { useState } from "react";
import { Link } from "wouter";
import { type Api, namespacePath } from "../api/client";
import { useApi } from "../api/queries";
import { EmptyState, QueryResult } from "../components/Feedback";
import { StatusBadge } from "../components/Status";
import { Pager, Table } from "../components/Table";
import { Time } from "../components/Time";
import { Page } from "../shell/Page";
import { runPageUrl } from "../shell/routes";

/** Lists queues with the runs that hold their slots and those that wait. */
export function Queues({ namespace }: { namespace: string }) {
  const [page, setPage] = useState(1);
  const list = useApi<Api["Queues"]>(`${namespacePath(namespace)}/queues`, {
    query: { page },
    pollSeconds: 2,
  });
  return (
    <Page namespace={namespace} title="Queues">
      <QueryResult query={list}>
        {({ queues, pagination }) => (
          <>
            {queues.map((queue) => (
              <Queue
                key={`${queue.namespace}/${queue.name}`}
                queue={queue}
                prefix={namespace ? "" : `${queue.namespace}/`}
              />
            ))}
            {queues.length === 0 && (
              <div className="card">
                <EmptyState title="Nothing runs or waits">
                  A Namespace's <code>queues</code> limit how many runs go at once.
                </EmptyState>
              </div>
            )}
            <Pager pagination={pagination} onPage={setPage} />
          </>
        )}
      </QueryResult>
    </Page>
  );
}

function Queue({ queue, prefix }: { queue: Api["QueueView"]; prefix: string }) {
  const { maxConcurrency: limit, runningCount, queuedCount } = queue;
  const runs = [...queue.running, ...queue.queued];
  const name = prefix + (queue.name || "No queue");
  return (
    <div className="card">
      <div className="row card-header">
        <h2>{name}</h2>
        {limit && <progress max={limit} value={runningCount} aria-label="Slots in use" />}
        <span className="muted">
          {runningCount}
          {limit && ` of ${limit}`} running, {queuedCount} waiting
        </span>
      </div>
      {runs.length > 0 && (
        <Table label={name} columns={["Status", "Run", "Waits for", "Queued"]}>
          {runs.map((run) => (
            <tr key={run.dagRunId}>
              <td>
                <StatusBadge phase={run.phase} />
              </td>
              <td>
                <Link href={runPageUrl(run)} className="name">
                  {run.dagRunId}
                </Link>
              </td>
              <td className="main">{run.phase === "Queued" && (run.message || run.reason)}</td>
              <td>
                <Time at={run.queuedAt} />
              </td>
            </tr>
          ))}
        </Table>
      )}
    </div>
  );
}
