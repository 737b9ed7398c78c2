import type { Api } from "../api/client";
import { formatDuration, formatMilliseconds } from "../components/format";
import { VirtualList } from "../components/VirtualList";

/** Shows when each step ran, as bars on one time axis. */
export function Timeline({
  nodes,
  selected,
  onSelect,
}: {
  nodes: Api["Node"][];
  selected?: string;
  onSelect: (name: string) => void;
}) {
  // A step that has not started has NaN for its start.
  const intervals = nodes.map((node) => ({
    start: Date.parse(node.startedAt),
    end: Date.parse(node.finishedAt) || Date.now(),
  }));
  let origin = Date.now();
  let lastEnd = 0;
  for (const { start, end } of intervals.filter((interval) => interval.start)) {
    origin = Math.min(origin, start);
    lastEnd = Math.max(lastEnd, end);
  }
  const length = Math.max(lastEnd - origin, 1);
  const percentOfAxis = (milliseconds: number) => `${(100 * milliseconds) / length}%`;
  return (
    <>
      <div className="axis muted" aria-hidden="true">
        <span>0</span>
        <span>{formatMilliseconds(length / 2)}</span>
        <span>{formatMilliseconds(length)}</span>
      </div>
      <VirtualList label="Timeline" className="timeline" count={nodes.length} height={30}>
        {(index) => {
          const node = nodes[index];
          const { start = 0, end = 0 } = intervals[index] ?? {};
          return (
            node && (
              <button
                type="button"
                aria-current={node.step.name === selected}
                onClick={() => onSelect(node.step.name)}
              >
                <span className="truncated">{node.step.name}</span>
                <span className="track">
                  {node.startedAt && (
                    <i
                      className={node.phase}
                      style={{
                        left: percentOfAxis(start - origin),
                        width: percentOfAxis(end - start),
                      }}
                    />
                  )}
                </span>
                <span className="muted">{formatDuration(node)}</span>
              </button>
            )
          );
        }}
      </VirtualList>
    </>
  );
}
