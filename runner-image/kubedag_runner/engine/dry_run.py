"""Lists the steps of a run with the directory that each would run in, and runs nothing."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, replace

from kubedag_runner.engine import calls
from kubedag_runner.engine.request import CALLERS_DIRECTORY
from kubedag_runner.engine.run import Run
from kubedag_runner.engine.step import step_directory, step_scope
from kubedag_runner.errors import KubedagError
from kubedag_runner.steps import subdag
from kubedag_runner.workflow.directories import Directory
from kubedag_runner.workflow.step import Step


@dataclass(frozen=True, slots=True)
class PlannedStep:
    """One line of a dry run."""

    depth: int
    """How many sub-DAGs and `foreach` loops the step is inside."""
    step: Step
    directory: Directory
    note: str = ""
    """Why the steps of its sub-DAG are not listed."""


async def plan_steps(run: Run, depth: int = 0) -> AsyncIterator[PlannedStep]:
    """Yield a run's steps and handlers, each followed by the steps of its loop or its sub-DAG."""
    run.prepared = await run.setup(is_dry_run=True).prepare()
    handlers = [handler for _, handler in run.workflow.handler_on if handler]
    for step in (*run.workflow.steps, *handlers):
        for planned in await _plan_step(run, step, run.prepared.directory, depth):
            yield planned


async def _plan_step(
    run: Run, step: Step, default_directory: Directory, depth: int
) -> list[PlannedStep]:
    scope = step_scope(step, run.prepared.scope)
    directory = step_directory(run, step, scope, default_directory)
    nested: list[PlannedStep] = []
    note = ""
    if step.foreach:
        for body_step in step.foreach.steps:
            nested += await _plan_step(run, body_step, directory, depth + 1)
    elif step.action == "dag.run":
        try:
            nested = await _plan_sub_dag(run, step, directory, depth + 1)
        except KubedagError as error:
            note = str(error)
    return [PlannedStep(depth, step, directory, note), *nested]


async def _plan_sub_dag(
    run: Run, step: Step, directory: Directory, depth: int
) -> list[PlannedStep]:
    scope = run.prepared.scope
    sub_run = subdag.Call.resolve(step.inputs, scope).sub_run_for_item(scope, None)
    target = await calls.require_target(run.session, sub_run.dag, run.request.target)
    callers = run.request.call_chain
    if any(caller.target == target for caller in callers):
        raise KubedagError(f'Calls "{target.name}" again.')
    request = replace(
        run.request,
        target=target,
        arguments=sub_run.arguments,
        inherited_directory=Directory(directory.path, CALLERS_DIRECTORY),
        callers=callers,
    )
    return [planned async for planned in plan_steps(Run(run.session, request), depth)]
