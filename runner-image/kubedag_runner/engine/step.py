"""Executes a step from start to end: its variables, its preconditions, its retries and repeats."""

import asyncio
import signal
from collections.abc import Coroutine
from dataclasses import replace
from functools import partial
from typing import Any

from kubedag_runner.engine.conditions import Evaluator
from kubedag_runner.engine.graph import Node
from kubedag_runner.engine.run_context import RunContext, extend_scope, failure_message
from kubedag_runner.engine.step_try import StepTry
from kubedag_runner.errors import KubedagError, StepReason
from kubedag_runner.records.record import Phase, current_timestamp
from kubedag_runner.steps import shell
from kubedag_runner.system.blockers import blocker_sink
from kubedag_runner.system.processes import ProcessOptions, discard
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope, StepValues, ignore_warning
from kubedag_runner.values.storage import to_storable
from kubedag_runner.values.text import MISSING
from kubedag_runner.values.variables import EnvBuilder
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.directories import Directory
from kubedag_runner.workflow.policies import RepeatPolicy, RetryPolicy, backoff_delay
from kubedag_runner.workflow.step import Step

_STORED_VALUES = ("variables", "output", "declared", "published", "routed")
"""The fields of `StepValues` that the record keeps, so that a later attempt can reuse the step."""
_MAX_STEP_MESSAGE_CHARS = 1000


async def execute_step(
    run: RunContext, node: Node, scope: Scope, default_directory: Directory
) -> None:
    """Execute a step, and leave its result in the node. A failure is recorded, not raised."""
    record = node.record
    record.phase = Phase.RUNNING
    record.started_at = current_timestamp()
    run.record_step(node)
    blocker_sink.set(partial(_show_blocker, run, node))
    try:
        await _prepare_and_run(run, node, step_scope(node.step, scope), default_directory)
    except Exception as error:
        record.phase = Phase.FAILED
        record.exit_code = 1
        node.values = replace(node.readable_values, declared={}, exit_code=1)
        record.message = failure_message(error)
        node.unblocks_dependents = node.step.continue_on.failure
    except asyncio.CancelledError:
        record.phase = Phase.ABORTED
        record.message = ""
        raise
    finally:
        if record.reason == StepReason.BLOCKED:
            record.reason = ""
        record.finished_at = current_timestamp()
        record.message = _safe_message(run, record.message)
        run.record_step(node)


def _show_blocker(run: RunContext, node: Node, blocker: str) -> None:
    record = node.record
    message = _safe_message(run, f"waiting: {blocker}") if blocker else ""
    was_blocked = record.reason == StepReason.BLOCKED
    has_changed = message != record.message if blocker else was_blocked
    if record.phase is Phase.RUNNING and has_changed:
        record.reason = StepReason.BLOCKED if blocker else ""
        record.message = message
        run.record_step(node)


def step_scope(step: Step, scope: Scope) -> Scope:
    """Add the step's name and ID to a scope."""
    context = {"step.name": step.name}
    if step.id:
        context["step.id"] = step.id
    return extend_scope(scope, context, {"DAG_RUN_STEP_NAME": step.name})


def step_directory(run: RunContext, step: Step, scope: Scope, default: Directory) -> Directory:
    """Return a step's working directory, which is on another host for a step that runs there."""
    # The directory can read the step's own variables, which in turn can read it as `$PWD`. So the
    # variables are expanded here, and again once the directory is known.
    if step.working_dir and step.env:
        builder = EnvBuilder(replace(scope, warn=ignore_warning))
        for variable in step.env:
            builder.define(variable.name, variable.value)
        scope = replace(builder.scope, warn=scope.warn)
    if run.workflow.is_remote(step):
        return directories.choose_remote_directory(step.working_dir, scope)
    return directories.choose_step_directory(
        step.working_dir, default, scope, run.session.host.process_env
    )


