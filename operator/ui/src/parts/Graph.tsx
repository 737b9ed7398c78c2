import dagre from "@dagrejs/dagre";
import { useEffect, useMemo, useRef } from "react";
import { Mark, type Phase } from "./Status";

export interface Step {
  name: string;
  depends: string[];
  detail: string;
  phase?: Phase;
}

/** More cannot be read at once, and take long to lay out. */
const MOST = 60;
const [WIDTH, HEIGHT] = [176, 50];

/** The steps nearest to one, by way of their dependencies and then by their order. */
function around(steps: Step[], centre: string): Step[] {
  if (steps.length <= MOST) return steps;
  const links = new Map(steps.map((step) => [step.name, [...step.depends]]));
  for (const step of steps) for (const name of step.depends) links.get(name)?.push(step.name);
  const found = new Set([links.has(centre) ? centre : (steps[0]?.name ?? "")]);
  for (const name of found)
    for (const next of links.get(name) ?? []) if (found.size < MOST) found.add(next);
  for (const step of steps) if (found.size < MOST) found.add(step.name);
  return steps.filter((step) => found.has(step.name));
}

function layOut(shape: string) {
  const steps: [string, string[]][] = JSON.parse(shape);
  // By number, because a step may have a name such as "constructor".
  const numbers = new Map(steps.map(([name], index) => [name, String(index)]));
  const graph = new dagre.graphlib.Graph();
  graph.setGraph({ rankdir: "LR", nodesep: 14, ranksep: 44, marginx: 16, marginy: 16 });
  for (const number of numbers.values()) graph.setNode(number, { width: WIDTH, height: HEIGHT });
  steps.forEach(([, depends], to) => {
    for (const from of depends.flatMap((name) => numbers.get(name) ?? []))
      graph.setEdge(from, String(to), {});
  });
  dagre.layout(graph);
  const paths = graph.edges().map((edge) => {
    const [from, to] = [graph.node(edge.v), graph.node(edge.w)];
    // Every second of dagre's points lies in a column that the edge passes through.
    const passing: { x: number; y: number }[] = graph
      .edge(edge)
      .points.slice(1, -1)
      .filter((_: unknown, index: number) => index % 2);
    let [x, y] = [from.x + WIDTH / 2, from.y];
    let path = `M${x} ${y}`;
    for (const stop of [...passing, to]) {
      const left = stop.x - WIDTH / 2;
      path += `C${(x + left) / 2} ${y} ${(x + left) / 2} ${stop.y} ${left} ${stop.y}`;
      [x, y] = [stop.x + WIDTH / 2, stop.y];
      if (stop !== to) path += `H${x}`;
    }
    return path;
  });
  const { width = 0, height = 0 } = graph.graph();
  return { width, height, paths, places: steps.map((_, index) => graph.node(String(index))) };
}

export function Graph({
  steps,
  chosen = "",
  onChoose,
}: {
  steps: Step[];
  chosen?: string;
  onChoose: (name: string) => void;
}) {
  const shown = around(steps, chosen);
  const shape = JSON.stringify(shown.map((step) => [step.name, step.depends]));
  const { width, height, paths, places } = useMemo(() => layOut(shape), [shape]);
  const box = useRef<HTMLElement>(null);
  const place = places[shown.findIndex((step) => step.name === chosen)];
  useEffect(() => {
    const at = box.current;
    if (place) at?.scrollTo(place.x - at.clientWidth / 2, place.y - at.clientHeight / 2);
  }, [place]);
  return (
    <>
      <section className="graph" aria-label="Graph" ref={box}>
        <div style={{ width, height }}>
          <svg width={width} height={height} aria-hidden="true">
            <path d={paths.join("")} />
          </svg>
          {shown.map((step, index) => (
            <button
              key={step.name}
              type="button"
              className={`node ${step.phase ?? ""}`}
              style={{
                left: (places[index]?.x ?? 0) - WIDTH / 2,
                top: (places[index]?.y ?? 0) - HEIGHT / 2,
                width: WIDTH,
                height: HEIGHT,
              }}
              title={step.name}
              aria-current={step.name === chosen}
              onClick={() => onChoose(step.name)}
            >
              {step.phase && <Mark phase={step.phase} />}
              <span>
                <strong>{step.name}</strong>
                <small>{step.detail}</small>
              </span>
            </button>
          ))}
        </div>
      </section>
      {shown.length < steps.length && (
        <p className="muted footnote">
          These are the {MOST} of {steps.length.toLocaleString()} steps that are nearest to the
          chosen one.
        </p>
      )}
    </>
  );
}
