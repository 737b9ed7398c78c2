import { ArrowUp, Square, SquarePen, X } from "lucide-react";
import { useState } from "react";
import type { Api } from "../api/client";
import { useApi } from "../api/queries";
import { EmptyState, ErrorNotice, QueryResult } from "../components/Feedback";
import { Time } from "../components/Time";
import { useCurrentPage } from "../shell/routes";
import { MessageView, ModelText } from "./MessageView";
import { useConversation } from "./useConversation";

/** The side panel in which the user talks to the agent. */
export default function AgentPanel({ onClose }: { onClose: () => void }) {
  const conversation = useConversation();
  const { heading, messages, partialReply, isBusy } = conversation;
  const pageNamespace = useCurrentPage().namespace;
  const namespace = heading?.namespace ?? pageNamespace;
  const [text, setText] = useState("");
  const list = useApi<Api["ConversationPage"]>("/all-namespaces/agent/conversations");
  const submit = async () => {
    if (isBusy || !text.trim()) return;
    setText("");
    const wasSent = await conversation.sendMessage(namespace, text);
    if (!wasSent) setText(text);
  };
  return (
    <aside className="agent" aria-label="Agent">
      <div className="row card-header">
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
      <div className="messages" role="log" aria-label="Conversation" tabIndex={0}>
        <div className="stack">
          {!heading && (
            <QueryResult query={list}>
              {(list) => (
                <ConversationList list={list} namespace={namespace} onOpen={conversation.open} />
              )}
            </QueryResult>
          )}
          {messages.map((message, index) => (
            <MessageView
              key={message.callId || index}
              message={message}
              onAnswer={
                isBusy ? undefined : (approved) => conversation.answer(message.callId, approved)
              }
            />
          ))}
          {partialReply && <ModelText text={partialReply} />}
          {isBusy && !partialReply && (
            <span className="muted" aria-busy="true">
              Working…
            </span>
          )}
          <ErrorNotice error={conversation.error} />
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
              const isPlainEnter = event.key === "Enter" && !event.shiftKey;
              if (!isPlainEnter || event.nativeEvent.isComposing) return;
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

function ConversationList({
  list,
  namespace,
  onOpen,
}: {
  list: Api["ConversationPage"];
  namespace: string;
  onOpen: (heading: Api["ConversationSummary"]) => void;
}) {
  const hint = namespace
    ? "Ask why a run failed, or describe a DAG that you need. It changes nothing without your approval."
    : "Choose a namespace to start a conversation in it.";
  return (
    <>
      <EmptyState title={list.unavailable ? "No model is set" : "What shall we do?"}>
        {list.unavailable || hint}
      </EmptyState>
      {list.conversations.map((past) => (
        <button
          key={past.id}
          type="button"
          className="past-conversation"
          onClick={() => onOpen(past)}
        >
          <span className="truncated">{past.title || "Untitled"}</span>
          <span className="badge">{past.namespace}</span>
          <small className="muted">
            <Time at={past.updatedAt} />
          </small>
        </button>
      ))}
    </>
  );
}
