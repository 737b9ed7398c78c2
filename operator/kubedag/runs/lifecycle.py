"""The life of a DAGRun, as one pure function from what is so to what should happen next.

    not frozen -> waiting its turn -> starting -> running -> finished
                        ^-------------- retry -----------------'

The stage is read from fields that only the operator writes (`attempt`, `podUID`, `finishedAt`),
never from the phase, which a step can forge.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import Enum, auto

from kubedag.resources.dagrun import (
    NOT_BEFORE,
    RETRY,
    SCHEDULED_AT,
    STOP,
    DAGRun,
    DAGRunStatus,
    Reason,
    StepStatus,
    StoreStatus,
)
from kubedag.resources.pod import Pod
from kubedag.resources.runner import Runner
from kubedag.runs import results
from kubedag.runs.freezing import child_name
from kubedag.runs.pods import start_timeout
from kubedag.runs.results import RunResult
from kubedag.scheduling.queues import Wait
from kubedag.settings import RunnerSettings
from kubedag_runner.loading.plan import Plan
from kubedag_runner.records.record import Phase
from kubedag_runner.workflow.policies import delay

# How long a pod may go on after its run has ended: a sidecar, or a step that forged the result.
LINGER = timedelta(seconds=15)
_NOT_WORTH_RETRYING = (Reason.INVALID_DAG, Reason.NOT_ALLOWED, Reason.DEFINITION_LOST)
_UNDELIVERED = (
    "The pod ended before all was stored. `kubectl logs` has the rest while the pod is kept."
)
_NODE_SILENCE = timedelta(seconds=30)
_LAST_BREATH = timedelta(seconds=5)
"""A pod that was deleted by force is gone from the API before its processes are."""
_ASK_AGAIN = timedelta(seconds=3)


class Action(Enum):
    FREEZE = auto()
    CREATE_POD = auto()
    END_POD = auto()
    DELETE_POD = auto()
    FORGET_POD = auto()
    """Deletes it without waiting for its node."""


@dataclass(frozen=True, slots=True)
class Decision:
    status: DAGRunStatus
    effect: Action | None = None
    wake_at: datetime | None = None
    event: RunResult | None = None


@dataclass(frozen=True, slots=True)
class RunState:
    run: DAGRun
    pod: Pod | None
    """The pod of the current attempt."""
    dag_exists: bool
    namespace_problem: str | None
    wait: Callable[[DAGRun], Wait | None]
    parent: DAGRun | None = None


def decide(view: RunState, settings: RunnerSettings, now: datetime) -> Decision:
    run, pod = view.run, view.pod
    status = run.status.replace(observed_generation=run.metadata.generation)
    stop, retry = (run.metadata.annotations.get(name, "") for name in (STOP, RETRY))
    if stop and stop != status.last_handled_stop:
        status = status.replace(last_handled_stop=stop, stop_requested=not run.is_finished)
    if not run.is_finished and _is_abandoned(run, view.parent):
        status = status.replace(stop_requested=True)
    # A retry needs the workspace, so it waits for a pod that is still delivering it.
    is_delivering = run.is_finished and status.is_delivering and pod and not pod.termination
    if retry and retry != status.last_handled_retry and not is_delivering:
        status = status.replace(last_handled_retry=retry)
        if run.is_finished:
            return Decision(
                _next_attempt(run, status.replace(automatic_retries=0, resumptions=0), "", now),
                wake_at=now,
            )
    if run.is_finished:
        return _tidy(status, pod, settings, now)
    if status.pod_uid:
        return _follow(
            run, status, pod if pod and pod.metadata.uid == status.pod_uid else None, settings, now
        )
    if status.stop_requested:
        return finish(run, status, results.STOPPED, now)
    if not pod and view.namespace_problem:
        return _queued(status, Reason.NAMESPACE_NOT_READY, view.namespace_problem, now)
    if not status.attempt:
        if pod or view.dag_exists or view.parent or run.earlier_attempts:
            return Decision(status, Action.FREEZE)
        message = f'Waiting for the DAG "{run.spec.dag}" to be created in this namespace.'
        return _queued(status, Reason.DAG_NOT_FOUND, message, now)
    if not pod and status.not_before and now < status.not_before:
        if status.reason not in (Reason.DELAYED, Reason.RESUMING):
            status = status.with_phase(Phase.QUEUED, Reason.DELAYED, "Waiting to restart.", now)
        return Decision(status, wake_at=status.not_before)
    if not pod and (wait := view.wait(run)):
        return _queued(status.replace(start_deadline=None), wait.reason, wait.message, now)
    return Decision(status, Action.CREATE_POD)


def _is_abandoned(run: DAGRun, parent: DAGRun | None) -> bool:
    if not (call := run.call):
        return False
    return not parent or parent.is_finished or parent.status.attempt != call.parent_attempt


def _queued(status: DAGRunStatus, reason: str, message: str, now: datetime) -> Decision:
    return Decision(status.with_phase(Phase.QUEUED, reason, message, now))


def frozen(run: DAGRun, plan: Plan, default_queue: str) -> DAGRunStatus:
    """A schedule's runs go one at a time unless the DAG allows more."""
    limit = max(plan.workflow.max_active_runs, 0)
    is_scheduled = SCHEDULED_AT in run.metadata.annotations and not plan.workflow.max_active_runs
    ticket = run.status.ticket or int(run.metadata.resource_version)
    status = run.status.replace(attempt=run.earlier_attempts + 1, ticket=ticket)
    if run.call:
        # It works in its caller's slot. Waiting for another could be waiting for ever.
        return status
    return status.replace(
        queue=run.spec.queue or plan.workflow.queue or default_queue,
        max_active_runs=1 if is_scheduled else limit,
        not_before=run.time(NOT_BEFORE),
    )


