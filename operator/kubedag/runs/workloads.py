"""Works out from a pod or a Job where a step's container stands, as its runner needs to know."""

import re
from datetime import timedelta

from kubedag.resources.base import Manifest
from kubedag.settings import RunnerSettings
from kubedag_runner.protocol.workloads import FailureReason, WorkloadState

_EXIT_CODE_NOT_FOUND = 127
_FATAL_WAITING_REASONS = {
    "InvalidImageName": FailureReason.IMAGE_UNAVAILABLE,
    "ErrImageNeverPull": FailureReason.IMAGE_UNAVAILABLE,
    "CreateContainerConfigError": FailureReason.CONFIG_ERROR,
}
_PULL_ERROR_REASONS = ("ErrImagePull", "ImagePullBackOff")
# The kubelet has one reason for every failed pull. Only the registry's words tell a lasting one.
_LASTING_PULL_ERROR = re.compile(
    "not found|denied|unauthorized|authorization failed|manifest unknown", re.IGNORECASE
)


def container_state(
    pod: Manifest, container_name: str, waited: timedelta, settings: RunnerSettings
) -> WorkloadState:
    """Return the state of a container of `pod`, for which the runner has waited this long."""
    status = _container_status(pod, container_name)
    state = status.get("state", {})
    if state.get("terminated"):
        return _terminated_state(status)
    if "running" in state:
        return WorkloadState(has_started=True)
    failure = _waiting_failure(status, waited, settings)
    if failure:
        return failure
    if _is_ending(pod):
        return _failed(
            FailureReason.POD_ENDING, "The pod is ending, and starts no further container."
        )
    if waited.total_seconds() > settings.start_timeout_seconds:
        cause = state.get("waiting", {}).get("message") or _scheduling_message(pod)
        message = f"The container did not start in time. {cause}".strip()
        return _failed(FailureReason.START_TIMEOUT, message)
    return WorkloadState()


def job_state_without_pod(
    job: Manifest | None, waited: timedelta, settings: RunnerSettings
) -> WorkloadState:
    """Return the state of a Job that has no pod: not yet, or no longer."""
    if not job:
        return _failed(FailureReason.JOB_DELETED, "The Job was deleted.")
    for condition in job.get("status", {}).get("conditions", []):
        if condition["type"] in ("Failed", "FailureTarget"):
            message = f"The Job failed. {condition['reason']}: {condition['message']}"
            return _failed(FailureReason.JOB_FAILED, message)
    if waited.total_seconds() > settings.start_timeout_seconds:
        return _failed(
            FailureReason.START_TIMEOUT, "The Job got no pod in time. Is a quota used up?"
        )
    return WorkloadState()


def _failed(reason: FailureReason, message: str, exit_code: int | None = None) -> WorkloadState:
    return WorkloadState(failure_reason=reason, failure=message, exit_code=exit_code)


def _container_status(pod: Manifest, name: str) -> Manifest:
    pod_status = pod.get("status", {})
    statuses = [
        *pod_status.get("containerStatuses", []),
        *pod_status.get("ephemeralContainerStatuses", []),
    ]
    return next((status for status in statuses if status["name"] == name), {})


def _terminated_state(status: Manifest) -> WorkloadState:
    terminated = status["state"]["terminated"]
    if terminated.get("reason") == "StartError":
        cause = terminated.get("message", "").rpartition("exec: ")[2]
        message = f"{status['image']} cannot be started: {cause}"
        return _failed(FailureReason.START_ERROR, message, _EXIT_CODE_NOT_FOUND)
    return WorkloadState(has_started=True, exit_code=terminated["exitCode"])


def _waiting_failure(
    status: Manifest, waited: timedelta, settings: RunnerSettings
) -> WorkloadState | None:
    """Return the failure if the container waits for something that will not come."""
    waiting = status.get("state", {}).get("waiting", {})
    reason = waiting.get("reason", "")
    cause = waiting.get("message", "")
    message = f"{status.get('image')} cannot be started. {reason}: {cause.rstrip('.')}."
    if reason in _FATAL_WAITING_REASONS:
        return _failed(_FATAL_WAITING_REASONS[reason], message)
    has_timed_out = waited.total_seconds() > settings.image_pull_timeout_seconds
    if reason in _PULL_ERROR_REASONS and (has_timed_out or _LASTING_PULL_ERROR.search(cause)):
        advice = "For a private one, give a pull secret."
        return _failed(FailureReason.IMAGE_UNAVAILABLE, f"{message} {advice}")
    return None


def _is_ending(pod: Manifest) -> bool:
    # The operator stops a pod by lowering its deadline to one second.
    is_being_stopped = pod["spec"].get("activeDeadlineSeconds") == 1
    is_being_deleted = "deletionTimestamp" in pod["metadata"]
    return is_being_stopped or is_being_deleted or pod.get("status", {}).get("phase") == "Failed"


def _scheduling_message(pod: Manifest) -> str:
    for condition in pod.get("status", {}).get("conditions", []):
        if condition["type"] == "PodScheduled":
            return str(condition.get("message") or "")
    return ""
