"""The life of a DAGRun, as one pure function from the observed state to the next decision.

    not frozen -> waiting for a slot -> starting -> running -> finished
                         ^---------------- retry -----------------'

If the pod ends without having run the handlers, the run passes `starting` and `running` once more,
in a pod that runs only those. See `kubedag.runs.handlers`.

The stage is read from fields that only the operator writes (`attempt`, `podUID`, `finishedAt`),
never from the phase, which a step can forge.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from http import HTTPStatus

from kubedag.resources.dagrun import (
    RETRY_ANNOTATION,
    STOP_ANNOTATION,
    DAGRun,
    DAGRunStatus,
    Reason,
    StoreStatus,
)
from kubedag.resources.pod import Pod
from kubedag.runs import attempts, handlers, refusals, results
from kubedag.runs.decision import Action, Decision
from kubedag.runs.results import RunResult
from kubedag.scheduling.queues import Wait
from kubedag.settings import RunnerSettings
from kubedag_runner.records.record import Phase

_UPLOAD_CUT_SHORT = (
    "The pod ended before all was stored. `kubectl logs` has the rest while the pod is kept."
)
_MAX_EARLIER_NOTES = 4
_REFUSAL_RETRY_INTERVAL = timedelta(seconds=3)
_STORE_RETRY_INTERVAL = timedelta(seconds=15)
_MIN_EVENT_POLL = timedelta(seconds=2)
_MAX_EVENT_POLL = timedelta(seconds=15)


@dataclass(frozen=True, slots=True)
class RunState:
    """All that a decision about one run depends on."""

    run: DAGRun
    pod: Pod | None
    """The pod that has the name of the current attempt's."""
    dag_exists: bool
    namespace_problem: str | None
    find_wait: Callable[[DAGRun], Wait | None]
    """Says what a run waits for in its queue. It is costly, so it is called only when needed."""
    parent: DAGRun | None = None
    """For a sub-DAG run, the run that called it, while that has not finished."""
    is_namespace_terminating: bool = False


def decide(state: RunState, settings: RunnerSettings, now: datetime) -> Decision:
    """Return the run's next status, and what to do about its plan or its pod."""
    run = state.run
    status = run.status.replace(observed_generation=run.metadata.generation)
    status = _acknowledge_stop(state, status)

    # A retry needs the workspace, so it waits for a pod that is still uploading it.
    if run.has_pending_retry and not _is_still_uploading(run, state.pod):
        status = status.replace(last_handled_retry=run.metadata.annotations[RETRY_ANNOTATION])
        if run.is_finished:
            return attempts.retry_on_request(run, status, now)

    if status.finished_at:
        return Decision(_note_cut_short_upload(status, state.pod))
    if status.pod_uid:
        is_assigned_pod = state.pod is not None and state.pod.metadata.uid == status.pod_uid
        return _decide_with_pod(run, status, state.pod if is_assigned_pod else None, settings, now)
    return _decide_before_pod(state, status, now)


def _acknowledge_stop(state: RunState, status: DAGRunStatus) -> DAGRunStatus:
    """Set `stopRequested` on a new stop annotation, or if the namespace or the caller ends."""
    run = state.run
    request = run.metadata.annotations.get(STOP_ANNOTATION, "")
    if request and request != status.last_handled_stop:
        status = status.replace(last_handled_stop=request, stop_requested=not run.is_finished)
    is_orphaned = state.is_namespace_terminating or _has_lost_its_caller(run, state.parent)
    if is_orphaned and not run.is_finished:
        status = status.replace(stop_requested=True)
    return status


def _has_lost_its_caller(run: DAGRun, parent: DAGRun | None) -> bool:
    call = run.sub_dag_call
    if not call:
        return False
    return not parent or parent.status.attempt != call.parent_attempt


def _is_still_uploading(run: DAGRun, pod: Pod | None) -> bool:
    is_pod_alive = pod is not None and not pod.termination
    return run.is_finished and run.status.is_uploading and is_pod_alive


def _decide_before_pod(state: RunState, status: DAGRunStatus, now: datetime) -> Decision:
    """Decide for a run whose status names no pod: freeze it, keep it waiting, or start it."""
    run = state.run
    if status.stop_requested:
        return attempts.finish(run, status, results.STOPPED, now)
    if state.pod:
        # The operator created it, and crashed before writing that down. It is adopted.
        return Decision(status, Action.CREATE_POD if status.attempt else Action.FREEZE_PLAN)
    if state.namespace_problem:
        return _queued(status, Reason.NAMESPACE_NOT_READY, state.namespace_problem, now)

    if not status.attempt:
        has_definition = state.dag_exists or state.parent or run.earlier_attempts
        if has_definition:
            return Decision(status, Action.FREEZE_PLAN)
        message = f'Waiting for the DAG "{run.spec.dag}" to be created in this namespace.'
        return _queued(status, Reason.DAG_NOT_FOUND, message, now)

    if status.not_before and now < status.not_before:
        if status.reason not in (Reason.DELAYED, Reason.RESUMING):
            status = status.with_phase(Phase.QUEUED, Reason.DELAYED, "Waiting to restart.", now)
        return Decision(status, requeue_at=status.not_before)
    # The handlers of a run that is over do not wait for a slot.
    wait = None if status.pending_result else state.find_wait(run)
    if wait:
        return _queued(status.replace(start_deadline=None), wait.reason, wait.message, now)
    return Decision(status, Action.CREATE_POD)


def _queued(status: DAGRunStatus, reason: str, message: str, now: datetime) -> Decision:
    return Decision(status.with_phase(Phase.QUEUED, reason, message, now))


