const SIZE_UNITS = ["B", "KiB", "MiB", "GiB"];

function roundToTenths(value: number): number {
  return Number(value.toFixed(1));
}

export function formatMilliseconds(milliseconds: number): string {
  const seconds = Math.round(milliseconds / 1000);
  if (milliseconds < 1000) return `${Math.max(Math.round(milliseconds), 0)} ms`;
  if (seconds < 60) return `${roundToTenths(milliseconds / 1000)} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min ${seconds % 60} s`;
  return `${Math.floor(seconds / 3600)} h ${Math.floor((seconds % 3600) / 60)} min`;
}

/** Returns how long a run or a step took, or has taken so far. It is "" before the start. */
export function formatDuration(times: { startedAt: string; finishedAt: string }): string {
  if (!times.startedAt) return "";
  const end = times.finishedAt ? Date.parse(times.finishedAt) : Date.now();
  return formatMilliseconds(end - Date.parse(times.startedAt));
}

export function formatBytes(bytes: number): string {
  const exponent = Math.min(Math.floor(Math.log2(bytes || 1) / 10), SIZE_UNITS.length - 1);
  return `${roundToTenths(bytes / 1024 ** exponent)} ${SIZE_UNITS[exponent]}`;
}
