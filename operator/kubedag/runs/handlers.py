"""Sees to it that a run's handlers run, also when the pod that ran its steps could not run them.

That pod may have been killed, or may have left them to an attempt that never starts. One more pod
of the same attempt then runs only the handlers, while the result waits in `status.pendingResult`.

Three fields lead there:

1. `hasHandlers`: the operator sets it from the plan, and tells the runner that it may leave them.
2. `store.handlersLeft`: the runner sets it when it does. A runner that is killed sets nothing, and
   its `store.state` stays `Streaming`.
3. `needsHandlersPod`: the operator derives it from those at a pod's end. It outlives the attempt.
"""

from datetime import datetime, timedelta

from kubedag.resources.base import whole_seconds
from kubedag.resources.dagrun import DAGRunStatus, PendingResult, Reason
from kubedag.resources.pod import Pod
from kubedag.runs.results import RunResult, StepFailure, parse_termination_message
from kubedag_runner.errors import StepReason
from kubedag_runner.records.record import Phase
from kubedag_runner.workflow.dag import Workflow

_START_TIMEOUT_AFTER_STOP = timedelta(seconds=60)
"""A stopped run does not wait for its handlers' pod as long as for any other."""


def has_any(workflow: Workflow) -> bool:
    """Return whether a run that fails or is stopped has a handler to run or a mail to send."""
    handlers = workflow.handler_on
    return bool(handlers.failure or handlers.abort or handlers.exit or workflow.error_mail)


def note_pod_end(status: DAGRunStatus, pod: Pod | None) -> DAGRunStatus:
    """Record whether the handlers have yet to run, now that a pod has ended or is gone."""
    if not status.started_at or status.pending_result:
        return status
    termination = pod.termination if pod else None
    has_own_result = termination is not None and parse_termination_message(termination.message)
    store = status.store
    has_left_them = store is not None and (store.handlers_left or store.resumable)
    # After a stop they have had their time. A second try could keep the run from stopping.
    has_tried = has_own_result or status.stop_requested or _has_reached_its_end(status)
    return status.replace(
        needs_handlers_pod=status.has_handlers and (has_left_them or not has_tried)
    )


def _has_reached_its_end(status: DAGRunStatus) -> bool:
    return status.store is not None and status.store.state != "Streaming"


def queue_pod(status: DAGRunStatus, result: RunResult, now: datetime) -> DAGRunStatus:
    """Return the status of a run whose next pod runs only the handlers for this result."""
    pending = PendingResult(phase=result.phase.value, reason=result.reason, message=result.message)
    step_failure = result.step_failure
    if step_failure:
        pending = pending.replace(
            steps=list(step_failure.steps),
            step_reason=step_failure.reason.value,
            step_message=step_failure.message,
        )
    deadline_after_stop = whole_seconds(now + _START_TIMEOUT_AFTER_STOP)
    waiting = status.replace(
        pending_result=pending,
        needs_handlers_pod=False,
        pod_name="",
        pod_uid="",
        store=None,
        start_deadline=deadline_after_stop if status.stop_requested else None,
        not_before=None,
        stop_requested=False,
    )
    return waiting.with_phase(Phase.QUEUED, Reason.RUNNING_HANDLERS, result.message, now)


def describe_wait(status: DAGRunStatus, obstacle: str) -> str:
    """Return the message of a run that waits for a pod, which may be only that of its handlers."""
    if not status.pending_result:
        return obstacle
    return f"{status.pending_result.message.rstrip('.')}. The handlers have yet to run: {obstacle}"


def final_result(status: DAGRunStatus, pending: PendingResult, pod_end: RunResult) -> RunResult:
    """Return the result that has waited. `pod_end` is how the handlers' own pod fared."""
    message = pending.message
    if not _has_reached_its_end(status):
        message = f"{message.rstrip('.')}. The handlers did not finish: {pod_end.message}"
    step_failure = None
    if pending.step_reason:
        reason = StepReason(pending.step_reason)
        step_failure = StepFailure(reason, pending.step_message, tuple(pending.steps))
    return RunResult(Phase(pending.phase), pending.reason, message, step_failure)
