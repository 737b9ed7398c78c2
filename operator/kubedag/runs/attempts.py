"""The changes of a DAGRun's status that start an attempt, end it and set up the next one."""

from dataclasses import replace
from datetime import datetime, timedelta

from kubedag.resources.base import whole_seconds
from kubedag.resources.dagrun import (
    NOT_BEFORE_ANNOTATION,
    SCHEDULED_AT_ANNOTATION,
    DAGRun,
    DAGRunStatus,
    Reason,
    StepStatus,
)
from kubedag.resources.pod import Pod
from kubedag.resources.runner import Runner, find_pod_settings_problems
from kubedag.runs import freezing, handlers, pods
from kubedag.runs.decision import Decision
from kubedag.runs.freezing import FrozenPlan
from kubedag.runs.results import RunResult, StepFailure, failure
from kubedag.settings import RunnerSettings
from kubedag.tenancy.config import Tenant
from kubedag_runner.loading.plan import Plan
from kubedag_runner.pod.run_status import MAX_STEPS, MAX_TEXT_LENGTH
from kubedag_runner.records.record import Phase
from kubedag_runner.workflow.policies import backoff_delay
from kubedag_runner.workflow.problems import InvalidWorkflowError

_NEVER_RETRIED = (Reason.INVALID_DAG, Reason.NOT_ALLOWED, Reason.DEFINITION_LOST)
_FORCE_DELETION_GRACE = timedelta(seconds=5)
"""A pod that was deleted by force is gone from the API before its processes are."""


def admit(run: DAGRun, frozen: FrozenPlan, tenant: Tenant | None) -> DAGRunStatus:
    """Return the status of a run whose plan was just frozen: its attempt and its place in line."""
    status = run.status.replace(
        attempt=run.earlier_attempts + 1,
        ticket=run.status.ticket or int(run.metadata.resource_version),
        plan_digest=freezing.plan_digest(frozen.text),
    )
    workflow = frozen.plan.workflow
    if run.sub_dag_call:
        # A sub-DAG works in its caller's slot. Waiting for another could be waiting for ever.
        return status

    max_active_runs = max(workflow.max_active_runs, 0)
    is_scheduled = SCHEDULED_AT_ANNOTATION in run.metadata.annotations
    if is_scheduled and not workflow.max_active_runs:
        # A schedule's runs go one at a time unless the DAG allows more.
        max_active_runs = 1
    default_queue = tenant.resource.spec.defaults.queue if tenant else ""
    return status.replace(
        queue=run.spec.queue or workflow.queue or default_queue,
        max_active_runs=max_active_runs,
        not_before=run.annotation_time(NOT_BEFORE_ANNOTATION),
    )


def find_refusal(plan: Plan, tenant: Tenant) -> RunResult | None:
    """Return the failure of a run whose plan uses what its namespace does not allow today."""
    problems = []
    for definition in plan.definitions():
        problems += tenant.refusals(definition, plan.base_workflow)
    problems += tenant.secret_refusals(("actions",), pods.git_secrets(plan))
    if not problems:
        return None
    return failure(Reason.NOT_ALLOWED, str(InvalidWorkflowError(problems)))


def prepare_start(run: DAGRun, plan: Plan, settings: RunnerSettings, now: datetime) -> DAGRunStatus:
    """Copy into the status all that later decisions need from the plan, so none has to load it.

    Raises InvalidWorkflowError if the DAG's pod settings clash with those that it inherits.
    """
    problems = list(find_pod_settings_problems(plan.workflow))
    if problems:
        raise InvalidWorkflowError(problems)
    status = run.status
    runner = Runner.model_validate(plan.workflow.runner)
    settings = settings.overridden_by(runner)
    # Times in a status have whole seconds, so this one is rounded up.
    start_timeout = timedelta(seconds=settings.start_timeout_seconds + 1)
    new_volume_name = freezing.child_name(run, f"w{status.attempt}") if runner.workspace else ""
    return status.replace(
        start_deadline=status.start_deadline or whole_seconds(now + start_timeout),
        retry_delay_seconds=_retry_delay_seconds(plan, status.automatic_retries),
        may_resume=status.resumptions < settings.pod_retries,
        has_handlers=handlers.has_any(plan.workflow),
        volume_name=status.volume_name or new_volume_name,
    )


def _retry_delay_seconds(plan: Plan, retries_used: int) -> int | None:
    """Return the pause before the next automatic retry, or None if `retry_policy` has none left."""
    policy = plan.workflow.retry_policy
    if not policy or retries_used >= policy.limit:
        return None
    return round(
        backoff_delay(policy.interval_sec, policy.backoff, policy.max_interval_sec, retries_used)
    )


def assign_pod(status: DAGRunStatus, pod: Pod, now: datetime) -> DAGRunStatus:
    """Name the one pod that the admission policy lets write this run's status."""
    status = status.replace(pod_name=pod.name, pod_uid=pod.metadata.uid)
    reason = Reason.RUNNING_HANDLERS if status.pending_result else Reason.STARTING
    message = handlers.describe_wait(status, f"The pod {pod.name} is starting.")
    return status.with_phase(Phase.QUEUED, reason, message, now)


