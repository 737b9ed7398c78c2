import { useRef, useState } from "react";
import { type Api, apiUrl, get, namespacePath, request, send } from "../api/client";
import { queryClient } from "../api/queries";

export type Message = Api["Message"];
type Event =
  | { type: "text"; text: string }
  | { type: "message" | "approval"; message: Message }
  | { type: "wait" };

/** Yields the events of a response that has one JSON document on each line. */
async function* readEvents(response: Response): AsyncGenerator<Event> {
  if (!response.body) return;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let partialLine = "";
  while (true) {
    const { value: chunk } = await reader.read();
    if (!chunk) return;
    const lines = (partialLine + chunk).split("\n");
    partialLine = lines.pop() ?? "";
    yield* lines.map((line) => JSON.parse(line));
  }
}

/** Whether a message has anything to show. A tool call has not until it has a preview or an end. */
function isVisible(message: Message): boolean {
  return message.role !== "tool" || Boolean(message.outcome || message.preview);
}

/** Holds one conversation with the agent, and streams the agent's replies into it. */
export function useConversation() {
  /** The open conversation. It keeps its namespace, wherever the user goes meanwhile. */
  const [heading, setHeading] = useState<Api["ConversationSummary"]>();
  const [messages, setMessages] = useState<Message[]>([]);
  const [partialReply, setPartialReply] = useState("");
  const [isBusy, setBusy] = useState(false);
  const [error, setError] = useState<Error>();
  const current = useRef("");
  const conversationPath = (conversation: Api["ConversationSummary"]) =>
    `${namespacePath(conversation.namespace)}/agent/conversations/${conversation.id}`;

  /** Runs a call while the panel shows that it is busy. Returns whether it succeeded. */
  const whileBusy = async (work: () => Promise<void>) => {
    setBusy(true);
    setError(undefined);
    try {
      await work();
      return true;
    } catch (thrown) {
      setError(thrown as Error);
      return false;
    } finally {
      setBusy(false);
      setPartialReply("");
      void queryClient.invalidateQueries();
    }
  };

  const postAndStream = async (
    conversation: Api["ConversationSummary"],
    route: string,
    body: object,
  ) => {
    current.current = conversationPath(conversation);
    const response = await request(apiUrl(`${current.current}/${route}`), {
      method: "POST",
      body: JSON.stringify(body),
    });
    for await (const event of readEvents(response)) {
      if (event.type === "text") setPartialReply((text) => text + event.text);
      if (!("message" in event)) continue;
      const { message } = event;
      setPartialReply("");
      // A tool call's outcome replaces its request for approval.
      setMessages((all) => [
        ...all.filter((other) => !other.callId || other.callId !== message.callId),
        message,
      ]);
    }
  };

  return {
    heading,
    messages,
    partialReply,
    isBusy,
    error,
    open: (conversation?: Api["ConversationSummary"]) =>
      whileBusy(async () => {
        const all = conversation
          ? (await get<Api["Conversation"]>(conversationPath(conversation))).messages
          : [];
        setHeading(conversation);
        setMessages(all.filter(isVisible));
      }),
    sendMessage: (namespace: string, text: string) =>
      whileBusy(async () => {
        const conversation =
          heading ??
          (await send<Api["Conversation"]>(
            "POST",
            `${namespacePath(namespace)}/agent/conversations`,
          ));
        setHeading(conversation);
        await postAndStream(conversation, "messages", { text });
      }),
    answer: (callId: string, approved: boolean) =>
      whileBusy(async () => heading && postAndStream(heading, "approval", { callId, approved })),
    stop: () => send("POST", `${current.current}/cancel`).catch(setError),
  };
}
