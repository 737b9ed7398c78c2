"""Debian's image registry, without TLS, on the loopback of the network namespace that `prefix` enters."""

import base64
import json
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.conftest import eventually
from tests.testbed import images
from tests.testbed.machine import cache_lock, run, unpacked
from tests.testbed.ports import free_port

USER, PASSWORD = "reader", "s3cret"
LOGIN = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
_BCRYPTED = "$2b$04$abcdefghijklmnopqrstuuLZYjhNQAOdpbzt4WxWlUHjv1wsyH5DG"
"""PASSWORD in the only form that the registry reads."""


@contextmanager
def serving(prefix, is_private=False):
    """Its address."""
    program, port = unpacked("docker-registry") / "usr/bin/docker-registry", free_port()
    with tempfile.TemporaryDirectory() as folder, (log := Path(folder, "log")).open("w") as output:
        (users := Path(folder, "users")).write_text(f"{USER}:{_BCRYPTED}\n")
        settings = {
            "version": 0.1,
            "http": {"addr": f"127.0.0.1:{port}"},
            "storage": {"filesystem": {"rootdirectory": folder}},
        }
        if is_private:
            settings["auth"] = {"htpasswd": {"realm": "test", "path": str(users)}}
        (file := Path(folder, "config.yml")).write_text(json.dumps(settings))
        command = [*prefix, program, "serve", file]
        with subprocess.Popen(command, stdout=output, stderr=output) as process:
            try:
                eventually(lambda: "listening on" in log.read_text(), timeout=20)
                yield f"localhost:{port}"
            finally:
                process.kill()


@contextmanager
def serving_a_private_image(prefix):
    """Its address. The image is `private:1`."""
    with serving(prefix, is_private=True) as address:
        with cache_lock():
            # An image of its own: the kubelet asks for the secret wherever it meets this one again.
            container = images.buildah("from", "--pull-never", images.TOOL)
            images.buildah("config", "--label", "private=yes", container)
            login = ["--tls-verify=false", f"--creds={USER}:{PASSWORD}"]
            target = f"docker://{address}/private:1"
            run(*prefix, *images.BUILDAH, "commit", "--quiet", "--rm", *login, container, target)
        yield address
