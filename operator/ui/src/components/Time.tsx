const UNITS = [
  { name: "day", seconds: 86400 },
  { name: "hour", seconds: 3600 },
  { name: "minute", seconds: 60 },
] as const;
const relativeFormat = new Intl.RelativeTimeFormat("en", { numeric: "always", style: "short" });
const exactFormat = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });

/** Shows a timestamp as "5 min. ago", with the exact time as its tooltip. */
export function Time({ at }: { at: string }) {
  if (!at) return <span className="muted">–</span>;
  const secondsFromNow = (Date.parse(at) - Date.now()) / 1000;
  return (
    <time dateTime={at} title={exactFormat.format(new Date(at))}>
      {formatRelative(secondsFromNow)}
    </time>
  );
}

function formatRelative(secondsFromNow: number): string {
  const unit = UNITS.find(({ seconds }) => Math.abs(secondsFromNow) >= seconds);
  if (unit) return relativeFormat.format(Math.round(secondsFromNow / unit.seconds), unit.name);
  return secondsFromNow > 5 ? "in a moment" : "just now";
}
