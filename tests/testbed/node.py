"""Starts and stops the node, and puts images on it."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from tests.testbed import images, sidecar_webhook
from tests.testbed.machine import BIN, STATE, environment, run, stage
from tests.testbed.ports import free_port

_SCRIPT = Path(__file__).parent / "node.sh"
ADDRESS = "10.77.0.1"
"""Where pods reach a server that runs in the node's network namespace."""

_PID = STATE / "pid"


def pid():
    """The process that this checkout started, if it is still there."""
    try:
        number = int(_PID.read_text())
        words = Path(f"/proc/{number}/cmdline").read_text().split("\0")
    except (OSError, ValueError):
        return None
    return number if str(STATE) in words else None


def _children(parent):
    return [
        int(child) for child in Path(f"/proc/{parent}/task/{parent}/children").read_text().split()
    ]


def nsenter_command(*kinds, script_pid=None):
    """The start of a command line that runs in the namespaces of a node, by default the first."""
    unshare = next(
        c
        for c in _children(script_pid or pid())
        if Path(f"/proc/{c}/comm").read_text() == "unshare\n"
    )
    return [
        "nsenter",
        f"--target={_children(unshare)[0]}",
        *(kinds or ("--net", "--mount", "--pid")),
    ]


def start(programs):
    stop()
    (STATE / "logs").mkdir(parents=True)
    BIN.mkdir()
    for name in ("kubectl", "helm"):
        (BIN / name).symlink_to(programs / name)
    port = free_port()
    with stage("Starting the node"), (STATE / "logs/node.log").open("w") as log:
        command = [_SCRIPT, programs, STATE, str(port), sys.executable]
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        process = subprocess.Popen(command, env=environment(), start_new_session=True, **streams)
        _PID.write_text(str(process.pid))
        _wait_until_ready(process)
    webhook = sidecar_webhook.configuration((STATE / "ca.crt").read_bytes())
    run("kubectl", "apply", "-f", "-", input=json.dumps(webhook))


def _wait_until_ready(process):
    deadline = time.monotonic() + 180
    while process.poll() is None and time.monotonic() < deadline:
        try:
            # Without its kubeconfig, kubectl would try a default address.
            if (STATE / "kubeconfig").exists():
                run("kubectl", "wait", "--for=condition=Ready", "node/node1", "--timeout=5s")
                run("kubectl", "get", "serviceaccount", "default")
                return
        except RuntimeError:
            pass
        time.sleep(0.5)
    log = (STATE / "logs/node.log").read_text()
    raise RuntimeError(f"The node did not start. Its logs are in {STATE / 'logs'}.\n{log}")


def load(programs, names):
    record = STATE / "images"
    record.mkdir(exist_ok=True)
    for image in names:
        if not (mark := record / f"{images.identity(image)}-{image.rpartition(':')[2]}").exists():
            with stage(f"Loading {image}"):
                archive = STATE / "image.tar"
                images.export(image, STATE / "layout", archive)
                ctr = [*nsenter_command(), programs / "ctr", "--namespace=k8s.io"]
                run(*ctr, "images", "import", "--local", archive)
                archive.unlink()
                mark.touch()


def kill(program):
    """`kube-apiserver` or `kubelet`. The node starts it again."""
    run(*nsenter_command(), "sh", "-c", f"kill -9 {int((STATE / f'{program}.pid').read_text())}")


def signal_container(pod, number):
    """From the node, because nothing in a container can stop its first process."""
    statuses = pod["status"]["containerStatuses"]
    [main] = [item for item in statuses if item["name"] != sidecar_webhook.SIDECAR["name"]]
    identity = main["containerID"].rpartition("/")[2]
    ctr = [*nsenter_command(), (BIN / "kubectl").resolve().with_name("ctr"), "--namespace=k8s.io"]
    run(*ctr, "tasks", "kill", "--all", f"--signal={int(number)}", identity)


def trust_registry(address):
    """One without TLS, on the node's loopback."""
    (folder := STATE / "registries" / address).mkdir(parents=True, exist_ok=True)
    (folder / "hosts.toml").write_text(f'server = "http://{address}"\n')


def offer_volumes(storage_class=""):
    """The node has no provisioner, so a few volumes are made by hand, and emptied after use."""
    for volume in json.loads(run("kubectl", "get", "pv", "-o", "json"))["items"]:
        if (volume["status"]["phase"], volume["spec"].get("storageClassName", "")) == (
            "Released",
            storage_class,
        ):
            run("kubectl", "delete", "pv", volume["metadata"]["name"])
            shutil.rmtree(volume["spec"]["local"]["path"])
    where = {"key": "kubernetes.io/hostname", "operator": "In", "values": ["node1"]}
    volumes = []
    for number in range(1 if storage_class else 4):
        name = f"{storage_class or 'local'}-{number}"
        (folder := STATE / "volumes" / name).mkdir(parents=True, exist_ok=True)
        spec = {
            "capacity": {"storage": "100Gi"},
            "storageClassName": storage_class,
            "accessModes": ["ReadWriteOnce"],
            "local": {"path": str(folder)},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [where]}]}},
        }
        metadata = {"name": name}
        volumes.append(
            {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": metadata, "spec": spec}
        )
    run(
        "kubectl",
        "apply",
        "-f",
        "-",
        input=json.dumps({"apiVersion": "v1", "kind": "List", "items": volumes}),
    )


def stop():
    if number := pid():
        os.kill(number, signal.SIGTERM)
        while pid():
            time.sleep(0.1)
        time.sleep(1)
    shutil.rmtree(STATE, ignore_errors=True)
