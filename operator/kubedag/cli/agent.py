"""Implements the `agent` command, a conversation with the server's agent in the terminal."""

import argparse
import sys

from kubedag.cli import views
from kubedag.cli.server_client import ServerClient
from kubedag.cli.targets import target_namespace
from kubedag.resources.base import Manifest
from kubedag_runner.records.console import printable
from kubedag_runner.system.threads import in_thread


async def agent(arguments: argparse.Namespace, client: ServerClient) -> int:
    """Send the command's one message, or else each line of stdin, and print the answers."""
    if arguments.list:
        await _list_conversations(client)
        return 0
    namespace = target_namespace(arguments)
    conversations_path = f"/namespaces/{namespace}/agent/conversations"
    conversation_id = arguments.conversation
    if not conversation_id:
        conversation = await client.request("POST", conversations_path)
        conversation_id = conversation["id"]
    print(f"Conversation {conversation_id} in {namespace}.", file=sys.stderr)

    path = f"{conversations_path}/{conversation_id}"
    if arguments.message:
        return await _run_turn(client, path, arguments.message)
    while True:
        text = await _prompt("> ")
        if text is None:
            return 0
        if text:
            await _run_turn(client, path, text)


async def _list_conversations(client: ServerClient) -> None:
    conversations = await client.list_all("/all-namespaces/agent/conversations", "conversations")
    headings = ("ID", "NAMESPACE", "UPDATED", "TITLE")
    rows = [
        (
            conversation["id"],
            conversation["namespace"],
            views.local_time(conversation["updatedAt"]),
            conversation["title"],
        )
        for conversation in conversations
    ]
    views.print_list(conversations, "table", headings, rows, if_empty="No conversations.")


async def _run_turn(client: ServerClient, conversation_path: str, text: str) -> int:
    """Send a message and print the answer. Return 1 if the agent reported an error.

    The answer pauses at each tool call that needs approval, and resumes when the decision is sent.
    """
    events = client.stream_events(f"{conversation_path}/messages", {"text": text})
    exit_code = 0
    while True:
        decision = None
        async for event in events:
            message = event.get("message", {})
            if event["type"] == "text":
                print(_sanitize(event["text"]), end="", flush=True)
            elif event["type"] == "approval":
                decision = await _ask_for_approval(message)
            else:
                _print_message(message)
                if message.get("role") == "error":
                    exit_code = 1
        if decision is None:
            return exit_code
        events = client.stream_events(f"{conversation_path}/approval", decision)


async def _ask_for_approval(tool_call: Manifest) -> Manifest:
    print(_sanitize(tool_call["preview"].rstrip("\n")), flush=True)
    answer = await _prompt(f"Allow this {tool_call['tool']}? [y/N] ") or ""
    return {"callId": tool_call["callId"], "approved": answer.lower() in ("y", "yes")}


def _print_message(message: Manifest) -> None:
    match message.get("role"):
        case "assistant":
            # Its text has been streamed already, so only the line is left to end.
            print(flush=True)
        case "tool":
            print(_sanitize(f"[{message['tool']}: {message['outcome']}]"), file=sys.stderr)
        case "error":
            print(_sanitize(message["text"]), file=sys.stderr)


def _sanitize(text: str) -> str:
    """Remove control characters. A model must not move the cursor, least of all over a question."""
    return "\n".join(printable(line) for line in text.split("\n"))


async def _prompt(question: str) -> str | None:
    """Ask for a line, and return it, or None at the end of the input."""
    print(question, end="", file=sys.stderr, flush=True)
    line = await in_thread(_read_line)
    return line.decode(errors="replace").strip() if line else None


def _read_line() -> bytes:
    # It is unbuffered, because a thread that holds stdin's lock would break the exit after Ctrl-C.
    with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as stream:
        return stream.readline()
