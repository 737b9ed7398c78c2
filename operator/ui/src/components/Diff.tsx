const LINE_CLASSES: Record<string, string> = { "+": "added", "-": "removed", "@": "muted" };

/** A unified diff. */
export function Diff({ text }: { text: string }) {
  const lines = text
    .replace(/^--- .*\n\+\+\+ .*\n/, "")
    .trimEnd()
    .split("\n");
  return (
    // biome-ignore lint/a11y/noNoninteractiveTabindex: a keyboard must be able to scroll it
    <pre className="diff" tabIndex={0}>
      {lines.map((line, index) => (
        <div key={index} className={LINE_CLASSES[line.charAt(0)]}>
          {line || " "}
        </div>
      ))}
    </pre>
  );
}
