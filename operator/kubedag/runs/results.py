"""Reads from a pod how its run ended, where the runner could not say so itself."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from kubedag.resources.dagrun import Reason
from kubedag.resources.pod import Pod
from kubedag.settings import RunnerSettings
from kubedag_runner.records.record import Outcome, Phase
from kubedag_runner.values.text import parse_json

_HOPELESS_IMAGES = ("InvalidImageName", "ErrImageNeverPull")
_RETRIED_IMAGES = ("ErrImagePull", "ImagePullBackOff")
_FINAL = {phase.value: phase for phase in Phase if phase.is_final and phase is not Phase.SKIPPED}
_RUNNERS_REASONS = (*Outcome, Reason.OUT_OF_MEMORY)


@dataclass(frozen=True, slots=True)
class RunResult:
    phase: Phase
    reason: str
    message: str


def failure(reason: str, message: str) -> RunResult:
    return RunResult(Phase.FAILED, reason, message)


STOPPED = RunResult(Phase.ABORTED, Outcome.STOPPED, "The run was stopped.")
POD_DELETED = failure(Reason.POD_DELETED, "The run's pod was deleted.")
LOSSES = (Reason.POD_DELETED, Reason.POD_EVICTED, Reason.POD_PREEMPTED, Reason.POD_LOST)
"""The ends that are no fault of the run's."""
_KILLED = 137


def result_of(pod: Pod | None, was_stopped: bool) -> RunResult | None:
    """None while the runner is alive, or may still start."""
    if pod and not pod.termination:
        return None
    if pod and pod.termination and (own := _left_by_runner(pod.termination.message)):
        return own
    if was_stopped:
        return STOPPED
    if not pod or not pod.termination:
        return POD_DELETED
    if pod.disruption and pod.disruption.reason == "DeadlineExceeded":
        return failure(Outcome.TIMED_OUT, "The runner did not end by timeout_sec, and was killed.")
    if pod.disruption:
        reason = Reason.POD_PREEMPTED if "Preempt" in pod.disruption.reason else Reason.POD_EVICTED
        return failure(reason, f"{pod.disruption.reason}: {pod.disruption.message.rstrip('. ')}.")
    if pod.metadata.deletion_timestamp:
        return POD_DELETED
    if pod.termination.reason == "OOMKilled":
        message = "The pod used more memory than its limit. Raise runner.resources.limits.memory."
        return failure(Reason.OUT_OF_MEMORY, message)
    if pod.termination.exit_code == _KILLED or "Unknown" in pod.termination.reason:
        return failure(Reason.POD_LOST, "The runner was killed, or its node restarted.")
    # The kubelet may have put the end of the log there, with whatever the steps printed.
    detail = (
        pod.termination.message.strip()[-500:]
        if pod.termination.reason != "Error" or not pod.has_started
        else ""
    )
    message = f"The runner ended with exit code {pod.termination.exit_code} and no result. {detail}"
    return failure(Reason.RUNNER_FAILED, message.strip())


def _left_by_runner(message: str) -> RunResult | None:
    match parse_json(message):
        case {"phase": str(phase), "reason": str(reason), "message": str(text)}:
            if phase in _FINAL and reason in _RUNNERS_REASONS:
                return RunResult(_FINAL[phase], reason, text)
    return None


def obstacle(pod: Pod, deadline: datetime, settings: RunnerSettings) -> tuple[RunResult, datetime]:
    """What keeps a pod from starting, and when to give up on it."""
    trouble = pod.start_problem
    if not trouble:
        message = f"The pod did not start in time. `kubectl describe pod {pod.name}` may say why."
        return failure(Reason.START_FAILED, message), deadline
    if trouble.reason == "Unschedulable":
        return failure(Reason.UNSCHEDULABLE, trouble.message), deadline
    if trouble.reason in _HOPELESS_IMAGES:
        return failure(Reason.IMAGE_PULL_FAILED, trouble.message), trouble.since
    if trouble.reason in _RETRIED_IMAGES:
        patience = trouble.since + timedelta(seconds=settings.image_pull_timeout_seconds)
        return failure(Reason.IMAGE_PULL_FAILED, trouble.message), min(deadline, patience)
    return failure(Reason.START_FAILED, f"{trouble.reason}: {trouble.message}"), deadline
