"""Built-in steps behind a proxy and with a private authority. Every server is on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from kubedag_runner.system.network import proxy_for
from tests.actions.samples import package_files
from tests.testbed import gitserver
from tests.testbed.ports import free_port


class Handler(BaseHTTPRequestHandler):
    """Is a site and a proxy. It says which it was asked as, and with what login."""

    def do_GET(self):
        target = self.path.partition("/redirect?")[2]
        self.send_response(302 if target else 200)
        self.send_header("Location", target)
        self.send_header("Content-Security-Policy", "x" * 100_000)
        self.end_headers()
        role = "proxy" if self.path.startswith("http") else "direct"
        logins = [self.headers.get(name) for name in ("Proxy-Authorization", "Authorization")]
        self.wfile.write(" ".join(filter(None, [role, *logins])).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def address():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def https_git(tmp_path):
    with gitserver.serving(tmp_path / "git", scheme="https") as server:
        yield server


def start(project, env, *steps):
    return project.start(json.dumps({"env": env, "type": "chain", "steps": steps}))


def fetch(project, url, **env):
    step = {"action": "http.request", "with": {"url": url, "silent": True}, "output": "OUT"}
    result = start(project, env, step)
    return result.outputs.get("OUT") or result.record["message"]


def test_a_request_takes_the_workflows_proxy_over_the_runners(project, address, monkeypatch):
    url = f"http://{address}/"
    assert fetch(project, url) == "direct"
    assert fetch(project, url, HTTP_PROXY=f"http://a:b@{address}") == "proxy Basic YTpi"
    assert fetch(project, url, HTTP_PROXY=address, no_proxy="127.0.0.0/8") == "direct"
    monkeypatch.setenv("http_proxy", address)
    assert fetch(project, url) == "proxy"
    assert fetch(project, url, HTTP_PROXY="") == "direct"


def test_a_redirect_chooses_its_way_anew(project, address):
    by_name = f"http://localhost:{address.partition(':')[2]}/"
    env = {"HTTP_PROXY": address, "NO_PROXY": "localhost"}
    assert fetch(project, f"http://{address}/redirect?{by_name}", **env) == "direct"
    assert fetch(project, f"{by_name}redirect?http://{address}/", **env) == "proxy"


def test_a_netrc_file_is_not_read(project, address, monkeypatch):
    monkeypatch.setenv("NETRC", str(project.write("netrc", "default login a password b")))
    assert fetch(project, f"http://{address}/") == "direct"


@pytest.mark.parametrize(
    ("no_proxy", "host", "is_direct"),
    [
        ("example.com", "api.example.com", True),
        (".example.com", "example.com", True),
        ("example.com", "badexample.com", False),
        ("a, example.com:443", "example.com", True),
        ("example.com:80", "example.com", False),
        ("10.0.0.0/8", "10.1.2.3", True),
        ("10.0.0.0/8", "example.com", False),
        ("::1", "::1", True),
        ("*", "example.com", True),
        (",", "example.com", False),
    ],
)
def test_no_proxy(no_proxy, host, is_direct):
    network = {"HTTPS_PROXY": "proxy:3128", "NO_PROXY": no_proxy}
    assert proxy_for("https", host, 443, network) == (None if is_direct else "http://proxy:3128")


def test_requests_git_and_actions_trust_the_workflows_authority(project, https_git):
    https_git.commit("files", {"data": "secured"})
    https_git.commit("greet", package_files("one"), tag="v1")
    project.write("ca.pem", https_git.certificate)
    url = f"{https_git.url}/files/data"
    steps = [
        {"action": "http.request", "with": {"url": url}},
        {"action": "git.checkout", "with": {"repository": f"{https_git.url}/greet", "path": "c"}},
        {"action": f"source:{https_git.url}/greet@v1", "with": {"name": "a"}},
    ]
    for step in steps:
        assert "certificate" in start(project, {}, step).record["message"]
    wait = {"action": "wait.http", "with": {"url": url}, "timeout_sec": 60}
    trusting = start(project, {"SSL_CERT_FILE": "ca.pem"}, *steps, wait)
    assert trusting.phase == "Succeeded", trusting.err
    assert "SSL_CERT_FILE: " in fetch(project, url, SSL_CERT_FILE="absent.pem")


def test_git_and_actions_take_the_workflows_proxy(project, git):
    git.commit("greet", package_files("one"), tag="v1")
    repository = f"http://127.0.0.1:{free_port()}/greet"
    steps = [
        {"action": "git.checkout", "with": {"repository": repository, "path": "c"}},
        {"action": f"source:{repository}@v1", "with": {"name": "a"}},
    ]
    assert start(project, {"HTTP_PROXY": git.url}, *steps).phase == "Succeeded"


def test_a_file_in_git_lfs_is_reported(project, git):
    files = {"rates.csv": gitserver.LFS_POINTER, ".gitattributes": "*.csv filter=lfs"}
    git.commit("greet", package_files("one") | files, tag="v1")
    result = start(
        project,
        {},
        {"action": "git.checkout", "with": {"repository": f"{git.url}/greet", "path": "c"}},
        {"action": f"source:{git.url}/greet@v1", "with": {"name": "a"}},
    )
    assert [("rates.csv" in note, "LFS" in note) for note in result.record["notes"]] == [
        (True, True)
    ] * 2
