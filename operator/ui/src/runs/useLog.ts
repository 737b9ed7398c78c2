import { useQuery } from "@tanstack/react-query";
import { useEffect } from "react";
import { type Api, get, type Query } from "../api/client";
import { queryClient } from "../api/queries";

/** The browser holds no more of a log than this. The download has all of it. */
export const MAX_LOG_BYTES = 16 * 1024 * 1024;
const TAIL_LINES = 1000;
const LINES_PER_REQUEST = 100_000;

/** The part of a log that the browser holds. */
export interface LoadedLog {
  text: string;
  /** Whether the log has lines before these. */
  isTruncated: boolean;
  /** The position in the log at which `text` ends. */
  next: number;
}

type FetchPage = (range: Query) => Promise<Api["Log"]>;

/** Adds what is new to the part of a log that was read before, or reads its end for a start. */
async function readLog(
  fetchPage: FetchPage,
  before: LoadedLog | undefined,
  isWhole: boolean,
): Promise<LoadedLog> {
  const fetchFrom = (position: number) => fetchPage({ position, limit: LINES_PER_REQUEST });
  let kept = before;
  let page = kept ? await fetchFrom(kept.next) : await fetchPage({ tail: TAIL_LINES });

  const needsMoreThanTail = !kept && isWhole;
  const isTooFarBehind = page.size - page.next > MAX_LOG_BYTES;
  if (needsMoreThanTail || isTooFarBehind) {
    kept = undefined;
    page = await fetchFrom(Math.max(page.size - MAX_LOG_BYTES, 0));
  }

  const parts = [kept?.text ?? "", page.content];
  const isTruncated = kept?.isTruncated ?? page.start > 0;
  // Only up to the size of this moment, or a log that grows quickly would never be shown.
  const end = page.size;
  while (page.next < end && page.content) {
    page = await fetchFrom(page.next);
    parts.push(page.content);
  }
  const text = parts.join("");
  return {
    text: text.slice(-MAX_LOG_BYTES),
    isTruncated: isTruncated || text.length > MAX_LOG_BYTES,
    next: page.next,
  };
}

/** Reads a log's end, or with `isWhole` as much as may be held. A live log is read each second. */
export function useLog(path: string, query: Query, isLive: boolean, isWhole: boolean) {
  const queryKey = [path, query, isWhole];
  const log = useQuery({
    queryKey,
    queryFn: ({ signal }) => {
      const fetchPage: FetchPage = (range) => get(path, { ...query, ...range }, signal);
      return readLog(fetchPage, queryClient.getQueryData<LoadedLog>(queryKey), isWhole);
    },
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
