import { useState } from "react";
import { Link } from "wouter";
import { type Api, within } from "../api/client";
import { useApi } from "../api/queries";
import { Empty, Loaded } from "../parts/States";
import { Status } from "../parts/Status";
import { Pager, Table } from "../parts/Table";
import { Time } from "../parts/Time";
import { Page } from "../shell/Page";
import { placeOfRun } from "../shell/places";

export function Queues({ namespace }: { namespace: string }) {
  const [page, setPage] = useState(1);
  const list = useApi<Api["Queues"]>(`${within(namespace)}/queues`, { query: { page }, every: 2 });
  return (
    <Page namespace={namespace} title="Queues">
      <Loaded from={list}>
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
                <Empty title="Nothing runs or waits">
                  A Namespace's <code>queues</code> limit how many runs go at once.
                </Empty>
              </div>
            )}
            <Pager of={pagination} onPage={setPage} />
          </>
        )}
      </Loaded>
    </Page>
  );
}

function Queue({ queue, prefix }: { queue: Api["QueueView"]; prefix: string }) {
  const { maxConcurrency: most, runningCount, queuedCount } = queue;
  const [runs, name] = [[...queue.running, ...queue.queued], prefix + (queue.name || "No queue")];
  return (
    <div className="card">
      <div className="row caption">
        <h2>{name}</h2>
        {most && <progress max={most} value={runningCount} aria-label="Slots in use" />}
        <span className="muted">
          {runningCount}
          {most && ` of ${most}`} running, {queuedCount} waiting
        </span>
      </div>
      {runs.length > 0 && (
        <Table label={name} columns={["Status", "Run", "Waits for", "Queued"]}>
          {runs.map((run) => (
            <tr key={run.dagRunId}>
              <td>
                <Status phase={run.phase} />
              </td>
              <td>
                <Link href={placeOfRun(run)} className="name">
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
