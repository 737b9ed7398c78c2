"""Starts a second node for as long as a test needs it."""

import re
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.conftest import eventually
from tests.testbed import images, node, release
from tests.testbed.machine import BIN, STATE, environment, run

NAME = "node2"
PREFERRED = {
    "tolerations": [{"key": "second-node", "operator": "Exists"}],
    "affinity": {
        "nodeAffinity": {
            "preferredDuringSchedulingIgnoredDuringExecution": [
                {
                    "weight": 100,
                    "preference": {
                        "matchExpressions": [
                            {"key": "kubernetes.io/hostname", "operator": "In", "values": [NAME]}
                        ]
                    },
                }
            ]
        }
    },
}
"""The `podDefaults` that put a namespace's pods on this node, as long as it takes any."""

_SCRIPT = Path(__file__).with_name("worker.sh")
_STATE = STATE / NAME


@contextmanager
def running():
    """Yield a function that cuts the node's power."""
    programs = (BIN / "kubectl").readlink().parent
    port = re.search(r"127\.0\.0\.1:(\d+)", (STATE / "kubeconfig").read_text())[1]
    shutil.rmtree(_STATE, ignore_errors=True)
    (_STATE / "logs").mkdir(parents=True)
    command = [*node.nsenter_command("--net"), _SCRIPT, programs, _STATE, STATE, port]
    with (
        (_STATE / "logs/node.log").open("w") as log,
        subprocess.Popen(command, env=environment(), stdout=log, stderr=log) as process,
    ):
        try:
            eventually(_takes_pods, pause=0.5)
            _load_images(programs, process.pid)
            yield process.terminate
        finally:
            process.terminate()
            run("kubectl", "delete", "node", NAME, "--ignore-not-found")


def _takes_pods():
    query = ["--ignore-not-found", "-o", "jsonpath={.spec.taints[*].key}"]
    return run("kubectl", "get", "node", NAME, *query) == "second-node"


def _load_images(programs, script_pid):
    ctr = [*node.nsenter_command(script_pid=script_pid), programs / "ctr", "--namespace=k8s.io"]
    for name in ("pause", "busybox", "kubedag-runner"):
        archive = _STATE / "image.tar"
        images.export(release.image(name), _STATE / "layout", archive)
        run(*ctr, "images", "import", "--local", archive)
        archive.unlink()
