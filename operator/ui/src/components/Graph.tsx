import { useEffect, useMemo, useRef } from "react";
import { layOut, NODE_HEIGHT, NODE_WIDTH } from "./graphLayout";
import { type Phase, StatusIcon } from "./Status";

export interface Step {
  name: string;
  depends: string[];
  detail: string;
  phase?: Phase;
}

/** More steps cannot be read at once, and take long to lay out. */
const MAX_STEPS = 60;

/** Returns the steps nearest to one, by way of their dependencies and then by their order. */
function nearestSteps(steps: Step[], centre: string): Step[] {
  if (steps.length <= MAX_STEPS) return steps;
  const neighbours = new Map(steps.map((step) => [step.name, [...step.depends]]));
  for (const step of steps) {
    for (const dependency of step.depends) neighbours.get(dependency)?.push(step.name);
  }
  const firstName = steps[0]?.name ?? "";
  const nearest = new Set([neighbours.has(centre) ? centre : firstName]);
  const addIfRoom = (name: string) => {
    if (nearest.size < MAX_STEPS) nearest.add(name);
  };
  // The set grows during the loop, which makes this a breadth-first search.
  for (const name of nearest) neighbours.get(name)?.forEach(addIfRoom);
  for (const step of steps) addIfRoom(step.name);
  return steps.filter((step) => nearest.has(step.name));
}

/** Draws steps and their dependencies, and scrolls to the selected one. */
export function Graph({
  steps,
  selected = "",
  onSelect,
}: {
  steps: Step[];
  selected?: string;
  onSelect: (name: string) => void;
}) {
  const visibleSteps = nearestSteps(steps, selected);
  // As text, so that the layout is kept while only the steps' phases change.
  const structure = JSON.stringify(visibleSteps.map(({ name, depends }) => ({ name, depends })));
  const layout = useMemo(() => layOut(JSON.parse(structure)), [structure]);
  const { width, height, edgePaths, centres } = layout;
  const scrollRef = useRef<HTMLElement>(null);
  const selectedCentre = centres[visibleSteps.findIndex((step) => step.name === selected)];
  useEffect(() => {
    const viewport = scrollRef.current;
    if (!viewport || !selectedCentre) return;
    const left = selectedCentre.x - viewport.clientWidth / 2;
    const top = selectedCentre.y - viewport.clientHeight / 2;
    viewport.scrollTo(left, top);
  }, [selectedCentre]);
  return (
    <>
      <section className="graph" aria-label="Graph" ref={scrollRef}>
        <div style={{ width, height }}>
          <svg width={width} height={height} aria-hidden="true">
            <path d={edgePaths.join("")} />
          </svg>
          {visibleSteps.map((step, index) => (
            <button
              key={step.name}
              type="button"
              className={`node ${step.phase ?? ""}`}
              style={{
                left: (centres[index]?.x ?? 0) - NODE_WIDTH / 2,
                top: (centres[index]?.y ?? 0) - NODE_HEIGHT / 2,
                width: NODE_WIDTH,
                height: NODE_HEIGHT,
              }}
              title={step.name}
              aria-current={step.name === selected}
              onClick={() => onSelect(step.name)}
            >
              {step.phase && <StatusIcon phase={step.phase} />}
              <span>
                <strong>{step.name}</strong>
                <small>{step.detail}</small>
              </span>
            </button>
          ))}
        </div>
      </section>
      {visibleSteps.length < steps.length && (
        <p className="muted footnote">
          These are the {MAX_STEPS} of {steps.length.toLocaleString()} steps that are nearest to the
          chosen one.
        </p>
      )}
    </>
  );
}
