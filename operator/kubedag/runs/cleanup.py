"""Decides when a pod whose attempt is over is stopped and deleted."""

from datetime import datetime, timedelta
from typing import NamedTuple

from kubedag.resources.finished_run import FinishedRun
from kubedag.resources.pod import Pod
from kubedag.runs.decision import Action
from kubedag.settings import RunnerSettings

_EXIT_GRACE = timedelta(seconds=15)
"""How long a pod may outlive its run, because of a sidecar or a step that forged the result."""
_NODE_TIMEOUT = timedelta(seconds=30)
"""How long after its deletion's grace period a pod's node is taken to be gone."""


class PodCleanup(NamedTuple):
    """What to do to a pod now, and when to decide again."""

    action: Action | None = None
    requeue_at: datetime | None = None


def for_terminating_pod(deletion_timestamp: datetime, now: datetime) -> PodCleanup:
    """Force the deletion of a pod whose node does not confirm it.

    Such a pod would be `Terminating` for ever, and hold its run and its queue slot.
    """
    deadline = deletion_timestamp + _NODE_TIMEOUT
    if now >= deadline:
        return PodCleanup(Action.FORCE_DELETE_POD)
    return PodCleanup(requeue_at=deadline)


def for_finished_run(
    pod: Pod, run: FinishedRun, settings: RunnerSettings, now: datetime
) -> PodCleanup:
    """Clean up a run's last pod. One that waits for the server gets the time to do so."""
    ended_at = run.finished_at
    if run.is_waiting_for_store:
        ended_at += timedelta(seconds=settings.store.delivery_seconds)
    return for_finished_attempt(pod, ended_at, settings, now)


def for_finished_attempt(
    pod: Pod, ended_at: datetime, settings: RunnerSettings, now: datetime
) -> PodCleanup:
    """Stop a pod whose attempt is over, keep it a while for `kubectl logs`, and then delete it."""
    if pod.metadata.deletion_timestamp:
        return PodCleanup()

    exit_deadline = ended_at + _EXIT_GRACE
    is_overdue = now >= exit_deadline
    never_started = pod.has_running_containers and not pod.has_started
    if never_started and (pod.start_problem or is_overdue):
        return PodCleanup(Action.DELETE_POD)
    if pod.has_running_containers and not pod.is_being_stopped:
        # A sidecar would hold the pod's share of the node and of a quota.
        is_only_sidecar_left = pod.termination and pod.has_sidecars
        if is_overdue or is_only_sidecar_left:
            return PodCleanup(Action.STOP_POD)
        return PodCleanup(requeue_at=exit_deadline)

    expiry = ended_at + timedelta(seconds=settings.finished_pod_seconds)
    if now >= expiry:
        return PodCleanup(Action.DELETE_POD)
    return PodCleanup(requeue_at=expiry)