def finish(run: DAGRun, status: DAGRunStatus, result: RunResult, now: datetime) -> Decision:
    """End the attempt. The run ends with it, unless its `retry_policy` queues another."""
    if status.pending_result:
        return _end_run(status, handlers.final_result(status, status.pending_result, result), now)
    is_retryable = (
        result.phase is Phase.FAILED
        and result.reason not in _NEVER_RETRIED
        and not status.stop_requested
    )
    if is_retryable and status.retry_delay_seconds is not None:
        message = f"Attempt {status.attempt} failed with {result.reason}: {result.message}"
        queued = _next_attempt(run, status, Reason.DELAYED, message, now).replace(
            automatic_retries=status.automatic_retries + 1,
            not_before=whole_seconds(now + timedelta(seconds=status.retry_delay_seconds)),
        )
        return Decision(queued, requeue_at=now, result=result)

    if status.needs_handlers_pod:
        closed = status.replace(steps=_close_steps(status.steps, result.step_failure))
        return Decision(handlers.queue_pod(closed, result, now), requeue_at=now)
    return _end_run(status, result, now)


def _end_run(status: DAGRunStatus, result: RunResult, now: datetime) -> Decision:
    final = status.with_phase(result.phase, result.reason, result.message, now).replace(
        finished_at=whole_seconds(now), steps=_close_steps(status.steps, result.step_failure)
    )
    return Decision(final, requeue_at=now, result=result)


def resume_after_pod_loss(
    run: DAGRun, status: DAGRunStatus, loss: RunResult, now: datetime
) -> Decision:
    """Queue another attempt for a run whose pod was evicted, preempted, deleted or killed.

    The run resumes only if no finished step would have to run again: it had not started, the
    runner saved its workspace, or the workspace is on a volume. Otherwise it fails. A step can
    falsely claim that the workspace was saved, and gains no more than its own `podRetries`.

    The runner's half is `PodRunner._decide_stop_cause`: on SIGTERM it skips the handlers,
    saves the workspace, and reports `store.resumable`.
    """
    if not status.may_resume:
        message = f"{loss.message} runner.podRetries is used up."
        return finish(run, status, replace(loss, message=message), now)

    was_workspace_saved = status.store is not None and status.store.resumable
    has_ended_cleanly = was_workspace_saved or not status.started_at
    if not has_ended_cleanly and not status.volume_name:
        message = (
            f"{loss.message} Its workspace was not saved, so it cannot go on. It can be retried."
        )
        return finish(run, status, replace(loss, reason=Reason.POD_LOST, message=message), now)

    message = f"Attempt {status.attempt} ended with {loss.reason}: {loss.message}"
    queued = _next_attempt(run, status, Reason.RESUMING, message, now).replace(
        resumptions=status.resumptions + 1,
        # It keeps its place in line.
        ticket=status.ticket,
        not_before=None if has_ended_cleanly else whole_seconds(now + _FORCE_DELETION_GRACE),
    )
    return Decision(queued, requeue_at=now, result=loss)


def retry_on_request(run: DAGRun, status: DAGRunStatus, now: datetime) -> Decision:
    """Queue another attempt of a finished run, with its budgets of retries renewed."""
    queued = _next_attempt(run, status, Reason.STARTING, "A retry was asked for.", now)
    return Decision(queued.replace(automatic_retries=0, resumptions=0), requeue_at=now)


def _next_attempt(
    run: DAGRun, status: DAGRunStatus, reason: Reason, message: str, now: datetime
) -> DAGRunStatus:
    """Return a fresh status at the back of the line, with only what outlives an attempt."""
    has_succeeded = status.phase == Phase.SUCCEEDED.value
    fresh = DAGRunStatus.model_construct().replace(
        observed_generation=status.observed_generation,
        plan_digest=status.plan_digest,
        queue=status.queue,
        max_active_runs=status.max_active_runs,
        automatic_retries=status.automatic_retries,
        resumptions=status.resumptions,
        needs_handlers_pod=status.needs_handlers_pod,
        last_handled_stop=status.last_handled_stop,
        last_handled_retry=status.last_handled_retry,
        # The claim of a run that succeeded is deleted.
        volume_name="" if has_succeeded else status.volume_name,
        # A run that was never frozen is admitted afresh.
        attempt=status.attempt + 1 if status.attempt else 0,
        ticket=int(run.metadata.resource_version),
    )
    return fresh.with_phase(Phase.QUEUED, reason, message, now)


def _close_steps(steps: list[StepStatus], step_failure: StepFailure | None) -> list[StepStatus]:
    """Close the steps that their runner left open, and give the cause to those that it hit."""
    if not step_failure:
        return [_with_final_phase(step) for step in steps]
    # A short run has not reported its steps yet.
    known_names = {step.name for step in steps}
    unreported = [name for name in step_failure.steps if name not in known_names]
    steps = [*(StepStatus(name=name, phase=Phase.RUNNING.value) for name in unreported), *steps]
    closed = []
    for step in steps[:MAX_STEPS]:
        was_interrupted = step.phase in (Phase.RUNNING.value, Phase.ABORTED.value)
        has_failed = step.name in step_failure.steps if step_failure.steps else was_interrupted
        if has_failed:
            message = step_failure.message[:MAX_TEXT_LENGTH]
            failed = Phase.FAILED.value
            closed.append(
                step.replace(phase=failed, reason=step_failure.reason.value, message=message)
            )
        else:
            closed.append(_with_final_phase(step))
    return closed


def _with_final_phase(step: StepStatus) -> StepStatus:
    if step.phase == Phase.RUNNING.value:
        return step.replace(phase=Phase.ABORTED.value)
    if step.phase == Phase.PENDING.value:
        return step.replace(phase=Phase.SKIPPED.value)
    return step
