"""Works out from a pod or a Job where a step's container stands, as its runner needs to know."""

import re
from datetime import timedelta

from kubedag.resources.base import Manifest
from kubedag.resources.pod import JOB_CONTAINER_NAME, Pod, StartProblem
from kubedag.runs import refusals
from kubedag.runs.results import attach_allowance
from kubedag.settings import RunnerSettings
from kubedag_runner.protocol.workloads import FailureReason, WorkloadState

_EXIT_CODE_NOT_FOUND = 127
_FATAL_WAITING_REASONS = {
    "InvalidImageName": FailureReason.IMAGE_UNAVAILABLE,
    "ErrImageNeverPull": FailureReason.IMAGE_UNAVAILABLE,
    "CreateContainerConfigError": FailureReason.CONFIG_ERROR,
}
_POD_FAILURES = ("BackoffLimitExceeded", "PodFailurePolicy")
"""The reasons of a failed Job that only repeat that its pod has failed."""
_PULL_ERROR_REASONS = ("ErrImagePull", "ImagePullBackOff")
# The kubelet has one reason for every failed pull. Only the registry's words tell a lasting one.
_LASTING_PULL_ERROR = re.compile(
    "not found|denied|unauthorized|authorization failed|manifest unknown", re.IGNORECASE
)


def container_state(
    pod: Manifest,
    container_name: str,
    waited: timedelta,
    settings: RunnerSettings,
    problem: StartProblem | None = None,
) -> WorkloadState:
    """Return the state of a container of `pod`, for which the runner has waited this long.

    `problem` is what holds the whole pod up, if that is known.
    """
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
    blocker = state.get("waiting", {}).get("message") or str(problem or "")
    if waited > timedelta(seconds=settings.start_timeout_seconds) + attach_allowance(problem):
        message = f"The container did not start in time. {blocker}".strip()
        return _failed(FailureReason.START_TIMEOUT, message)
    return WorkloadState(blocker=blocker)


def job_state(
    job: Manifest,
    pod: Manifest | None,
    waited: timedelta,
    settings: RunnerSettings,
    problem: StartProblem | None,
) -> WorkloadState:
    """Return the state of a Job. `problem` is what holds up its pod, or else the pod's creation."""
    failure = _job_condition(job, "FailureTarget") or _job_condition(job, "Failed")
    state = container_state(pod, JOB_CONTAINER_NAME, waited, settings, problem) if pod else None
    has_ended = state is not None and (state.exit_code is not None or state.has_failed)
    loss = _find_loss(Pod.from_manifest(pod), settings) if pod and has_ended else None
    has_succeeded = state is not None and state.exit_code == 0 and not loss
    if failure and failure["reason"] not in _POD_FAILURES and not has_succeeded:
        message = f"The Job failed. {failure['reason']}: {failure['message']}"
        return _failed(FailureReason.JOB_FAILED, message)
    if state:
        return loss or state
    # A Job is also `Complete` if its pod was ended halfway, and its command exited with 0 at that.
    if failure or _job_condition(job, "Complete"):
        was_evicted = failure is not None and failure["reason"] == "PodFailurePolicy"
        return _lost("evicted" if was_evicted else "deleted", settings)
    return _state_before_pod(problem, waited, settings)


def _state_before_pod(
    problem: StartProblem | None, waited: timedelta, settings: RunnerSettings
) -> WorkloadState:
    cause = problem.message.removeprefix("Error creating: ") if problem else ""
    if refusals.is_permanent(cause):
        return _failed(FailureReason.POD_REFUSED, f"The Job's pod was refused: {cause}")
    if waited.total_seconds() > settings.start_timeout_seconds:
        return _failed(FailureReason.START_TIMEOUT, f"The Job got no pod in time. {cause}".strip())
    return WorkloadState(blocker=cause)


def _find_loss(pod: Pod, settings: RunnerSettings) -> WorkloadState | None:
    """Return the failure if Kubernetes ended the pod. A step may well exit with 0 at SIGTERM."""
    disruption = pod.disruption
    if disruption and disruption.is_over_disk_limit:
        return _failed(FailureReason.DISK_LIMIT_EXCEEDED, disruption.message.strip())
    if disruption:
        return _lost(f"evicted. {disruption.reason}: {disruption.message.rstrip('. ')}", settings)
    if pod.metadata.deletion_timestamp:
        return _lost("deleted", settings)
    return None


def _lost(how: str, settings: RunnerSettings) -> WorkloadState:
    return WorkloadState(
        failure_reason=FailureReason.POD_LOST,
        failure=f"The Job's pod was {how}.",
        allowed_restarts=settings.pod_retries,
    )


def _job_condition(job: Manifest, condition_type: str) -> Manifest | None:
    conditions = job.get("status", {}).get("conditions", [])
    return next((item for item in conditions if item["type"] == condition_type), None)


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
    return WorkloadState(
        has_started=True,
        exit_code=terminated["exitCode"],
        is_out_of_memory=terminated.get("reason") == "OOMKilled",
    )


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
