"""The `agent` command."""

import sys
from argparse import Namespace

from kubedag.cli import views
from kubedag.cli.server_client import ServerClient, namespace_of
from kubedag.resources.base import Manifest
from kubedag_runner.records.console import printable
from kubedag_runner.system.threads import in_thread


async def agent(arguments: Namespace, remote: ServerClient) -> int:
    if arguments.list:
        found = await remote.pages("/all-namespaces/agent/conversations", "conversations")
        rows = [
            (c["id"], c["namespace"], views.local_time(c["updatedAt"]), c["title"]) for c in found
        ]
        views.show_list(
            found, "table", ("ID", "NAMESPACE", "UPDATED", "TITLE"), rows, "No conversations."
        )
        return 0
    path = f"/namespaces/{namespace_of(arguments)}/agent/conversations"
    name = arguments.conversation or (await remote.call("POST", path))["id"]
    print(f"Conversation {name} in {namespace_of(arguments)}.", file=sys.stderr)
    if arguments.message:
        return await _turn(remote, f"{path}/{name}", arguments.message)
    while (text := await _ask("> ")) is not None:
        if text:
            await _turn(remote, f"{path}/{name}", text)
    return 0


async def _ask(question: str) -> str | None:
    """None at the end of the input."""
    print(question, end="", file=sys.stderr, flush=True)
    line = await in_thread(_read_line)
    return line.decode(errors="replace").strip() if line else None


def _read_line() -> bytes:
    # Unbuffered, because a thread that holds stdin's lock would break the exit after Ctrl-C.
    with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as stream:
        return stream.readline()


def _safe(text: str) -> str:
    """A model's text must not move the cursor, least of all above a question."""
    return "\n".join(map(printable, text.split("\n")))


async def _turn(remote: ServerClient, path: str, text: str) -> int:
    body: Manifest | None = {"text": text}
    has_failed = False
    while body:
        events, body = (
            remote.events(f"{path}/{'messages' if 'text' in body else 'approval'}", body),
            None,
        )
        async for event in events:
            message = event.get("message", {})
            if event["type"] == "text":
                print(_safe(event["text"]), end="", flush=True)
            elif event["type"] == "approval":
                print(_safe(message["preview"].rstrip("\n")), flush=True)
                answer = await _ask(f"Allow this {message['tool']}? [y/N] ") or ""
                body = {"callId": message["callId"], "approved": answer.lower() in ("y", "yes")}
            elif message.get("role") == "assistant":
                print(flush=True)
            elif message.get("role") == "tool":
                print(_safe(f"[{message['tool']}: {message['outcome']}]"), file=sys.stderr)
            elif message.get("role") == "error":
                print(_safe(message["text"]), file=sys.stderr)
                has_failed = True
    return int(has_failed)
