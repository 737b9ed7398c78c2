import { CornerDownRight } from "lucide-react";
import { useState } from "react";
import { Link } from "wouter";
import type { Api } from "../api/client";
import { Rows } from "../parts/Rows";
import { isActive, Mark } from "../parts/Status";
import { duration } from "../parts/Time";
import { Log } from "./Log";

interface Props {
  run: Api["RunDetails"];
  node: Api["Node"];
  /** The run in the API, and the page of the run at the top. */
  path: string;
  place: string;
  onChoose: (name: string) => void;
}

export function Steps({ run, node, path, place, onChoose }: Props) {
  const { name, dir } = node.step;
  const facts = [
    duration(node),
    node.exitCode !== 0 && `exit code ${node.exitCode}`,
    node.retryCount > 0 && `${node.retryCount + 1} tries`,
  ];
  return (
    <div className="card split">
      <Rows
        label="Steps"
        className="steps"
        count={run.nodes.length}
        height={36}
        shown={run.nodes.indexOf(node)}
      >
        {(index) => {
          const each = run.nodes[index];
          return (
            each && (
              <button
                type="button"
                aria-current={each === node}
                onClick={() => onChoose(each.step.name)}
              >
                <Mark phase={each.phase} />
                <span className="clipped">{each.step.name}</span>
                <small className="muted">{duration(each)}</small>
              </button>
            )
          );
        }}
      </Rows>
      <section className="step" aria-label="The chosen step">
        <div className="caption">
          <div className="row">
            <Mark phase={node.phase} />
            <h2>{name}</h2>
            <span className="muted">{facts.filter(Boolean).join(" · ")}</span>
            {dir && (
              <span className="muted">
                in <code title="Working directory">{dir}</code>
              </span>
            )}
          </div>
          {node.message && !run.message.includes(node.message) && (
            <p className="muted">{node.message}</p>
          )}
          <SubRuns key={name} node={node} place={place} />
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

function SubRuns({ node: { subRuns }, place }: { node: Api["Node"]; place: string }) {
  const [count, setCount] = useState(20);
  if (!subRuns.length) return null;
  return (
    <div className="row">
      <CornerDownRight />
      {subRuns.slice(0, count).map(({ dagRunId }, index) => (
        <Link key={dagRunId} href={`${place}/${dagRunId}`} className="chip">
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
