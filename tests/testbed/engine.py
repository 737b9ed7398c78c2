"""Debian's Docker engine, in namespaces of its own and with no network."""

import subprocess
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import docker

from tests.conftest import eventually
from tests.testbed import images
from tests.testbed.machine import cache_lock, environment, unpacked

_START = """
mount -t tmpfs tmpfs /run && ip link set lo up
# It writes a key to /etc/docker, which should not be the machine's.
mkdir upper work && mount -t overlay -o lowerdir=/etc,upperdir=upper,workdir=work overlay /etc
echo '{}' > daemon.json
dockerd --config-file daemon.json --host "unix://$PWD/sock" --data-root "$PWD/data" --iptables=false --bridge=none
"""


@dataclass(frozen=True)
class Engine:
    host: str
    client: docker.APIClient
    in_its_network: list[str]


@contextmanager
def running():
    root = unpacked("docker.io", "containerd", "tini", "libdevmapper1.02.1")
    programs = f"{root}/usr/sbin:{root}/usr/bin:{environment()['PATH']}"
    libraries = ":".join(str(each) for each in root.glob("**/*-linux-gnu"))
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        command = [
            "unshare",
            "--net",
            "--mount",
            "--pid",
            "--fork",
            "--kill-child",
            "--mount-proc",
            "sh",
            "-ec",
            _START,
        ]
        env = {"PATH": programs, "LD_LIBRARY_PATH": libraries}
        process = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
        try:
            client = docker.APIClient(f"unix://{folder}/sock", version="1.41")

            def answers():
                assert process.poll() is None, Path(folder, "log").read_text()[-3000:]
                with suppress(OSError):
                    return client.ping()

            eventually(answers, pause=0.2)
            for image in (images.BUSYBOX, images.TOOL, images.BARE):
                with cache_lock():
                    images.buildah(
                        "push", "--quiet", image, f"docker-archive:{folder}/image:{image}"
                    )
                list(client.load_image(Path(folder, "image").read_bytes()))
                Path(folder, "image").unlink()
            yield Engine(
                f"unix://{folder}/sock", client, ["nsenter", f"--target={process.pid}", "--net"]
            )
        finally:
            process.kill()
            process.wait()
