"""Git's own HTTP backend behind a small server.

A path below /private/ needs the token, and one below /files/ is a plain file. One below /gitlab/ is
redirected unless it has `.git`. The server is also a proxy, for its own repositories under any host.
"""

import base64
import os
import ssl
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

from tests.testbed.machine import ROOT, run, self_signed
from tests.testbed.ports import free_port

TOKEN = "t0ken-t0ken"
LFS_POINTER = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'ab' * 32}\nsize 6\n"
_IDENTITY = ["-c", "user.name=Test", "-c", "user.email=test@example.com", "-c", "safe.directory=*"]


@dataclass(frozen=True)
class GitServer:
    url: str
    root: Path

    def git(self, repository, *words):
        return run("git", "-C", self.root / repository, *_IDENTITY, *words).strip()

    def commit(self, repository, files, tag=None):
        """A file that starts with `#!` can be run, and None deletes one. Returns the commit."""
        if not (folder := self.root / repository).exists():
            run("git", "init", "--quiet", "--initial-branch=main", folder)
            for setting in ("http.receivePack=true", "receive.denyCurrentBranch=ignore"):
                self.git(repository, "config", *setting.split("="))
        # Someone may have pushed since.
        self.git(repository, "reset", "--quiet", "--hard")
        for name, text in files.items():
            (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
            if text is None:
                path.unlink()
                continue
            path.write_text(text)
            path.chmod(0o755 if text.startswith("#!") else 0o644)
        self.git(repository, "add", "--all")
        self.git(repository, "commit", "--quiet", "--allow-empty", "--message=Change")
        if tag:
            self.git(repository, "tag", "--force", "--annotate", "--message=Release", tag)
        # Over SSH, another user pushes to it.
        run("chmod", "-R", "a+rwX", folder)
        return self.git(repository, "rev-parse", "HEAD")

    def read(self, repository, file):
        self.git(repository, "reset", "--quiet", "--hard")
        return (self.root / repository / file).read_bytes().decode()

    @property
    def certificate(self):
        return (self.root / "tls.crt").read_text()

    @property
    def requests(self):
        return (self.root / "requests").read_text().splitlines()


@contextmanager
def serving(root, host="127.0.0.1", prefix=(), scheme="http"):
    root.mkdir(exist_ok=True)
    (root / "requests").touch()
    if scheme == "https":
        self_signed(root, f"IP:{host}")
    command = [*prefix, sys.executable, "-m", __name__, root, host, str(port := free_port())]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield GitServer(f"{scheme}://{host}:{port}", root)
        finally:
            process.kill()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        _, _, path, query, _ = urlsplit(self.path)
        if path.startswith("/gitlab/") and ".git/" not in path:
            self.send_response(301)
            self.send_header("Location", self.path.replace("/info/", ".git/info/"))
            return self.end_headers()
        login = base64.b64decode(self.headers.get("Authorization", "Basic ")[6:]).decode()
        if path.startswith("/private/") and login.partition(":")[2] != TOKEN:
            self.send_response(401)
            self.send_header("WWW-Authenticate", 'Basic realm="git"')
            return self.end_headers()
        if path.startswith("/files/"):
            file = Path(sys.argv[1], "files", Path(path).name)
            content = file.read_bytes() if file.is_file() else b""
            self.send_response(200 if file.is_file() else 404)
            self.send_header("Content-Length", len(content))
            self.end_headers()
            return self.wfile.write(content)
        variables = {
            "GIT_PROJECT_ROOT": sys.argv[1],
            "GIT_HTTP_EXPORT_ALL": "1",
            "PATH_INFO": path.replace(".git/", "/"),
            "QUERY_STRING": query,
            "REQUEST_METHOD": self.command,
            "CONTENT_TYPE": self.headers.get("Content-Type", ""),
            "HTTP_CONTENT_ENCODING": self.headers.get("Content-Encoding", ""),
            "GIT_PROTOCOL": self.headers.get("Git-Protocol", ""),
        }
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        answer = subprocess.run(
            ["git", "http-backend"], input=body, env=os.environ | variables, capture_output=True
        )
        head, _, content = answer.stdout.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        self.send_response(int(headers.pop("Status", "200")[:3]))
        for header in (headers | {"Content-Length": len(content)}).items():
            self.send_header(*header)
        self.end_headers()
        return self.wfile.write(content)

    do_POST = do_GET

    def log_message(self, *_):
        with Path(sys.argv[1], "requests").open("a") as log:
            log.write(f"{self.path}\n")


if __name__ == "__main__":
    server = ThreadingHTTPServer((sys.argv[2], int(sys.argv[3])), _Handler)
    if (key := Path(sys.argv[1], "tls.key")).exists():
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        tls.load_cert_chain(key.with_suffix(".crt"), key)
        server.socket = tls.wrap_socket(server.socket, server_side=True)
    print("ready", flush=True)
    server.serve_forever()
