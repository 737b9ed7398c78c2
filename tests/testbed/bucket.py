"""moto's S3 server, with one bucket."""

import subprocess
import sys
from contextlib import contextmanager

from tests.conftest import eventually
from tests.testbed.ports import free_port

NAME = "runs"
CREDENTIALS = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test"}


@contextmanager
def serving(host="127.0.0.1", prefix=()):
    """Its address. `prefix` is the start of a command line that enters another network namespace."""
    port = free_port()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(
        [*prefix, sys.executable, "-m", "moto.server", "-H", host, "-p", str(port)], **quiet
    )
    make = f"import http.client as h; c = h.HTTPConnection({host!r}, {port}); c.request('PUT', '/{NAME}'); assert c.getresponse().status == 200"
    try:
        eventually(
            lambda: subprocess.run([*prefix, sys.executable, "-c", make], **quiet).returncode == 0,
            pause=0.3,
        )
        yield f"http://{host}:{port}"
    finally:
        process.kill()
        process.wait()
