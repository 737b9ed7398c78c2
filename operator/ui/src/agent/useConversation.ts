import { useRef, useState } from "react";
import { type Api, address, get, request, send, within } from "../api/client";
import { queries } from "../api/queries";

export type Message = Api["Message"];
type Event =
  | { type: "text"; text: string }
  | { type: "message" | "approval"; message: Message }
  | { type: "wait" };

async function* eventsIn(response: Response): AsyncGenerator<Event> {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let held = "";
  for (let chunk = await reader?.read(); chunk?.value; chunk = await reader?.read()) {
    const lines = (held + chunk.value).split("\n");
    held = lines.pop() ?? "";
    yield* lines.map((line) => JSON.parse(line));
  }
}

export function useConversation() {
  /** It keeps its namespace, wherever the user goes meanwhile. */
  const [heading, setHeading] = useState<Api["Heading"]>();
  const [messages, setMessages] = useState<Message[]>([]);
  const [spoken, setSpoken] = useState("");
  const [isBusy, setBusy] = useState(false);
  const [error, setError] = useState<Error>();
  const current = useRef("");
  const pathOf = (of: Api["Heading"]) => `${within(of.namespace)}/agent/conversations/${of.id}`;

  /** Whether it went through. */
  const attempt = async (work: () => Promise<void>) => {
    setBusy(true);
    setError(undefined);
    try {
      await work();
      return true;
    } catch (raised) {
      setError(raised as Error);
      return false;
    } finally {
      setBusy(false);
      setSpoken("");
      void queries.invalidateQueries();
    }
  };

  const follow = async (of: Api["Heading"], route: string, body: object) => {
    current.current = pathOf(of);
    const response = await request(address(`${current.current}/${route}`), {
      method: "POST",
      body: JSON.stringify(body),
    });
    for await (const event of eventsIn(response)) {
      if (event.type === "text") setSpoken((text) => text + event.text);
      if (!("message" in event)) continue;
      const { message } = event;
      setSpoken("");
      setMessages((all) => [
        ...all.filter((each) => !each.callId || each.callId !== message.callId),
        message,
      ]);
    }
  };

  return {
    heading,
    messages,
    spoken,
    isBusy,
    error,
    open: (of?: Api["Heading"]) =>
      attempt(async () => {
        const all = of ? (await get<Api["Conversation"]>(pathOf(of))).messages : [];
        setHeading(of);
        setMessages(all.filter((each) => each.role !== "tool" || each.outcome || each.preview));
      }),
    say: (namespace: string, text: string) =>
      attempt(async () => {
        const of =
          heading ??
          (await send<Api["Conversation"]>("POST", `${within(namespace)}/agent/conversations`));
        setHeading(of);
        await follow(of, "messages", { text });
      }),
    answer: (callId: string, approved: boolean) =>
      attempt(async () => heading && follow(heading, "approval", { callId, approved })),
    stop: () => send("POST", `${current.current}/cancel`).catch(setError),
  };
}