def about_to_start(
    run: DAGRun, plan: Plan, settings: RunnerSettings, now: datetime
) -> DAGRunStatus:
    status, runner = run.status, Runner.model_validate(plan.workflow.runner)
    timeout = start_timeout(plan, settings)
    budget = settings.pod_retries if runner.pod_retries is None else runner.pod_retries
    volume = child_name(run, f"w{status.attempt}") if runner.workspace else ""
    policy, used, pause = plan.workflow.retry_policy, status.automatic_retries, None
    if policy and used < policy.limit:
        pause = round(delay(policy.interval_sec, policy.backoff, policy.max_interval_sec, used))
    deadline = status.start_deadline or (now + timedelta(seconds=timeout + 1)).replace(
        microsecond=0
    )
    return status.replace(
        start_deadline=deadline,
        retry_delay_seconds=pause,
        may_resume=status.resumptions < budget,
        volume_name=status.volume_name or volume,
    )


def started(status: DAGRunStatus, pod: Pod, now: datetime) -> DAGRunStatus:
    status = status.replace(pod_name=pod.name, pod_uid=pod.metadata.uid)
    return status.with_phase(Phase.QUEUED, Reason.STARTING, f"The pod {pod.name} is starting.", now)


def refused(run: DAGRun, code: int, message: str, now: datetime) -> Decision:
    """A quota frees up and a service account appears, but an invalid pod stays invalid."""
    status = run.status
    reason = Reason.QUOTA_EXCEEDED if "quota" in message else Reason.POD_REFUSED
    may_pass = code == 403 and not any(word in message for word in ("PodSecurity", "must specify"))
    if may_pass and status.start_deadline and now < status.start_deadline:
        return Decision(
            status.with_phase(Phase.QUEUED, reason, message, now), wake_at=now + _ASK_AGAIN
        )
    return finish(run, status, results.failure(reason, message), now)


def _follow(
    run: DAGRun, status: DAGRunStatus, pod: Pod | None, settings: RunnerSettings, now: datetime
) -> Decision:
    if status.has_result:
        said = status.condition("Succeeded")
        ended = (
            min(now, max(said.last_transition_time, run.metadata.creation_timestamp))
            if said
            else now
        )
        result = RunResult(Phase(status.phase or ""), status.reason or "Unknown", status.message)
        return finish(run, status, result, ended)
    if result_now := results.result_of(pod, status.stop_requested):
        if result_now.reason in results.LOSSES:
            return _after_loss(run, status, result_now, now)
        return finish(run, status, result_now, now)
    assert pod is not None
    has_started = pod.has_started or status.started_at is not None
    if status.stop_requested:
        if not has_started:
            return finish(run, status, results.STOPPED, now)
        stopping = status.with_phase(Phase.RUNNING, Reason.STOPPING, "Running the handlers.", now)
        return Decision(stopping, None if pod.is_being_stopped else Action.END_POD)
    if has_started:
        return Decision(status)
    obstacle, deadline = results.obstacle(pod, status.start_deadline or now, settings)
    if now >= deadline:
        return finish(run, status, obstacle, now)
    if pod.start_problem:
        status = status.with_phase(Phase.QUEUED, obstacle.reason, obstacle.message, now)
    return Decision(status, wake_at=deadline)


