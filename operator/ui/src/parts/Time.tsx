const UNITS = [
  ["day", 86400],
  ["hour", 3600],
  ["minute", 60],
] as const;
const relative = new Intl.RelativeTimeFormat("en", { numeric: "always", style: "short" });
const exact = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });

export function Time({ at }: { at: string }) {
  if (!at) return <span className="muted">–</span>;
  const seconds = (Date.parse(at) - Date.now()) / 1000;
  const [unit, size] = UNITS.find(([, each]) => Math.abs(seconds) >= each) ?? [];
  const near = seconds > 5 ? "in a moment" : "just now";
  return (
    <time dateTime={at} title={exact.format(new Date(at))}>
      {unit && size ? relative.format(Math.round(seconds / size), unit) : near}
    </time>
  );
}

export function span(milliseconds: number): string {
  const seconds = Math.round(milliseconds / 1000);
  if (milliseconds < 1000) return `${Math.max(Math.round(milliseconds), 0)} ms`;
  if (seconds < 60) return `${+(milliseconds / 1000).toFixed(1)} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min ${seconds % 60} s`;
  return `${Math.floor(seconds / 3600)} h ${Math.floor((seconds % 3600) / 60)} min`;
}

export function duration({
  startedAt,
  finishedAt,
}: {
  startedAt: string;
  finishedAt: string;
}): string {
  return startedAt
    ? span((finishedAt ? Date.parse(finishedAt) : Date.now()) - Date.parse(startedAt))
    : "";
}

export function size(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 3);
  return `${+(bytes / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}
