"""A private image registry with one image, enough for a pull. Run as a module, it serves."""

import base64
import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from tests.testbed import images
from tests.testbed.machine import ROOT, cache_lock, free_port

USER, PASSWORD = "reader", "s3cret"
LOGIN = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()


@contextmanager
def serving(prefix):
    """Its address, on the loopback of the network namespace that `prefix` enters."""
    with tempfile.TemporaryDirectory() as layout:
        with cache_lock():
            # An image of its own: the kubelet asks for the secret wherever it meets this one again.
            container = images.buildah("from", "--pull-never", images.TOOL)
            images.buildah("config", "--label", "private=yes", container)
            images.buildah("commit", "--quiet", "--rm", container, f"oci:{layout}:tool")
        command = [*prefix, sys.executable, "-m", __name__, layout, str(port := free_port())]
        with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as process:
            try:
                assert process.stdout.readline()
                yield f"localhost:{port}"
            finally:
                process.kill()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        [manifest] = json.loads(Path(sys.argv[1], "index.json").read_text())["manifests"]
        digest = manifest["digest"] if "/manifests/" in self.path else self.path.rpartition("/")[2]
        blob = Path(sys.argv[1], "blobs/sha256", digest.removeprefix("sha256:"))
        is_let_in = self.headers.get("Authorization") == f"Basic {LOGIN}"
        is_there = self.path.startswith("/v2/private/") and blob.is_file()
        body = blob.read_bytes() if is_let_in and is_there else b""
        self.send_response(401 if not is_let_in else 200 if body or self.path == "/v2/" else 404)
        self.send_header("WWW-Authenticate", 'Basic realm="test"')
        self.send_header("Content-Type", manifest["mediaType"])
        self.send_header("Docker-Content-Digest", digest)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[2])), _Handler)
    print("ready", flush=True)
    server.serve_forever()
