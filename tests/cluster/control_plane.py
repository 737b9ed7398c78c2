"""Finds, scales and measures the operator's and the server's pods."""

import re

from kubedag.cluster import kinds
from tests.cluster.commands import kubectl
from tests.cluster.kubernetes_api import call_api, get_object, list_objects
from tests.conftest import eventually
from tests.testbed import release


def pods(component):
    return list_objects(kinds.PODS, release.NAMESPACE, f"app.kubernetes.io/component={component}")


def scale(component, replicas, waits_until_served=True):
    kubectl(
        "scale",
        "-n",
        release.NAMESPACE,
        f"deployment/kubedag-{component}",
        f"--replicas={replicas}",
    )
    if replicas:
        kubectl(
            "rollout",
            "status",
            "-n",
            release.NAMESPACE,
            f"deployment/kubedag-{component}",
            "--timeout=120s",
        )
        if waits_until_served:
            release.wait_until_served()
    else:
        eventually(lambda: not pods(component), pause=0.3)


def leader():
    def holder():
        lease = get_object(kinds.LEASES, release.NAMESPACE, "kubedag-operator")
        return lease and get_object(kinds.PODS, release.NAMESPACE, lease["spec"]["holderIdentity"])

    return eventually(holder, pause=0.3)


def metrics(pod):
    return call_api(
        "GET", kinds.PODS.path(release.NAMESPACE, pod["metadata"]["name"]) + ":9090/proxy/metrics"
    )[1]


def _in_process_folder(pod, script):
    """Run a script in the /proc folder of the pod's Python, which is tini's child."""
    command = ("exec", "-n", release.NAMESPACE, pod["metadata"]["name"], "--", "sh", "-c")
    return kubectl(*command, f"cd /proc/$(tr -d ' ' < /proc/1/task/1/children); {script}").stdout


def forget_peak_memory(pod):
    _in_process_folder(pod, "echo 5 > clear_refs")


def peak_megabytes(pod):
    return int(re.search(r"VmHWM:\s*(\d+)", _in_process_folder(pod, "cat status"))[1]) * 1024 / 1e6


def cpu_seconds(pod):
    user_ticks, system_ticks = _in_process_folder(pod, "cat stat").rpartition(")")[2].split()[11:13]
    return (int(user_ticks) + int(system_ticks)) / 100
