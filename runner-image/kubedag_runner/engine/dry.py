"""Works out where each step would run, and runs nothing."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, replace

from kubedag_runner.engine import calls
from kubedag_runner.engine.request import CALLERS_DIRECTORY
from kubedag_runner.engine.run import Run
from kubedag_runner.engine.step import directory_of, step_scope
from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.subdag import Call
from kubedag_runner.workflow.directories import Directory
from kubedag_runner.workflow.step import Step


@dataclass(frozen=True, slots=True)
class Planned:
    depth: int
    step: Step
    directory: Directory
    note: str = ""


async def plan_steps(run: Run, depth: int = 0) -> AsyncIterator[Planned]:
    run.prepared = await run.setup(is_dry=True).prepare()
    handlers = [step for _, step in run.workflow.handler_on if step]
    async for planned in _steps(
        run, [*run.workflow.steps, *handlers], run.prepared.directory, depth
    ):
        yield planned


async def _steps(
    run: Run, steps: list[Step], around: Directory, depth: int
) -> AsyncIterator[Planned]:
    for step in steps:
        scope = step_scope(step, run.prepared.scope)
        directory = directory_of(step, scope, run, around)
        inner: list[Planned] = []
        note = ""
        if step.foreach:
            inner = [each async for each in _steps(run, step.foreach.steps, directory, depth + 1)]
        elif step.action == "dag.run":
            try:
                inner = await _sub_dag(run, step, directory, depth + 1)
            except KubedagError as error:
                note = str(error)
        for planned in (Planned(depth, step, directory, note), *inner):
            yield planned


async def _sub_dag(run: Run, step: Step, directory: Directory, depth: int) -> list[Planned]:
    call = Call.resolve(step.inputs, run.prepared.scope).request(run.prepared.scope, None)
    target = await calls.require(run.session, call.dag, run.request.target)
    callers = (*run.request.callers, run.request)
    if target in [caller.target for caller in callers]:
        raise KubedagError(f'Calls "{target.name}" again.')
    inherited = Directory(directory.path, CALLERS_DIRECTORY)
    request = replace(
        run.request, target=target, arguments=call.arguments, inherited=inherited, callers=callers
    )
    return [planned async for planned in plan_steps(Run(run.session, request), depth)]