def _decide_with_pod(
    run: DAGRun, status: DAGRunStatus, pod: Pod | None, settings: RunnerSettings, now: datetime
) -> Decision:
    """Decide for an attempt that was given a pod. `pod` is None if that pod is gone."""
    if status.has_result:
        return _accept_reported_result(run, status, now)

    if not pod or pod.termination:
        result = results.result_from_pod(pod, was_stopped=status.stop_requested)
        status = handlers.note_pod_end(status, pod)
        if result.reason in results.POD_LOSSES and not status.pending_result:
            return attempts.resume_after_pod_loss(run, status, result, now)
        return attempts.finish(run, status, result, now)

    has_claimed_run = status.store is not None if status.pending_result else status.started_at
    has_started = pod.has_started or has_claimed_run
    # The kubelet says nothing of the runner's end until a slow sidecar has ended too.
    is_only_sidecar_left = pod.has_sidecars and status.store and not status.is_uploading
    if status.stop_requested and (not has_started or is_only_sidecar_left):
        return attempts.finish(run, handlers.note_pod_end(status, pod), results.STOPPED, now)
    if status.stop_requested:
        stopping = status.with_phase(Phase.RUNNING, Reason.STOPPING, "Running the handlers.", now)
        is_signalled = pod.is_being_stopped or pod.metadata.deletion_timestamp
        return Decision(stopping, None if is_signalled else Action.STOP_POD)
    if has_started:
        return Decision(status)
    return _decide_while_starting(run, status, pod, settings, now)


def _accept_reported_result(run: DAGRun, status: DAGRunStatus, now: datetime) -> Decision:
    """End the attempt with the result that its runner wrote in the status."""
    ended_at = now
    condition = status.condition("Succeeded")
    if condition:
        # A step can write that time, so it is clamped to what is possible.
        ended_at = min(now, max(condition.last_transition_time, run.metadata.creation_timestamp))
    result = RunResult(Phase(status.phase or ""), status.reason or "Unknown", status.message)
    return attempts.finish(run, status.replace(needs_handlers_pod=False), result, ended_at)


def _decide_while_starting(
    run: DAGRun, status: DAGRunStatus, pod: Pod, settings: RunnerSettings, now: datetime
) -> Decision:
    """Show what keeps the pod from starting, and fail the attempt at the deadline."""
    result, deadline = results.start_failure(pod, status.start_deadline or now, settings)
    if now >= deadline:
        return attempts.finish(run, status, result, now)
    if pod.start_problem:
        message = handlers.describe_wait(status, result.message)
        status = status.with_phase(Phase.QUEUED, result.reason, message, now)
    if not pod.is_scheduled and not pod.claim_names:
        return Decision(status, requeue_at=deadline)
    # A new Event wakes nothing, so they are polled, less often as the pod gets older.
    age = now - pod.metadata.creation_timestamp
    interval = min(max(age / 5, _MIN_EVENT_POLL), _MAX_EVENT_POLL)
    return Decision(status, requeue_at=min(deadline, now + interval))


def may_wait_on_events(run: DAGRun, pod: Pod, now: datetime) -> bool:
    """Return whether a pod has been starting for so long that Events may say why."""
    is_starting = not (run.is_finished or pod.has_started or pod.termination)
    return is_starting and now - pod.metadata.creation_timestamp >= _MIN_EVENT_POLL


def _note_cut_short_upload(status: DAGRunStatus, pod: Pod | None) -> DAGRunStatus:
    has_pod_ended = not pod or pod.termination
    if not (status.store and status.is_uploading and has_pod_ended):
        return status
    notes = [*status.store.notes[:_MAX_EARLIER_NOTES], _UPLOAD_CUT_SHORT]
    return status.replace(store=StoreStatus(state="Incomplete", notes=notes))


def on_store_outage(run: DAGRun, deadline: datetime, now: datetime) -> Decision:
    """Decide for a retry whose frozen definition cannot be fetched from the run store."""
    status = run.status.replace(start_deadline=deadline)
    cause = "The frozen definition is in the run store, and the kubedag server does not answer."
    if now >= deadline:
        return attempts.finish(run, status, results.failure(Reason.START_FAILED, cause), now)
    waiting = status.with_phase(Phase.QUEUED, Reason.WAITING_FOR_STORE, cause, now)
    return Decision(waiting, requeue_at=min(deadline, now + _STORE_RETRY_INTERVAL))


def on_refusal(run: DAGRun, code: int, message: str, now: datetime) -> Decision:
    """Decide for a run whose ConfigMap, claim or pod the API server refused to create.

    A quota frees up, a service account appears and a webhook comes back, so those are retried until
    the start deadline. An invalid pod stays invalid.
    """
    status = run.status
    reason = Reason.QUOTA_EXCEEDED if "quota" in message else Reason.POD_REFUSED
    may_pass = code in (HTTPStatus.FORBIDDEN, HTTPStatus.INTERNAL_SERVER_ERROR)
    is_retryable = may_pass and not refusals.is_permanent(message)
    has_time_left = status.start_deadline is not None and now < status.start_deadline
    if is_retryable and has_time_left:
        waiting = status.with_phase(
            Phase.QUEUED, reason, handlers.describe_wait(status, message), now
        )
        return Decision(waiting, requeue_at=now + _REFUSAL_RETRY_INTERVAL)
    return attempts.finish(run, status, results.failure(reason, message), now)


def has_attempt_ended(old: DAGRun, new: DAGRun | None) -> bool:
    """Whether a change of a run ends an attempt: it finished, moved on to another, or is gone."""
    return not new or 0 < old.status.attempt < new.status.attempt
