import { useQuery } from "@tanstack/react-query";
import { useEffect } from "react";
import { type Api, get, type Query } from "../api/client";
import { queries } from "../api/queries";

/** A page holds no more of a log than this. The download has all of it. */
export const MOST = 16 * 1024 * 1024;

export interface Held {
  text: string;
  /** Whether the log has lines before these. */
  isCut: boolean;
  next: number;
}

/** A log's end, or with `isWhole` as much as may be held. Each reading adds what is new. */
export function useLog(path: string, query: Query, isLive: boolean, isWhole: boolean) {
  const queryKey = [path, query, isWhole];
  const read = async (signal: AbortSignal): Promise<Held> => {
    const page = (more: Query) => get<Api["Log"]>(path, { ...query, ...more }, signal);
    let held = queries.getQueryData<Held>(queryKey);
    let last = await page(held ? { position: held.next, limit: 100_000 } : { tail: 1000 });
    if ((!held && isWhole) || last.size - last.next > MOST) {
      held = undefined;
      last = await page({ position: Math.max(last.size - MOST, 0), limit: 100_000 });
    }
    const parts = [held?.text ?? "", last.content];
    const isCut = held?.isCut ?? last.start > 0;
    for (const end = last.size; last.next < end && last.content; parts.push(last.content)) {
      last = await page({ position: last.next, limit: 100_000 });
    }
    const text = parts.join("");
    return { text: text.slice(-MOST), isCut: isCut || text.length > MOST, next: last.next };
  };
  const log = useQuery({
    queryKey,
    queryFn: ({ signal }) => read(signal),
    refetchInterval: isLive && 1000,
    placeholderData: (before) => before,
    gcTime: 0,
  });
  // Its last lines may have come between the last reading and the run's end.
  const { refetch } = log;
  useEffect(() => {
    if (!isLive) void refetch({ cancelRefetch: false });
  }, [isLive, refetch]);
  return log;
}
