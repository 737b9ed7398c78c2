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

export const wordFor = (phase: Phase) =>
  phase === "PartiallySucceeded" ? "Partially succeeded" : phase;

export const isActive = (phase?: Phase) =>
  phase === "Pending" || phase === "Queued" || phase === "Running";

export function Mark({ phase }: { phase: Phase }) {
  const Icon = ICONS[phase];
  return <Icon className={`mark ${phase}`} role="img" aria-label={wordFor(phase)} />;
}

export function Status({ phase }: { phase: Phase }) {
  const Icon = ICONS[phase];
  return (
    <span className={`badge ${phase}`}>
      <Icon className="mark" />
      {wordFor(phase)}
    </span>
  );
}

export function Recent({ phases }: { phases: Phase[] }) {
  const label = `Last runs: ${phases.map(wordFor).join(", ") || "none"}`;
  return (
    <span className="recent" role="img" aria-label={label} title={label}>
      {[9, 8, 7, 6, 5, 4, 3, 2, 1, 0].map((age) => (
        <i key={age} className={phases[age]} />
      ))}
    </span>
  );
}
