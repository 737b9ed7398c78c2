"""Finds, scales and measures the operator's and the server's pods."""

from kubedag.cluster import kinds
from tests.cluster.kit import api, get, kubectl, listed
from tests.conftest import eventually
from tests.testbed import release


def pods(component):
    return listed(kinds.PODS, release.NAMESPACE, f"app.kubernetes.io/component={component}")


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
        lease = get(kinds.LEASES, release.NAMESPACE, "kubedag-operator")
        return lease and get(kinds.PODS, release.NAMESPACE, lease["spec"]["holderIdentity"])

    return eventually(holder, pause=0.3)


def metrics(pod):
    return api(
        "GET", kinds.PODS.path(release.NAMESPACE, pod["metadata"]["name"]) + ":9090/proxy/metrics"
    )[1]
