"""The `http.request` and `wait.http` steps, against a server on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.manual import example
from tests.testbed.ports import free_port


class EchoHandler(BaseHTTPRequestHandler):
    """Answers with the request. `/500` sets the status, and `/late` is ready at the third try."""

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        self.server.seen.append(self.path)
        if self.path == "/slow":
            # It never answers. This returns when the client hangs up.
            self.rfile.read()
            return
        is_early = self.path == "/late" and len(self.server.seen) < 3
        self.send_response(500 if self.path.startswith("/500") or is_early else 200)
        self.end_headers()
        answer = {
            "method": self.command,
            "path": self.path,
            "headers": dict(self.headers),
            "body": body,
        }
        self.wfile.write(b"plain" if self.path == "/text" else json.dumps(answer).encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), EchoHandler) as http_server:
        http_server.seen = []
        http_server.url = f"http://127.0.0.1:{http_server.server_port}"
        threading.Thread(target=http_server.serve_forever, args=(0.01,)).start()
        yield http_server
        http_server.shutdown()


def run_request(project, *words, later_steps=(), **inputs):
    step = {
        "id": "call",
        "action": "http.request",
        "with": inputs,
        "output": "OUT",
        "working_dir": "sub",
    }
    handlers = {"failure": {"run": "echo handled"}}
    return project.start(
        json.dumps(
            {
                "params": {"V": ""},
                "type": "chain",
                "steps": [step, *later_steps],
                "handler_on": handlers,
            }
        ),
        *words,
    )


def test_a_request_carries_its_values_as_data(project, server):
    value = 'a&b="c"'
    inputs = {
        "method": "post",
        "url": f"{server.url}/p?x=1",
        "query": {"q": "$V"},
        "headers": {"X-V": "$V\n"},
        "body": {"v": "$V"},
    }
    later_steps = [{"run": "echo ${steps.call.outputs.status_code}", "output": "CODE"}]
    result = run_request(
        project, "--", f"V={value}", silent=True, later_steps=later_steps, **inputs
    )
    sent = json.loads(result.outputs["OUT"])
    assert (sent["method"], sent["path"], sent["headers"]["X-V"]) == (
        "POST",
        "/p?x=1&q=a%26b%3D%22c%22",
        value,
    )
    assert (json.loads(sent["body"]), sent["headers"]["Content-Type"]) == (
        {"v": value},
        "application/json",
    )
    assert result.outputs["CODE"] == "200"


def test_an_answer_is_printed_whole_or_as_json_or_saved(project, server):
    assert (
        run_request(project, url=f"{server.url}/text").outputs["OUT"].startswith("200 OK\nServer:")
    )
    assert (
        json.loads(run_request(project, url=server.url, format="json").outputs["OUT"])["body"][
            "method"
        ]
        == "GET"
    )
    run_request(project, url=f"{server.url}/text", output="in/file")
    run_request(project, url=f"{server.url}/500", output="in/file")
    assert [(p.name, p.read_text()) for p in (project.root / "sub/in").iterdir()] == [
        ("file", "plain")
    ]


def test_files_are_uploaded_from_the_steps_directory(project, server):
    project.write("sub/report.txt", "the report")
    result = run_request(
        project,
        method="POST",
        url=server.url,
        silent=True,
        form={"kind": "daily"},
        files={"doc": "report.txt"},
    )
    body = json.loads(result.outputs["OUT"])["body"]
    assert all(
        text in body for text in ('name="doc"; filename="report.txt"', "the report", "daily")
    )


@pytest.mark.parametrize(
    ("inputs", "cause", "requests"),
    [
        ({"url": "/500?token=t0ps3cret"}, "answered 500 Internal Server Error", 1),
        ({"url": "/slow", "timeout": 1}, "did not answer in time", 1),
        ({"url": "/text", "format": "json"}, "not with JSON", 1),
        ({"url": "/", "headers": {"A": "$V"}}, "cannot hold a line break", 0),
        ({"url": "/$V"}, "a URL must match", 0),
    ],
)
def test_a_failed_request_names_its_cause_and_the_handlers_run(
    project, server, inputs, cause, requests
):
    result = run_request(
        project, "--", "V=x\r\nEvil: 1", **inputs | {"url": server.url + inputs["url"]}
    )
    assert cause in result.record["message"]
    assert "t0ps3cret" not in result.record["message"]
    assert ("handled" in result.out, len(server.seen)) == (True, requests)


def test_a_server_that_is_not_there_is_named(project):
    port = free_port()
    result = run_request(project, url=f"http://127.0.0.1:{port}")
    assert f"request to 127.0.0.1:{port} failed" in result.record["message"]


def test_the_older_spellings_work(project, server):
    result = project.start(
        f"""
        steps:
          - executor: {{type: http, config: {{silent: true, skipTLSVerify: true}}}}
            command: POST {server.url}/old
            output: ANSWER
          - {{executor: jq, command: '.method + .path', script: $ANSWER, output: A}}
        """
    )
    assert result.outputs["A"] == '"POST/old"'


def test_waiting_for_a_server_asks_until_it_is_ready(project, server):
    result = project.start(
        f"steps: [{{action: wait.http, with: {{url: '{server.url}/late', poll_interval: 10ms}}}}]"
    )
    assert (result.phase, len(server.seen), result.err.count("Not ready")) == ("Succeeded", 3, 1)


def test_the_manuals_example(project, server, monkeypatch):
    monkeypatch.setenv("TOKEN", "abc")
    text = example("steps", "http.request", {"https://shop.example.com": server.url})
    sent = json.loads(project.start(text, "--", 'NOTE=say "hi"').out.removeprefix("[order] "))
    assert (sent["method"], sent["path"]) == ("POST", "/orders")
    assert sent["headers"]["Authorization"] == "Bearer *******"
    assert json.loads(sent["body"]) == {"note": 'say "hi"'}


def test_a_url_is_sent_as_it_is_written(project, server):
    run_request(
        project, url=f"{server.url}/a%2Fb c?list=a%2Cb&p=100%&q=x+y#top", query={"k": "1/2"}
    )
    assert server.seen == ["/a%2Fb%20c?list=a%2Cb&p=100%25&q=x+y&k=1%2F2"]


def test_json_lists_each_header_and_text_is_sent_as_text(project, server):
    result = run_request(project, url=server.url, method="POST", body="plain", json=True)
    answer = json.loads(result.outputs["OUT"])
    assert answer["headers"]["Server"][0].startswith("BaseHTTP")
    assert answer["body"]["headers"]["Content-Type"] == "text/plain; charset=utf-8"


@pytest.mark.parametrize(
    ("script", "path", "body"),
    [
        ({"query": {"k": "v"}, "body": "payload", "silent": True}, "/?k=v", "payload"),
        ({"order": 1}, "/", '{"order": 1}'),
    ],
)
def test_an_old_script_holds_the_settings_or_else_the_body(project, server, script, path, body):
    step = {
        "executor": "http",
        "command": f"POST {server.url}/",
        "script": json.dumps(script),
        "output": "OUT",
    }
    printed = project.start(json.dumps({"steps": [step]})).outputs["OUT"]
    answer = json.loads(printed.splitlines()[-1])
    assert (answer["path"], answer["body"]) == (path, body)


def test_a_download_keeps_the_mode_of_the_file_that_it_replaces(project, server):
    project.write("sub/saved", "old").chmod(0o600)
    run_request(project, url=f"{server.url}/text", output="saved")
    assert (project.read("sub/saved"), (project.root / "sub/saved").stat().st_mode & 0o777) == (
        "plain",
        0o600,
    )
