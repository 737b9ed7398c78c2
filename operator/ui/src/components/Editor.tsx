import { yaml } from "@codemirror/lang-yaml";
import { HighlightStyle, indentUnit, syntaxHighlighting } from "@codemirror/language";
import { lintGutter, setDiagnostics } from "@codemirror/lint";
import { EditorState } from "@codemirror/state";
import { tags } from "@lezer/highlight";
import { basicSetup, EditorView } from "codemirror";
import { useEffect, useRef } from "react";

export interface Problem {
  line: number;
  message: string;
  severity: "error" | "warning";
}

interface Props {
  label: string;
  text: string;
  problems: Problem[];
  readOnly: boolean;
  onChange: (text: string) => void;
}

const THEME = [
  EditorView.theme({
    "&": { fontSize: "13px", maxHeight: "65vh", outline: "none !important" },
    ".cm-scroller": { fontFamily: "var(--mono)", lineHeight: "1.6" },
    ".cm-content, .cm-gutter": { minHeight: "18rem" },
    ".cm-cursor": { borderColor: "var(--text)" },
    ".cm-gutters, .cm-panels, .cm-tooltip": {
      background: "var(--raised)",
      color: "var(--muted)",
      borderColor: "var(--line)",
    },
    ".cm-activeLine, .cm-activeLineGutter": { background: "transparent" },
    // CodeMirror's own marks are data: images, which the page's policy refuses.
    ".cm-lintRange": {
      background: "none !important",
      textDecoration: "underline wavy var(--mark)",
      textUnderlineOffset: "4px",
    },
    ".cm-lint-marker": {
      content: "normal !important",
      margin: "3px 0",
      scale: "0.65",
      borderRadius: "50%",
      background: "var(--mark)",
    },
    ".cm-lintRange-error, .cm-lint-marker-error": { "--mark": "var(--bad)" },
    ".cm-lintRange-warning, .cm-lint-marker-warning": { "--mark": "var(--warn)" },
    ".cm-selectionBackground": { background: "var(--accent-soft) !important" },
  }),
  syntaxHighlighting(
    HighlightStyle.define([
      { tag: tags.propertyName, color: "var(--accent)" },
      { tag: [tags.string, tags.special(tags.string)], color: "var(--good)" },
      { tag: [tags.comment, tags.meta, tags.punctuation], color: "var(--muted)" },
    ]),
  ),
];

/** A YAML editor that underlines the lines with problems. */
export default function Editor({ label, text, problems, readOnly, onChange }: Props) {
  const host = useRef<HTMLDivElement>(null);
  const view = useRef<EditorView>(null);
  const latest = useRef({ text, onChange });
  latest.current = { text, onChange };

  useEffect(() => {
    if (!host.current) return;
    // In a shadow root CodeMirror needs no <style> element, which the page's policy would refuse.
    const root = host.current.shadowRoot ?? host.current.attachShadow({ mode: "open" });
    const editor = new EditorView({
      parent: root,
      root,
      doc: latest.current.text,
      extensions: [
        basicSetup,
        yaml(),
        lintGutter(),
        indentUnit.of("  "),
        THEME,
        EditorState.readOnly.of(readOnly),
        EditorView.lineWrapping,
        EditorView.contentAttributes.of({ "aria-label": label, tabindex: "0" }),
        EditorView.updateListener.of(({ docChanged, state }) => {
          const newText = state.doc.toString();
          if (docChanged && newText !== latest.current.text) latest.current.onChange(newText);
        }),
      ],
    });
    view.current = editor;
    return () => editor.destroy();
  }, [label, readOnly]);

  useEffect(() => {
    const editor = view.current;
    if (editor && editor.state.doc.toString() !== text) {
      editor.dispatch({ changes: { from: 0, to: editor.state.doc.length, insert: text } });
    }
  }, [text]);

  useEffect(() => {
    const editor = view.current;
    if (!editor) return;
    const { doc } = editor.state;
    const diagnostics = problems.map(({ line: lineNumber, message, severity }) => {
      const line = doc.line(Math.min(Math.max(lineNumber, 1), doc.lines));
      const indent = line.text.length - line.text.trimStart().length;
      return { from: line.from + indent, to: line.to, message, severity };
    });
    editor.dispatch(setDiagnostics(editor.state, diagnostics));
  }, [problems]);

  return <div className="editor" ref={host} />;
}
