import { ArrowUp, Square, SquarePen, X } from "lucide-react";
import Markdown from "markdown-to-jsx/react";
import { type ReactNode, useState } from "react";
import type { Api } from "../api/client";
import { useApi } from "../api/queries";
import { Diff } from "../parts/Diff";
import { Empty, Fault, Loaded, Notice } from "../parts/States";
import { Time } from "../parts/Time";
import { usePlace } from "../shell/places";
import { type Message, useConversation } from "./useConversation";

const TONES = { done: "Succeeded", refused: "Failed", failed: "Queued", declined: "" };
const QUESTIONS: Record<string, string> = { patch: "Save this change?", bash: "Run this command?" };

// A model that has read a hostile log could write a link or an image that carries data away.
const AsText = ({ children }: { children?: ReactNode }) => <span>{children}</span>;
const MARKDOWN = {
  disableParsingRawHTML: true,
  forceBlock: true,
  overrides: { a: AsText, img: AsText, input: AsText },
};

export default function AgentPanel({ onClose }: { onClose: () => void }) {
  const conversation = useConversation();
  const { heading, messages, spoken, isBusy } = conversation;
  const here = usePlace().namespace;
  const namespace = heading?.namespace ?? here;
  const [text, setText] = useState("");
  const list = useApi<Api["Headings"]>("/all-namespaces/agent/conversations");
  const submit = async () => {
    if (isBusy || !text.trim()) return;
    setText("");
    if (!(await conversation.say(namespace, text))) setText(text);
  };
  return (
    <aside className="agent" aria-label="Agent">
      <div className="row caption">
        <h2>Agent</h2>
        {namespace && <span className="badge">{namespace}</span>}
        <button
          type="button"
          className="icon"
          aria-label="New conversation"
          disabled={isBusy}
          onClick={() => conversation.open()}
        >
          <SquarePen />
        </button>
        <button type="button" className="icon" aria-label="Close the agent" onClick={onClose}>
          <X />
        </button>
      </div>
      {/* biome-ignore lint/a11y/noNoninteractiveTabindex: a keyboard must be able to scroll it */}
      <div className="talk" role="log" aria-label="Conversation" tabIndex={0}>
        <div className="stack">
          {!heading && (
            <Loaded from={list}>
              {(found) => <Start found={found} namespace={namespace} onOpen={conversation.open} />}
            </Loaded>
          )}
          {messages.map((message, index) => (
            <Said
              key={message.callId || index}
              message={message}
              onAnswer={
                isBusy ? undefined : (approved) => conversation.answer(message.callId, approved)
              }
            />
          ))}
          {spoken && (
            <Markdown className="prose" options={MARKDOWN}>
              {spoken}
            </Markdown>
          )}
          {isBusy && !spoken && (
            <span className="muted" aria-busy="true">
              Working…
            </span>
          )}
          <Fault error={conversation.error} />
        </div>
      </div>
      {namespace && !list.data?.unavailable && (
        <form
          onSubmit={(event) => {
            event.preventDefault();
            void submit();
          }}
        >
          <textarea
            aria-label="Message"
            placeholder={`Ask about ${namespace}`}
            rows={2}
            value={text}
            onChange={(event) => setText(event.target.value)}
            onKeyDown={(event) => {
              if (event.key !== "Enter" || event.shiftKey || event.nativeEvent.isComposing) return;
              event.preventDefault();
              void submit();
            }}
          />
          {isBusy ? (
            <button
              key="stop"
              type="button"
              aria-label="Stop the reply"
              onClick={conversation.stop}
            >
              <Square />
            </button>
          ) : (
            <button key="send" type="submit" className="primary" aria-label="Send">
              <ArrowUp />
            </button>
          )}
        </form>
      )}
    </aside>
  );
}

function Start({
  found,
  namespace,
  onOpen,
}: {
  found: Api["Headings"];
  namespace: string;
  onOpen: (heading: Api["Heading"]) => void;
}) {
  const hint = namespace
    ? "Ask why a run failed, or describe a DAG that you need. It changes nothing without your approval."
    : "Choose a namespace to start a conversation in it.";
  return (
    <>
      <Empty title={found.unavailable ? "No model is set" : "What shall we do?"}>
        {found.unavailable || hint}
      </Empty>
      {found.conversations.map((each) => (
        <button key={each.id} type="button" className="earlier" onClick={() => onOpen(each)}>
          <span className="clipped">{each.title || "Untitled"}</span>
          <span className="badge">{each.namespace}</span>
          <small className="muted">
            <Time at={each.updatedAt} />
          </small>
        </button>
      ))}
    </>
  );
}

function Said({ message, onAnswer }: { message: Message; onAnswer?: (approved: boolean) => void }) {
  const { role, text, tool, preview, outcome } = message;
  if (role === "user") return <p className="own">{text}</p>;
  if (role === "assistant")
    return (
      <Markdown className="prose" options={MARKDOWN}>
        {text}
      </Markdown>
    );
  if (role === "error") return <Notice kind="warning">{text}</Notice>;
  // A character that cannot be seen, or that turns text around, must not hide what is approved.
  const visible = preview.replace(
    /(?![\n\t])[\p{Cc}\p{Cf}]/gu,
    (each) => `<U+${each.codePointAt(0)?.toString(16)}>`,
  );
  const shown =
    preview &&
    (tool === "patch" ? <Diff text={visible} /> : <pre className="value">{visible}</pre>);
  if (outcome) {
    return (
      <details>
        <summary>
          <code>{tool}</code> <span className="muted">{String(message.arguments.dag ?? "")}</span>{" "}
          <span className={`badge ${TONES[outcome]}`}>{outcome}</span>
        </summary>
        <div className="stack">
          {shown}
          <pre className="value">{text}</pre>
        </div>
      </details>
    );
  }
  return (
    <section className="card approval stack" aria-label="Approval">
      <strong>
        {QUESTIONS[tool] ?? "Start this run?"} <code>{String(message.arguments.dag ?? "")}</code>
      </strong>
      {shown}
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
