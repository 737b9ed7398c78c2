"""A step from start to end: its variables, its preconditions, and its tries and repeats."""

import asyncio
import signal
from dataclasses import replace
from itertools import count

from kubedag_runner.engine.attempt import Attempt
from kubedag_runner.engine.conditions import Evaluator
from kubedag_runner.engine.graph import Node
from kubedag_runner.engine.run_context import RunContext, with_context
from kubedag_runner.errors import KubedagError, explain_os_error
from kubedag_runner.records.record import Phase, now
from kubedag_runner.steps.shell import Run
from kubedag_runner.system.processes import ProcessOptions, discard
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope, StepValues
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.directories import Directory
from kubedag_runner.workflow.policies import RepeatPolicy, RetryPolicy, delay
from kubedag_runner.workflow.step import Step

_KEPT_VALUES = ("variables", "output", "declared", "published", "routed")
_LONGEST_MESSAGE = 1000


def step_scope(step: Step, scope: Scope) -> Scope:
    context = {"step.name": step.name} | ({"step.id": step.id} if step.id else {})
    return with_context(scope, context, {"DAG_RUN_STEP_NAME": step.name})


def directory_of(step: Step, scope: Scope, stage: RunContext, around: Directory) -> Directory:
    """A step's directory can read the step's own variables, which can read its directory."""
    for variable in step.env if step.working_dir else ():
        scope = scope.with_env({variable.name: expand(variable.value, scope)})
    if stage.workflow.is_remote(step):
        return directories.on_host(step.working_dir, scope)
    return directories.for_step(step.working_dir, around, scope, stage.session.host.process_env)


async def execute(stage: RunContext, node: Node, scope: Scope, around: Directory) -> None:
    """Leaves the result in the node. `around` is the directory of a step that sets none."""
    record = node.record
    record.phase, record.started_at = Phase.RUNNING, now()
    stage.changed(node)
    try:
        await _execute(stage, node, step_scope(node.step, scope), around)
    except (KubedagError, OSError) as error:
        record.phase, record.exit_code = Phase.FAILED, 1
        record.message = explain_os_error(error) if isinstance(error, OSError) else str(error)
        node.lets_others_run = node.step.continue_on.failure
    except asyncio.CancelledError:
        record.phase, record.message = Phase.ABORTED, ""
        raise
    finally:
        record.finished_at = now()
        record.message = stage.session.masker.text(record.message)[:_LONGEST_MESSAGE]
        stage.changed(node)


async def _execute(stage: RunContext, node: Node, scope: Scope, around: Directory) -> None:
    step, record = node.step, node.record
    directory = directory_of(step, scope, stage, around)
    record.working_dir = stage.session.masker.text(str(directory.path))
    if stage.workflow.is_remote(step):
        directory = around
    stage.make_directory(directory, directories.STEP_MODE)
    evaluator = await _evaluator(stage, step, scope, directory)
    if step.preconditions and (unmet := await evaluator.first_unmet(step.preconditions)):
        record.phase, record.message = Phase.SKIPPED, unmet
        node.lets_others_run = step.continue_on.skipped
        return
    for repeats in count():
        attempt = await _with_retries(stage, node, directory, evaluator)
        policy = step.repeat_policy
        if not policy or not await _repeats(policy, attempt, evaluator, repeats + 1):
            break
        await asyncio.sleep(_pause(policy, evaluator.scope, repeats))
        evaluator = replace(evaluator, scope=evaluator.scope.with_env(attempt.values.variables))
    _settle(stage, node, attempt)


async def _evaluator(
    stage: RunContext, step: Step, scope: Scope, directory: Directory
) -> Evaluator:
    env = {**scope.env, "PWD": str(directory.path)}
    scope = replace(scope, env=env)
    stop_signal = signal.Signals[step.signal_on_stop]
    grace = stage.workflow.max_clean_up_time_sec
    launch = ProcessOptions(directory.path, env, discard, discard, stop_signal, grace)
    evaluator = Evaluator(scope, stage.prepared.shell, launch, stage.session.host.process_env)
    container = stage.workflow.container_of(step)
    for each in (*step.env, *(container.env if container else ())):
        env[each.name] = (
            await evaluator.evaluate(each.eval) if each.eval else expand(each.value, scope)
        )
    if step.run and step.inputs:
        return replace(evaluator, shell=Run.resolve(step.inputs, scope).select(evaluator.shell))
    return evaluator


async def _with_retries(
    stage: RunContext, node: Node, directory: Directory, evaluator: Evaluator
) -> Attempt:
    policy, retries = node.step.retry_policy, 0
    limit = _number(policy.limit, evaluator.scope, "retry_policy.limit") if policy else 0
    while True:
        node.record.tries += 1
        attempt = Attempt(stage, node, directory, evaluator)
        await attempt.run()
        if not policy or attempt.failure is None or retries >= limit:
            return attempt
        if policy.exit_code and attempt.values.exit_code not in policy.exit_code:
            return attempt
        pause = _pause(policy, evaluator.scope, retries)
        retries += 1
        message = f"retry {retries} of {limit:g} in {pause:g} s, after {attempt.failure}"
        node.record.message = stage.session.masker.text(message)[:_LONGEST_MESSAGE]
        stage.changed(node)
        await asyncio.sleep(pause)


async def _repeats(policy: RepeatPolicy, attempt: Attempt, evaluator: Evaluator, done: int) -> bool:
    limit = _number(policy.limit, evaluator.scope, "repeat_policy.limit")
    if policy.repeat == "never" or 0 < limit <= done:
        return False
    if check := policy.check:
        scope = attempt.scope.with_env(attempt.values.variables)
        launch = replace(evaluator.launch, env=scope.env)
        holds = await replace(evaluator, scope=scope, launch=launch).holds(check)
    elif policy.exit_code:
        holds = attempt.values.exit_code in policy.exit_code
    else:
        holds = attempt.failure is None
    return holds == (policy.repeat == "while")


def _pause(policy: RetryPolicy | RepeatPolicy, scope: Scope, earlier_waits: int) -> float:
    interval = _number(policy.interval_sec, scope, "interval_sec")
    longest = _number(policy.max_interval_sec, scope, "max_interval_sec")
    return delay(interval, policy.backoff, longest, earlier_waits)


def _number(text: str, scope: Scope, field: str) -> float:
    value = expand(text, scope).strip()
    if not (value.isascii() and value.replace(".", "", 1).isdigit()):
        raise KubedagError(f'{field} must be a number, and is "{value}".')
    return float(value)


def _settle(stage: RunContext, node: Node, attempt: Attempt) -> None:
    record, rule, values = node.record, node.step.continue_on, attempt.values
    record.exit_code, record.message = values.exit_code, attempt.failure or ""
    record.phase = Phase.PARTIALLY_SUCCEEDED if attempt.is_partial else Phase.SUCCEEDED
    excused = rule.failure or values.exit_code in rule.exit_code or attempt.watch.found
    node.lets_others_run = attempt.failure is None or excused
    if attempt.failure is not None and not (excused and rule.mark_success):
        record.phase = Phase.FAILED
        values = StepValues(stdout=values.stdout, stderr=values.stderr, exit_code=values.exit_code)
    node.values = values
    kept = {
        name: value for name in _KEPT_VALUES if (value := getattr(values, name)) not in (None, {})
    }
    record.values = stage.session.masker.value(kept)
    record.redacted = record.values != kept
