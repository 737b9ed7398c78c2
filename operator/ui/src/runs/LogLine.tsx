import Anser from "anser";
import type { CSSProperties } from "react";

const MAX_LINE_LENGTH = 5000;
const FIRST_CUBE_COLOUR = 16;
const FIRST_GREY = 232;

interface Props {
  text: string;
  /** The text to highlight, in lower case. */
  searchTerm: string;
  isCurrentMatch: boolean;
}

/** Shows one line of a log in its terminal colours, with a search term highlighted. */
export function LogLine({ text, searchTerm, isCurrentMatch }: Props) {
  const parts = Anser.ansiToJson(visibleText(text), { use_classes: true, remove_empty: true });
  let offset = 0;
  return parts.map((part) => {
    const background = cssColour(part.bg, part.bg_truecolor);
    const style: CSSProperties = {
      color: background ? "var(--terminal)" : cssColour(part.fg, part.fg_truecolor),
      background,
      fontWeight: part.decorations.includes("bold") ? 700 : undefined,
    };
    offset += part.content.length;
    return (
      <span key={offset} style={style}>
        <Highlighted text={part.content} searchTerm={searchTerm} isCurrentMatch={isCurrentMatch} />
      </span>
    );
  });
}

function visibleText(line: string): string {
  // A progress bar draws itself again after each carriage return.
  const lastDrawn = line.slice(line.lastIndexOf("\r", line.length - 2) + 1);
  if (lastDrawn.length <= MAX_LINE_LENGTH) return lastDrawn;
  return `${lastDrawn.slice(0, MAX_LINE_LENGTH)}… (the download has the rest)`;
}

function Highlighted({ text, searchTerm, isCurrentMatch }: Props) {
  const start = searchTerm ? text.toLowerCase().indexOf(searchTerm) : -1;
  if (start < 0) return text;
  const end = start + searchTerm.length;
  return (
    <>
      {text.slice(0, start)}
      <mark className={isCurrentMatch ? "current" : undefined}>{text.slice(start, end)}</mark>
      {text.slice(end)}
    </>
  );
}

/** Turns one of Anser's colour classes into CSS. The 256-colour palette is a cube and greys. */
function cssColour(className: string | null, trueColour: string | null): string | undefined {
  if (!className) return undefined;
  if (className === "ansi-truecolor") return `rgb(${trueColour})`;
  const index = Number(className.match(/palette-(\d+)/)?.[1]);
  if (!index) return `var(--${className.replace("bright-", "")})`;
  if (index >= FIRST_GREY) return `hsl(0 0% ${(index - FIRST_GREY + 1) * 4}%)`;
  const channel = (stride: number) => (Math.floor((index - FIRST_CUBE_COLOUR) / stride) % 6) * 51;
  return `rgb(${channel(36)} ${channel(6)} ${channel(1)})`;
}
