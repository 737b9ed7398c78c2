import Anser from "anser";
import { ChevronDown, ChevronUp, Download } from "lucide-react";
import { type CSSProperties, useDeferredValue, useMemo, useState } from "react";
import { address } from "../api/client";
import { Rows } from "../parts/Rows";
import { Empty, Loaded } from "../parts/States";
import { Tabs } from "../parts/Tabs";
import { size } from "../parts/Time";
import { type Held, MOST, useLog } from "./useLog";

const LONGEST_LINE = 5000;
// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what a terminal's codes begin with
const CODES = /\x1b\[[0-?]*[ -/]*[@-~]/g;

interface Props {
  path: string;
  attempt: number;
  isLive: boolean;
  hasFailed: boolean;
}

export function Log({ path, attempt, isLive, hasFailed }: Props) {
  const [chosen, setChosen] = useState("");
  const [sought, setSought] = useState("");
  const [isWhole, setWhole] = useState(false);
  const stdout = useLog(path, { attempt }, isLive, isWhole);
  const stderr = useLog(path, { attempt, stream: "stderr" }, isLive, isWhole);
  const stream =
    chosen || (stderr.data?.text && (hasFailed || stdout.data?.text === "") ? "stderr" : "stdout");
  const label = (name: string, log?: Held) => (log?.next ? `${name} (${size(log.next)})` : name);
  return (
    <>
      <div className="strip">
        <Tabs
          label="Stream"
          tabs={{ stdout: label("Output", stdout.data), stderr: label("Errors", stderr.data) }}
          chosen={stream}
          onChoose={setChosen}
        />
        <div className="row">
          <input
            type="search"
            aria-label="Search the log"
            placeholder="Search the log"
            value={sought}
            onChange={(event) => {
              setSought(event.target.value);
              setWhole(true);
            }}
          />
          <a
            className="button icon"
            aria-label="Download the log"
            download
            href={address(`${path}/download`, { attempt, stream })}
          >
            <Download />
          </a>
        </div>
      </div>
      <Loaded from={stream === "stdout" ? stdout : stderr}>
        {(log) =>
          log.text ? (
            <Lines
              key={stream}
              log={log}
              sought={sought}
              onMore={isWhole ? undefined : () => setWhole(true)}
            />
          ) : (
            <Empty title={isLive ? "Nothing has been printed yet" : "Nothing was printed here"} />
          )
        }
      </Loaded>
    </>
  );
}

function Lines({ log, sought: typed, onMore }: { log: Held; sought: string; onMore?: () => void }) {
  const sought = useDeferredValue(typed.toLowerCase());
  const lines = useMemo(() => log.text.replace(/\r?\n$/, "").split(/\r?\n/), [log.text]);
  const matches = useMemo(
    () =>
      sought
        ? lines.flatMap((line, index) =>
            line.replace(CODES, "").toLowerCase().includes(sought) ? index : [],
          )
        : [],
    [lines, sought],
  );
  const [turns, setTurns] = useState(0);
  const [isAtEnd, setAtEnd] = useState(true);
  const match = ((turns % matches.length) + matches.length) % matches.length;
  const shown = matches[match] ?? (isAtEnd ? lines.length - 1 : -1);
  return (
    <>
      {(sought || log.isCut) && (
        <div className="row footnote muted">
          {sought && (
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
                onClick={() => setTurns(turns - 1)}
              >
                <ChevronUp />
              </button>
              <button
                type="button"
                className="icon"
                aria-label="Next match"
                onClick={() => setTurns(turns + 1)}
              >
                <ChevronDown />
              </button>
            </>
          )}
          {log.isCut &&
            (onMore ? (
              <button type="button" className="link" onClick={onMore}>
                Show the earlier lines too
              </button>
            ) : (
              `These are its last ${size(MOST)}. The download has all.`
            ))}
        </div>
      )}
      <Rows
        label="Log"
        className="log"
        count={lines.length}
        height={20}
        shown={shown}
        onScroll={setAtEnd}
      >
        {(index) => (
          <>
            <span className="number" aria-hidden="true">
              {!log.isCut && index + 1}
            </span>
            <Line text={lines[index] ?? ""} sought={sought} isCurrent={index === matches[match]} />
          </>
        )}
      </Rows>
    </>
  );
}

function colour(name: string | null, exact: string | null): string | undefined {
  const number = Number(name?.match(/palette-(\d+)/)?.[1]);
  if (number >= 232) return `hsl(0 0% ${(number - 231) * 4}%)`;
  if (number)
    return `rgb(${[36, 6, 1].map((step) => (Math.floor((number - 16) / step) % 6) * 51).join(" ")})`;
  if (name === "ansi-truecolor") return `rgb(${exact})`;
  return name ? `var(--${name.replace("bright-", "")})` : undefined;
}

function Line({ text, sought, isCurrent }: { text: string; sought: string; isCurrent: boolean }) {
  // A progress bar draws itself again after each carriage return.
  const last = text.slice(text.lastIndexOf("\r", text.length - 2) + 1);
  const shown =
    last.length > LONGEST_LINE
      ? `${last.slice(0, LONGEST_LINE)}… (the download has the rest)`
      : last;
  let offset = 0;
  return Anser.ansiToJson(shown, { use_classes: true, remove_empty: true }).map((part) => {
    const background = colour(part.bg, part.bg_truecolor);
    const style: CSSProperties = {
      color: background ? "var(--terminal)" : colour(part.fg, part.fg_truecolor),
      background,
      fontWeight: part.decorations.includes("bold") ? 700 : undefined,
    };
    const at = sought ? part.content.toLowerCase().indexOf(sought) : -1;
    offset += part.content.length;
    return (
      <span key={offset} style={style}>
        {at < 0 ? (
          part.content
        ) : (
          <>
            {part.content.slice(0, at)}
            <mark className={isCurrent ? "current" : undefined}>
              {part.content.slice(at, at + sought.length)}
            </mark>
            {part.content.slice(at + sought.length)}
          </>
        )}
      </span>
    );
  });
}