async def _prepare_and_run(
    run: RunContext, node: Node, scope: Scope, default_directory: Directory
) -> None:
    step = node.step
    directory = step_directory(run, step, scope, default_directory)
    node.record.working_dir = run.session.masker.mask_text(str(directory.path))
    local_directory = default_directory if run.workflow.is_remote(step) else directory
    run.create_working_directory(local_directory, directories.STEP_DIRECTORY_MODE)
    evaluator = await _create_evaluator(run, step, scope, local_directory)

    if step.preconditions:
        unmet_precondition = await evaluator.check_preconditions(step.preconditions)
        if unmet_precondition:
            node.record.phase = Phase.SKIPPED
            node.record.message = unmet_precondition
            node.unblocks_dependents = step.continue_on.skipped
            return

    last_try = await _run_with_repeats(run, node, local_directory, evaluator)
    _store_result(run, node, last_try)


async def _create_evaluator(
    run: RunContext, step: Step, scope: Scope, directory: Directory
) -> Evaluator:
    """Return an evaluator with the step's own variables, shell and stop signal."""
    builder = EnvBuilder(scope)
    builder.assign("PWD", str(directory.path))
    # The evaluator holds the builder's scope, so each `eval` sees the variables before it.
    scope = builder.scope
    stop_signal = signal.Signals[step.signal_on_stop]
    grace_seconds = run.workflow.max_clean_up_time_sec
    options = ProcessOptions(
        directory.path, scope.env, discard, discard, stop_signal, grace_seconds
    )
    evaluator = Evaluator(scope, run.prepared.shell, options, run.session.host.process_env)

    container = run.workflow.container_of(step)
    container_env = container.env if container else []
    for variable in (*step.env, *container_env):
        if variable.eval:
            builder.assign(variable.name, await evaluator.evaluate(variable.eval))
        else:
            builder.define(variable.name, variable.value)

    if step.run and step.inputs:
        step_shell = shell.Run.resolve(step.inputs, scope).select_shell(evaluator.shell)
        return replace(evaluator, shell=step_shell)
    return evaluator


async def _run_with_repeats(
    run: RunContext, node: Node, directory: Directory, evaluator: Evaluator
) -> StepTry:
    """Run a step as often as its `repeat_policy` says, and return the last try."""
    policy = node.step.repeat_policy
    if not policy or policy.mode == "never":
        return await _run_with_retries(run, node, directory, evaluator)
    repeats = 0
    while True:
        step_try = await _finish_despite_stop(
            run, _run_with_retries(run, node, directory, evaluator, repeats)
        )
        if not await _should_repeat(policy, step_try, evaluator, repeats + 1):
            return step_try
        await asyncio.sleep(_backoff_seconds(policy, evaluator.scope, repeats))
        repeats += 1
        # Each repeat sees the `output` variable of the one before.
        evaluator = replace(evaluator, scope=evaluator.scope.with_env(step_try.values.variables))


async def _finish_despite_stop(run: RunContext, repeat: Coroutine[Any, Any, StepTry]) -> StepTry:
    """Run one repeat. As in Dagu, a stop gives it `max_clean_up_time_sec` to end by itself."""
    task = asyncio.create_task(repeat)
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        if run.session.is_stop_requested:
            await asyncio.wait([task], timeout=run.workflow.max_clean_up_time_sec)
        raise
    finally:
        if task.cancel():
            await asyncio.gather(task, return_exceptions=True)


async def _should_repeat(
    policy: RepeatPolicy, last_try: StepTry, evaluator: Evaluator, times_run: int
) -> bool:
    limit = _expand_number(policy.limit, evaluator.scope, "repeat_policy.limit")
    if 0 < limit <= times_run:
        return False
    condition = policy.as_condition
    if condition:
        scope = last_try.scope.with_env(last_try.values.variables)
        options = replace(evaluator.options, env=scope.env)
        is_met = await replace(evaluator, scope=scope, options=options).is_met(condition)
    elif policy.exit_code:
        is_met = last_try.values.exit_code in policy.exit_code
    else:
        is_met = last_try.failure is None
    return is_met if policy.mode == "while" else not is_met


