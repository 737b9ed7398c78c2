import { ChevronDown, ChevronUp, Download } from "lucide-react";
import { useDeferredValue, useMemo, useState } from "react";
import { apiUrl } from "../api/client";
import { EmptyState, QueryResult } from "../components/Feedback";
import { formatBytes } from "../components/format";
import { Tabs } from "../components/Tabs";
import { VirtualList } from "../components/VirtualList";
import { LogLine } from "./LogLine";
import { type LoadedLog, MAX_LOG_BYTES, useLog } from "./useLog";

// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what a terminal's codes begin with
const ANSI_CODES = /\x1b\[[0-?]*[ -/]*[@-~]/g;

interface Props {
  path: string;
  attempt: number;
  isLive: boolean;
  hasFailed: boolean;
}

/** Shows a step's stdout or stderr, follows it while the run is live, and searches it. */
export function Log({ path, attempt, isLive, hasFailed }: Props) {
  const [selected, setSelected] = useState("");
  const [searchTerm, setSearchTerm] = useState("");
  const [isWhole, setWhole] = useState(false);
  const stdout = useLog(path, { attempt }, isLive, isWhole);
  const stderr = useLog(path, { attempt, stream: "stderr" }, isLive, isWhole);
  const hasNoOutput = stdout.data?.text === "";
  const opensOnStderr = stderr.data?.text && (hasFailed || hasNoOutput);
  const defaultStream = opensOnStderr ? "stderr" : "stdout";
  const stream = selected || defaultStream;
  const label = (name: string, log?: LoadedLog) =>
    log?.next ? `${name} (${formatBytes(log.next)})` : name;
  return (
    <>
      <div className="toolbar">
        <Tabs
          label="Stream"
          tabs={{ stdout: label("Output", stdout.data), stderr: label("Errors", stderr.data) }}
          selected={stream}
          onSelect={setSelected}
        />
        <div className="row">
          <input
            type="search"
            aria-label="Search the log"
            placeholder="Search the log"
            value={searchTerm}
            onChange={(event) => {
              setSearchTerm(event.target.value);
              setWhole(true);
            }}
          />
          <a
            className="button icon"
            aria-label="Download the log"
            download
            href={apiUrl(`${path}/download`, { attempt, stream })}
          >
            <Download />
          </a>
        </div>
      </div>
      <QueryResult query={stream === "stdout" ? stdout : stderr}>
        {(log) =>
          log.text ? (
            <LogLines
              key={stream}
              log={log}
              searchTerm={searchTerm}
              onMore={isWhole ? undefined : () => setWhole(true)}
            />
          ) : (
            <EmptyState
              title={isLive ? "Nothing has been printed yet" : "Nothing was printed here"}
            />
          )
        }
      </QueryResult>
    </>
  );
}

/** Returns the indexes of the lines that hold a lower-case term, ignoring their colours. */
function findLines(lines: string[], term: string): number[] {
  const indexes: number[] = [];
  if (!term) return indexes;
  for (const [index, line] of lines.entries()) {
    if (line.replace(ANSI_CODES, "").toLowerCase().includes(term)) indexes.push(index);
  }
  return indexes;
}

function LogLines({
  log,
  searchTerm: typedTerm,
  onMore,
}: {
  log: LoadedLog;
  searchTerm: string;
  onMore?: () => void;
}) {
  const searchTerm = useDeferredValue(typedTerm.toLowerCase());
  const lines = useMemo(() => log.text.replace(/\r?\n$/, "").split(/\r?\n/), [log.text]);
  const matches = useMemo(() => findLines(lines, searchTerm), [lines, searchTerm]);
  // The buttons count this up and down without bound, and it wraps around the matches.
  const [matchOffset, setMatchOffset] = useState(0);
  const [isAtEnd, setAtEnd] = useState(true);
  const match = ((matchOffset % matches.length) + matches.length) % matches.length;
  const followedLine = isAtEnd ? lines.length - 1 : -1;
  const scrollToRow = matches[match] ?? followedLine;
  return (
    <>
      {(searchTerm || log.isTruncated) && (
        <div className="row footnote muted">
          {searchTerm && (
            <>
              <span role="status">
                {matches.length
                  ? `Match ${match + 1} of ${matches.length.toLocaleString()}`
                  : "No match"}
              </span>
              <button
                type="button"
                className="icon"
                aria-label="Previous match"
                onClick={() => setMatchOffset(matchOffset - 1)}
              >
                <ChevronUp />
              </button>
              <button
                type="button"
                className="icon"
                aria-label="Next match"
                onClick={() => setMatchOffset(matchOffset + 1)}
              >
                <ChevronDown />
              </button>
            </>
          )}
          {log.isTruncated &&
            (onMore ? (
              <button type="button" className="link" onClick={onMore}>
                Show the earlier lines too
              </button>
            ) : (
              `These are its last ${formatBytes(MAX_LOG_BYTES)}. The download has all.`
            ))}
        </div>
      )}
      <VirtualList
        label="Log"
        className="log"
        count={lines.length}
        height={20}
        scrollToRow={scrollToRow}
        onScroll={setAtEnd}
      >
        {(index) => (
          <>
            <span className="number" aria-hidden="true">
              {!log.isTruncated && index + 1}
            </span>
            <LogLine
              text={lines[index] ?? ""}
              searchTerm={searchTerm}
              isCurrentMatch={index === matches[match]}
            />
          </>
        )}
      </VirtualList>
    </>
  );
}
