import {
  CircleAlert,
  CircleCheck,
  CircleDashed,
  CircleMinus,
  CircleSlash,
  CircleX,
  Clock,
  LoaderCircle,
} from "lucide-react";
import type { Api } from "../api/client";

export type Phase = Api["Phase"];

const ICONS = {
  Pending: CircleDashed,
  Queued: Clock,
  Running: LoaderCircle,
  Succeeded: CircleCheck,
  PartiallySucceeded: CircleAlert,
  Failed: CircleX,
  Aborted: CircleSlash,
  Skipped: CircleMinus,
};

export const phaseLabel = (phase: Phase) =>
  phase === "PartiallySucceeded" ? "Partially succeeded" : phase;

export const isActive = (phase?: Phase) =>
  phase === "Pending" || phase === "Queued" || phase === "Running";

export function StatusIcon({ phase }: { phase: Phase }) {
  const Icon = ICONS[phase];
  return <Icon className={`status-icon ${phase}`} role="img" aria-label={phaseLabel(phase)} />;
}

export function StatusBadge({ phase }: { phase: Phase }) {
  const Icon = ICONS[phase];
  return (
    <span className={`badge ${phase}`}>
      <Icon className="status-icon" />
      {phaseLabel(phase)}
    </span>
  );
}

/** Shows the results of a DAG's last ten runs, with the newest on the right. */
export function RecentRuns({ phases }: { phases: Phase[] }) {
  const label = `Last runs: ${phases.map(phaseLabel).join(", ") || "none"}`;
  return (
    <span className="recent-runs" role="img" aria-label={label} title={label}>
      {[9, 8, 7, 6, 5, 4, 3, 2, 1, 0].map((age) => (
        <i key={age} className={phases[age]} />
      ))}
    </span>
  );
}

/** The phase whose colour each outcome of an audit record or a tool call is shown in. */
export const OUTCOME_COLOURS = {
  done: "Succeeded",
  refused: "Failed",
  failed: "Queued",
  declined: "",
};
