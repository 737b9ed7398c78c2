import Markdown from "markdown-to-jsx/react";
import type { ReactNode } from "react";
import { Diff } from "../components/Diff";
import { Notice } from "../components/Feedback";
import { OUTCOME_COLOURS } from "../components/Status";
import type { Message } from "./useConversation";

const QUESTIONS: Record<string, string> = { patch: "Save this change?", bash: "Run this command?" };

// A model that has read a hostile log could write a link or an image that carries data away.
const AsText = ({ children }: { children?: ReactNode }) => <span>{children}</span>;
const MARKDOWN_OPTIONS = {
  disableParsingRawHTML: true,
  forceBlock: true,
  overrides: { a: AsText, img: AsText, input: AsText },
};

interface Props {
  message: Message;
  /** Without it, a tool call cannot be approved or declined at the moment. */
  onAnswer?: (approved: boolean) => void;
}

/** Shows one message of a conversation: a text, an error or a tool call. */
export function MessageView({ message, onAnswer }: Props) {
  const { role, text, outcome } = message;
  if (role === "user") return <p className="user-message">{text}</p>;
  if (role === "assistant") return <ModelText text={text} />;
  if (role === "error") return <Notice kind="warning">{text}</Notice>;
  if (!outcome) return <ApprovalRequest message={message} onAnswer={onAnswer} />;
  return (
    <details>
      <summary>
        <code>{message.tool}</code> <span className="muted">{dagName(message)}</span>{" "}
        <span className={`badge ${OUTCOME_COLOURS[outcome]}`}>{outcome}</span>
      </summary>
      <div className="stack">
        <ToolPreview message={message} />
        <pre className="value">{text}</pre>
      </div>
    </details>
  );
}

/** Shows what the model wrote as Markdown, without links, images or HTML. */
export function ModelText({ text }: { text: string }) {
  return (
    <Markdown className="prose" options={MARKDOWN_OPTIONS}>
      {text}
    </Markdown>
  );
}

function ApprovalRequest({ message, onAnswer }: Props) {
  return (
    <section className="card approval stack" aria-label="Approval">
      <strong>
        {QUESTIONS[message.tool] ?? "Start this run?"} <code>{dagName(message)}</code>
      </strong>
      <ToolPreview message={message} />
      <div className="row">
        <button
          type="button"
          className="primary"
          disabled={!onAnswer}
          onClick={() => onAnswer?.(true)}
        >
          Approve
        </button>
        <button type="button" disabled={!onAnswer} onClick={() => onAnswer?.(false)}>
          Decline
        </button>
      </div>
    </section>
  );
}

/** Shows what a tool call does: a diff, a command or a run's parameters. */
function ToolPreview({ message }: { message: Message }) {
  if (!message.preview) return null;
  // A character that cannot be seen, or that turns text around, must not hide what is approved.
  const text = message.preview.replace(
    /(?![\n\t])[\p{Cc}\p{Cf}]/gu,
    (character) => `<U+${character.codePointAt(0)?.toString(16)}>`,
  );
  return message.tool === "patch" ? <Diff text={text} /> : <pre className="value">{text}</pre>;
}

function dagName(message: Message): string {
  return String(message.arguments.dag ?? "");
}
