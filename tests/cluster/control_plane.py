"""Finds, scales and measures the operator's and the server's pods."""

from kubedag.cluster import kinds
from tests.cluster.commands import kubectl
from tests.cluster.kubernetes_api import call_api, get_object, list_objects
from tests.conftest import eventually
from tests.testbed import release


def pods(component):
    return list_objects(kinds.PODS, release.NAMESPACE, f"app.kubernetes.io/component={component}")


def scale(component, replicas):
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