async def _run_with_retries(
    run: RunContext, node: Node, directory: Directory, evaluator: Evaluator, repeats: int = 0
) -> StepTry:
    """Try a step until it succeeds or its `retry_policy` gives up, and return the last try."""
    policy = node.step.retry_policy
    limit = _expand_number(policy.limit, evaluator.scope, "retry_policy.limit") if policy else 0
    # As in Dagu, all the repeats of a step share its retries.
    retries = node.record.tries - repeats
    restarts = 0
    while True:
        node.record.tries += 1
        step_try = StepTry(run, node, directory, evaluator)
        # Set at once, so that a handler finds the logs of a step that was stopped.
        node.values = step_try.values
        await step_try.execute()
        if restarts < step_try.allowed_restarts:
            restarts += 1
            message = f"restart {restarts} of {step_try.allowed_restarts}, after {step_try.failure}"
            node.record.message = _safe_message(run, message)
            run.record_step(node)
            continue
        if step_try.failure is None or not policy or retries >= limit:
            return step_try
        is_retryable = not policy.exit_code or step_try.values.exit_code in policy.exit_code
        if not is_retryable:
            return step_try

        seconds = _backoff_seconds(policy, evaluator.scope, retries)
        retries += 1
        message = f"retry {retries} of {limit:g} in {seconds:g} s, after {step_try.failure}"
        node.record.message = _safe_message(run, message)
        run.record_step(node)
        await asyncio.sleep(seconds)


def _backoff_seconds(policy: RetryPolicy | RepeatPolicy, scope: Scope, earlier_waits: int) -> float:
    interval = _expand_number(policy.interval_sec, scope, "interval_sec")
    max_interval = _expand_number(policy.max_interval_sec, scope, "max_interval_sec")
    return backoff_delay(interval, policy.backoff, max_interval, earlier_waits)


def _expand_number(text: str, scope: Scope, field: str) -> float:
    """Expand a field that must then be a plain number, with no sign or exponent."""
    value = expand(text, scope).strip()
    is_number = value.isascii() and value.replace(".", "", 1).isdigit()
    if not is_number:
        raise KubedagError(f'{field} must be a number, and is "{value}".')
    return float(value)


def _store_result(run: RunContext, node: Node, last_try: StepTry) -> None:
    """Apply `continue_on` to the last try, and put the step's phase and values in the node."""
    record = node.record
    continue_on = node.step.continue_on
    values = last_try.values
    has_failed = last_try.failure is not None
    is_excused = (
        continue_on.failure
        or values.exit_code in continue_on.exit_code
        or last_try.continue_on_output.has_matched
    )
    is_marked_as_success = is_excused and continue_on.mark_success

    if has_failed and not is_marked_as_success:
        record.phase = Phase.FAILED
        # What it printed stays readable. Its `${steps.id.outputs.name}` are for a success only.
        values = replace(values, declared={}, routed=None)
    elif last_try.succeeded_partially:
        record.phase = Phase.PARTIALLY_SUCCEEDED
    else:
        record.phase = Phase.SUCCEEDED
    record.exit_code = values.exit_code
    record.message = last_try.failure or ""
    record.reason = last_try.reason
    node.unblocks_dependents = not has_failed or is_excused
    node.values = values

    stored_values = _values_to_store(values)
    record.values = run.session.masker.mask_value(stored_values)
    record.redacted = record.values != stored_values
    if record.redacted:
        restorable = to_storable(stored_values, run.session.masker)
        record.restorable_values = {} if restorable is MISSING else restorable


def _values_to_store(values: StepValues) -> dict[str, Any]:
    stored = {}
    for name in _STORED_VALUES:
        value = getattr(values, name)
        if value not in (None, {}):
            stored[name] = value
    return stored


def _safe_message(run: RunContext, message: str) -> str:
    """Mask a message and then shorten it, so that no part of a secret is left."""
    return run.session.masker.mask_text(message)[:_MAX_STEP_MESSAGE_CHARS]
