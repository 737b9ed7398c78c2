import type { Api } from "../api/client";
import { Rows } from "../parts/Rows";
import { duration, span } from "../parts/Time";

export function Timeline({
  nodes,
  chosen,
  onChoose,
}: {
  nodes: Api["Node"][];
  chosen?: string;
  onChoose: (name: string) => void;
}) {
  const times = nodes.map(
    ({ startedAt, finishedAt }) =>
      [Date.parse(startedAt), Date.parse(finishedAt) || Date.now()] as const,
  );
  const ran = times.filter(([from]) => from);
  const start = ran.reduce((least, [from]) => Math.min(least, from), Date.now());
  const length = ran.reduce((most, [, to]) => Math.max(most, to - start), 1);
  const share = (milliseconds: number) => `${(100 * milliseconds) / length}%`;
  return (
    <>
      <div className="axis muted" aria-hidden="true">
        <span>0</span>
        <span>{span(length / 2)}</span>
        <span>{span(length)}</span>
      </div>
      <Rows label="Timeline" className="timeline" count={nodes.length} height={30}>
        {(index) => {
          const [node, [from = 0, to = 0] = []] = [nodes[index], times[index]];
          return (
            node && (
              <button
                type="button"
                aria-current={node.step.name === chosen}
                onClick={() => onChoose(node.step.name)}
              >
                <span className="clipped">{node.step.name}</span>
                <span className="track">
                  {node.startedAt && (
                    <i
                      className={node.phase}
                      style={{ left: share(from - start), width: share(to - from) }}
                    />
                  )}
                </span>
                <span className="muted">{duration(node)}</span>
              </button>
            )
          );
        }}
      </Rows>
    </>
  );
}