def _after_loss(run: DAGRun, status: DAGRunStatus, loss: RunResult, now: datetime) -> Decision:
    """It goes on only where no finished step has to run again. A step can claim that falsely, and
    gains no more than its own budget."""
    is_saved = not status.started_at or bool(status.store and status.store.resumable)
    if not status.may_resume:
        return finish(
            run,
            status,
            results.failure(loss.reason, f"{loss.message} runner.podRetries is used up."),
            now,
        )
    if not (is_saved or status.volume_name):
        message = (
            f"{loss.message} Its workspace was not saved, so it cannot go on. It can be retried."
        )
        return finish(run, status, results.failure(Reason.POD_LOST, message), now)
    following = _next_attempt(
        run, status.replace(resumptions=status.resumptions + 1), "", now
    ).replace(
        ticket=status.ticket,
        not_before=None if is_saved else (now + _LAST_BREATH).replace(microsecond=0),
    )
    cause = f"Attempt {status.attempt} ended with {loss.reason}: {loss.message}"
    return Decision(
        following.with_phase(Phase.QUEUED, Reason.RESUMING, cause, now), wake_at=now, event=loss
    )


def finish(run: DAGRun, status: DAGRunStatus, result: RunResult, now: datetime) -> Decision:
    pause = status.retry_delay_seconds
    may_retry = not status.stop_requested and result.reason not in _NOT_WORTH_RETRYING
    if result.phase is Phase.FAILED and pause is not None and may_retry:
        status = status.replace(automatic_retries=status.automatic_retries + 1)
        cause = f"Attempt {status.attempt} failed with {result.reason}: {result.message}"
        status = _next_attempt(run, status, cause, now)
        not_before = (now + timedelta(seconds=pause)).replace(microsecond=0)
        return Decision(status.replace(not_before=not_before), wake_at=now, event=result)
    status = status.with_phase(result.phase, result.reason, result.message, now).replace(
        finished_at=now.replace(microsecond=0), steps=[_cut_short(step) for step in status.steps]
    )
    return Decision(status, wake_at=now, event=result)


def _cut_short(step: StepStatus) -> StepStatus:
    after = {Phase.RUNNING.value: Phase.ABORTED, Phase.PENDING.value: Phase.SKIPPED}
    return step.replace(phase=after[step.phase].value) if step.phase in after else step


def _next_attempt(run: DAGRun, status: DAGRunStatus, cause: str, now: datetime) -> DAGRunStatus:
    """It goes to the back of the line. A run that was never frozen is admitted afresh."""
    kept = ("observed_generation", "plan_digest", "queue", "max_active_runs", "automatic_retries")
    fresh = DAGRunStatus.model_construct().replace(
        **{
            name: getattr(status, name)
            for name in (*kept, "resumptions", "last_handled_stop", "last_handled_retry")
        },
        # That of a run which succeeded has been deleted.
        volume_name="" if status.phase == Phase.SUCCEEDED.value else status.volume_name,
        attempt=status.attempt and status.attempt + 1,
        ticket=int(run.metadata.resource_version),
    )
    reason = Reason.DELAYED if cause else Reason.STARTING
    return fresh.with_phase(Phase.QUEUED, reason, cause or "A retry was asked for.", now)


def _tidy(
    status: DAGRunStatus, pod: Pod | None, settings: RunnerSettings, now: datetime
) -> Decision:
    finished_at = status.finished_at
    assert finished_at is not None
    if status.store and status.is_delivering and (not pod or pod.termination):
        notes = [*status.store.notes[:4], _UNDELIVERED]
        status = status.replace(store=StoreStatus(state="Incomplete", notes=notes))
    since = finished_at + timedelta(
        seconds=settings.store.delivery_seconds if status.awaits_store else 0
    )
    effect, wake_at = leftover(pod, since, settings, now) if pod else (None, None)
    return Decision(status, effect, wake_at)


def overdue(pod: Pod, now: datetime) -> tuple[Action | None, datetime | None]:
    """A pod on a node that is gone would be `Terminating` for ever, and hold its run and its
    slot."""
    assert pod.metadata.deletion_timestamp is not None
    limit = pod.metadata.deletion_timestamp + _NODE_SILENCE
    return (Action.FORGET_POD, None) if now >= limit else (None, limit)


def leftover(
    pod: Pod, since: datetime, settings: RunnerSettings, now: datetime
) -> tuple[Action | None, datetime | None]:
    """What to do with a pod whose attempt is over. It is kept for its log, but not alive."""
    expiry = since + timedelta(seconds=settings.finished_pod_seconds)
    if pod.metadata.deletion_timestamp:
        return None, None
    if (
        pod.has_running_containers
        and not pod.has_started
        and (pod.start_problem or now >= since + LINGER)
    ):
        return Action.DELETE_POD, None
    if pod.has_running_containers and not pod.is_being_stopped:
        return (Action.END_POD, None) if now >= since + LINGER else (None, since + LINGER)
    return (Action.DELETE_POD, None) if now >= expiry else (None, expiry)
