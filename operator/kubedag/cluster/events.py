"""Reads what Kubernetes says only in Events: a failed mount, a Job's refused pod, and the like."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.errors import ApiError
from kubedag.resources.base import Manifest
from kubedag.resources.pod import Pod, StartProblem

_PASSING_REASONS = ("FailedScheduling", "DNSConfigForming", "FailedToRetrieveImagePullSecret")
"""Warnings that stay in the list although they hold nothing up, or no longer do."""


async def find_latest_warning(
    cluster: KubernetesClient, namespace: str, **involved_object: str
) -> StartProblem | None:
    """Return the newest warning about an object. One that cannot be read counts as none."""
    fields = [f"involvedObject.{name}={value}" for name, value in involved_object.items()]
    selector = ",".join(["type=Warning", *fields])
    events = []
    with suppress(ApiError):
        listing = await cluster.request("GET", kinds.EVENTS.path(namespace), fieldSelector=selector)
        events = [item for item in listing["items"] if item.get("reason") not in _PASSING_REASONS]
    if not events:
        return None
    latest = max(events, key=_last_seen)
    return StartProblem(latest.get("reason", ""), latest.get("message", ""), _last_seen(latest))


def _last_seen(event: Manifest) -> datetime:
    time = event.get("lastTimestamp") or event.get("eventTime")
    return datetime.fromisoformat(time or event["metadata"]["creationTimestamp"])


async def find_start_problem(cluster: KubernetesClient, pod: Pod) -> StartProblem | None:
    """Return why a pod has not started, from its status or else from Events."""
    namespace = pod.metadata.namespace
    problem = pod.start_problem
    if pod.is_scheduled:
        return problem or await find_latest_warning(cluster, namespace, uid=pod.metadata.uid)
    for claim in pod.claim_names:
        warning = await find_latest_warning(
            cluster, namespace, kind="PersistentVolumeClaim", name=claim
        )
        if warning and problem:
            return replace(problem, message=f"{problem.message} {warning}")
        if warning:
            return warning
    return problem
