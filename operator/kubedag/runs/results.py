"""Reads from a pod how its attempt ended, where the runner could not report that itself."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from kubedag.resources.dagrun import Reason
from kubedag.resources.pod import Pod, StartProblem, Termination
from kubedag.settings import RunnerSettings
from kubedag_runner.errors import StepReason
from kubedag_runner.records.record import EndReason, Phase
from kubedag_runner.system.memory import RAISE_THE_LIMIT
from kubedag_runner.values.text import parse_json

_PERMANENT_IMAGE_ERRORS = ("InvalidImageName", "ErrImageNeverPull")
_RETRIED_IMAGE_ERRORS = ("ErrImagePull", "ImagePullBackOff")
_FINAL_PHASES = {
    phase.value: phase for phase in Phase if phase.is_final and phase is not Phase.SKIPPED
}
_RUNNER_REASONS = tuple(EndReason)
_VOLUME_DETACH_TIME = timedelta(minutes=6)
"""How long Kubernetes waits before it takes a volume away from a node that is dead."""
_MAX_NAMED_STEPS = 5
_SIGKILL_EXIT_CODE = 137
_MAX_DETAIL_CHARACTERS = 500


@dataclass(frozen=True, slots=True)
class RunResult:
    """How an attempt ended: the phase, and the reason and message of the `Succeeded` condition."""

    phase: Phase
    reason: str
    message: str
    step_failure: "StepFailure | None" = None


class StepFailure(NamedTuple):
    """What the end of a pod means for the steps that it interrupted."""

    reason: StepReason
    message: str
    steps: tuple[str, ...] = ()
    """Without any names, it holds for every step that was running."""


def failure(reason: str, message: str) -> RunResult:
    return RunResult(Phase.FAILED, reason, message)


STOPPED = RunResult(Phase.ABORTED, EndReason.STOPPED, "The run was stopped.")
_LOST_WITH_POD = StepFailure(StepReason.POD_LOST, "its pod was ended from outside")
_POD_DELETED = RunResult(
    Phase.FAILED, Reason.POD_DELETED, "The run's pod was deleted.", _LOST_WITH_POD
)
POD_LOSSES = (Reason.POD_DELETED, Reason.POD_EVICTED, Reason.POD_PREEMPTED, Reason.POD_LOST)
"""The reasons that are no fault of the run's. After these it may resume in a new pod."""


def result_from_pod(pod: Pod | None, *, was_stopped: bool) -> RunResult:
    """Return the result of an attempt whose pod has terminated, or is gone."""
    if not pod or not pod.termination:
        return STOPPED if was_stopped else _POD_DELETED
    reported = parse_termination_message(pod.termination.message)
    if reported:
        return reported
    if was_stopped:
        return STOPPED
    if pod.disruption:
        return _result_from_disruption(pod.disruption)
    if pod.metadata.deletion_timestamp:
        return _POD_DELETED
    return _result_from_exit(pod.termination, has_started=pod.has_started)


def parse_termination_message(text: str) -> RunResult | None:
    """Return the result that a runner leaves there when it cannot write its run's status."""
    match parse_json(text):
        case {"phase": str(phase), "reason": str(reason), "message": str(message)}:
            if phase in _FINAL_PHASES and reason in _RUNNER_REASONS:
                return RunResult(_FINAL_PHASES[phase], reason, message)
    return None


def _result_from_disruption(disruption: Termination) -> RunResult:
    """Name the cause for which Kubernetes ended the pod: a deadline, preemption or eviction."""
    if disruption.reason == "DeadlineExceeded":
        return failure(
            EndReason.TIMED_OUT, "The runner did not end by timeout_sec, and was killed."
        )
    cause = disruption.message.rstrip(". ")
    if disruption.is_over_disk_limit:
        step_failure = StepFailure(StepReason.DISK_LIMIT_EXCEEDED, cause)
        return RunResult(Phase.FAILED, Reason.DISK_LIMIT_EXCEEDED, f"{cause}.", step_failure)
    reason = Reason.POD_PREEMPTED if "Preempt" in disruption.reason else Reason.POD_EVICTED
    step_failure = StepFailure(StepReason.POD_LOST, f"its pod was evicted: {disruption.reason}")
    return RunResult(Phase.FAILED, reason, f"{disruption.reason}: {cause}.", step_failure)


def _running_steps(termination: Termination) -> tuple[str, ...] | None:
    """Return the steps that the runner had last noted as running, if it had started any."""
    match parse_json(termination.message):
        case {"running": list(names)}:
            return tuple(str(name)[:255] for name in names[:_MAX_NAMED_STEPS])
    return None


def _out_of_memory(steps: tuple[str, ...]) -> RunResult:
    message = "The pod used more memory than its limit"
    if steps:
        message += " in the step " + " or ".join(f'"{name}"' for name in steps)
    step_failure = StepFailure(StepReason.OUT_OF_MEMORY, f"out of memory. {RAISE_THE_LIMIT}", steps)
    return RunResult(
        Phase.FAILED, Reason.OUT_OF_MEMORY, f"{message}. {RAISE_THE_LIMIT}", step_failure
    )


def _result_from_exit(termination: Termination, *, has_started: bool) -> RunResult:
    running_steps = _running_steps(termination)
    if termination.reason == "OOMKilled":
        return _out_of_memory(running_steps or ())
    if termination.exit_code == _SIGKILL_EXIT_CODE or "Unknown" in termination.reason:
        message = "The runner was killed, or its node restarted."
        return RunResult(Phase.FAILED, Reason.POD_LOST, message, _LOST_WITH_POD)
    message = f"The runner ended with exit code {termination.exit_code} and no result."
    # The kubelet may have put the end of the log in the message, with whatever the steps printed.
    may_hold_step_output = termination.reason == "Error" and has_started
    if not may_hold_step_output and running_steps is None:
        message += f" {termination.message.strip()[-_MAX_DETAIL_CHARACTERS:]}"
    return failure(Reason.RUNNER_FAILED, message.strip())


class StartFailure(NamedTuple):
    """The result that an attempt gets if its pod has not started by the deadline."""

    result: RunResult
    deadline: datetime


def start_failure(pod: Pod, start_deadline: datetime, settings: RunnerSettings) -> StartFailure:
    """Say what keeps a pod from starting, and when to give up on it."""
    problem = pod.start_problem
    if not problem:
        message = f"The pod did not start in time. `kubectl describe pod {pod.name}` may say why."
        return StartFailure(failure(Reason.START_FAILED, message), start_deadline)
    if problem.reason == "Unschedulable":
        return StartFailure(failure(Reason.UNSCHEDULABLE, problem.message), start_deadline)
    if problem.reason in _PERMANENT_IMAGE_ERRORS:
        return StartFailure(failure(Reason.IMAGE_PULL_FAILED, problem.message), problem.since)
    if problem.reason in _RETRIED_IMAGE_ERRORS:
        pull_deadline = problem.since + timedelta(seconds=settings.image_pull_timeout_seconds)
        result = failure(Reason.IMAGE_PULL_FAILED, problem.message)
        return StartFailure(result, min(start_deadline, pull_deadline))
    result = failure(Reason.START_FAILED, str(problem))
    return StartFailure(result, start_deadline + attach_allowance(problem))


def attach_allowance(problem: StartProblem | None) -> timedelta:
    """Return the further time that a pod gets while its volume is attached to another node."""
    is_attached_elsewhere = problem is not None and problem.reason == "FailedAttachVolume"
    return _VOLUME_DETACH_TIME if is_attached_elsewhere else timedelta(0)
