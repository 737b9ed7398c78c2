"""A server that speaks Anthropic's and OpenAI's wire formats, and says what a script tells it.

A reply is a text, a tool call as `[name, arguments]`, an HTTP status, or None for a text that never
ends. The last one is repeated.
"""

import json
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from tests.testbed.machine import ROOT

KEY, NODE_PORT = "sk-test-model-key", 18434


@dataclass(frozen=True)
class Model:
    url: str
    folder: Path

    def set_replies(self, *replies):
        (self.folder / "script").write_text(json.dumps(replies))
        (self.folder / "requests").write_text("")

    def answer_only_in(self, namespace):
        """From now on, a conversation of any other namespace does not use up the script."""
        (self.folder / "namespace").write_text(namespace)

    def is_for(self, request):
        chosen = self.folder / "namespace"
        return not chosen.exists() or f"Namespace: {chosen.read_text()}" in request

    @property
    def requests(self):
        return [json.loads(line) for line in (self.folder / "requests").read_text().splitlines()]


@contextmanager
def serving(folder, host, port, prefix=()):
    command = [*prefix, sys.executable, "-m", __name__, folder, host, str(port)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield Model(f"http://{host}:{port}", folder)
        finally:
            process.kill()


def _pieces(reply):
    while reply is None:
        yield "and "
        time.sleep(0.1)
    text = reply if isinstance(reply, str) else reply[1]
    text = text if isinstance(text, str) else json.dumps(text)
    yield from (text[start : start + 7] for start in range(0, len(text), 7))


def _openai(reply):
    def chunk(delta, reason=None):
        choice = {"index": 0, "delta": delta, "finish_reason": reason}
        return f"data: {json.dumps({'id': 'c', 'object': 'chat.completion.chunk', 'created': 1, 'model': 'm', 'choices': [choice]})}"

    is_call = isinstance(reply, list)
    call = {
        "index": 0,
        "id": "t1",
        "type": "function",
        "function": {"name": is_call and reply[0], "arguments": ""},
    }
    yield chunk({"role": "assistant"} | ({"tool_calls": [call]} if is_call else {}))
    for piece in _pieces(reply):
        yield chunk(
            {"tool_calls": [{"index": 0, "function": {"arguments": piece}}]}
            if is_call
            else {"content": piece}
        )
    yield chunk({}, "tool_calls" if is_call else "stop")
    yield "data: [DONE]"


def _anthropic(reply):
    def event(kind, **fields):
        return f"event: {kind}\ndata: {json.dumps({'type': kind, **fields})}"

    is_call, usage = isinstance(reply, list), {"input_tokens": 1, "output_tokens": 1}
    yield event(
        "message_start",
        message={
            "id": "m",
            "type": "message",
            "role": "assistant",
            "model": "m",
            "content": [],
            "usage": usage,
        },
    )
    block = (
        {"type": "tool_use", "id": "t1", "name": reply[0], "input": {}}
        if is_call
        else {"type": "text", "text": ""}
    )
    yield event("content_block_start", index=0, content_block=block)
    for piece in _pieces(reply):
        delta = (
            {"type": "input_json_delta", "partial_json": piece}
            if is_call
            else {"type": "text_delta", "text": piece}
        )
        yield event("content_block_delta", index=0, delta=delta)
    yield event("content_block_stop", index=0)
    yield event(
        "message_delta", delta={"stop_reason": "tool_use" if is_call else "end_turn"}, usage=usage
    )
    yield event("message_stop")


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        model = Model("", Path(sys.argv[1]))
        request = self.rfile.read(int(self.headers["Content-Length"])).decode()
        if not model.is_for(request):
            self.send_error(400)
            return
        script = json.loads((model.folder / "script").read_text())
        reply = script[min(len(model.requests), len(script) - 1)]
        with (model.folder / "requests").open("a") as log:
            print(json.dumps(json.loads(request)), file=log)
        if KEY not in (self.headers.get("x-api-key"), self.headers.get("Authorization", "")[7:]):
            reply = 401
        self.send_response(reply if isinstance(reply, int) else 200)
        self.send_header(
            "Content-Type", "application/json" if isinstance(reply, int) else "text/event-stream"
        )
        self.send_header("retry-after-ms", "1")
        self.end_headers()
        if isinstance(reply, int):
            self.wfile.write(
                json.dumps({"error": {"type": "error", "message": f"About the key {KEY}"}}).encode()
            )
            return
        with suppress(ConnectionError):
            for event in (_anthropic if "/v1/messages" in self.path else _openai)(reply):
                self.wfile.write(f"{event}\n\n".encode())

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    server = ThreadingHTTPServer((sys.argv[2], int(sys.argv[3])), _Handler)
    print("ready", flush=True)
    server.serve_forever()
