import { CornerDownRight } from "lucide-react";
import { useState } from "react";
import { Link } from "wouter";
import type { Api } from "../api/client";
import { formatDuration } from "../components/format";
import { isActive, StatusIcon } from "../components/Status";
import { VirtualList } from "../components/VirtualList";
import { Log } from "./Log";

interface Props {
  run: Api["RunDetails"];
  node: Api["Node"];
  /** The run's path in the API. */
  path: string;
  /** The page of the top-level run, under which its sub-runs' pages lie. */
  runUrl: string;
  onSelect: (name: string) => void;
}

/** Lists a run's steps beside the selected one's details and log. */
export function Steps({ run, node, path, runUrl, onSelect }: Props) {
  const { name, dir } = node.step;
  const details = [
    formatDuration(node),
    node.exitCode !== 0 && `exit code ${node.exitCode}`,
    node.retryCount > 0 && `${node.retryCount + 1} tries`,
  ];
  return (
    <div className="card split">
      <VirtualList
        label="Steps"
        className="steps"
        count={run.nodes.length}
        height={36}
        scrollToRow={run.nodes.indexOf(node)}
      >
        {(index) => {
          const rowNode = run.nodes[index];
          return (
            rowNode && (
              <button
                type="button"
                aria-current={rowNode === node}
                onClick={() => onSelect(rowNode.step.name)}
              >
                <StatusIcon phase={rowNode.phase} />
                <span className="truncated">{rowNode.step.name}</span>
                <small className="muted">{formatDuration(rowNode)}</small>
              </button>
            )
          );
        }}
      </VirtualList>
      <section className="step" aria-label="The chosen step">
        <div className="card-header">
          <div className="row">
            <StatusIcon phase={node.phase} />
            <h2>{name}</h2>
            <span className="muted">{details.filter(Boolean).join(" · ")}</span>
            {dir && (
              <span className="muted">
                in <code title="Working directory">{dir}</code>
              </span>
            )}
          </div>
          {node.message && !run.message.includes(node.message) && (
            <p className="muted">{node.message}</p>
          )}
          <SubRuns key={name} node={node} runUrl={runUrl} />
        </div>
        <Log
          key={`${run.attempt}/${name}`}
          path={`${path}/steps/${encodeURIComponent(name)}/log`}
          attempt={run.attempt}
          isLive={isActive(run.phase)}
          hasFailed={node.phase === "Failed"}
        />
      </section>
    </div>
  );
}

function SubRuns({ node: { subRuns }, runUrl }: { node: Api["Node"]; runUrl: string }) {
  const [count, setCount] = useState(20);
  if (!subRuns.length) return null;
  return (
    <div className="row">
      <CornerDownRight />
      {subRuns.slice(0, count).map(({ dagRunId }, index) => (
        <Link key={dagRunId} href={`${runUrl}/${dagRunId}`} className="chip">
          {subRuns.length > 1 ? `Sub-run ${index + 1}` : "Open the sub-run"}
        </Link>
      ))}
      {subRuns.length > count && (
        <button type="button" className="link" onClick={() => setCount(count * 5)}>
          {subRuns.length - count} more
        </button>
      )}
    </div>
  );
}
