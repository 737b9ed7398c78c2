"""Decides about a call to a sub-DAG: which DAG it means, whether it may run, and where."""

from typing import NamedTuple

from kubedag_runner.engine.session import RunTarget, Session
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.sub_dag_names import describe_missing_file
from kubedag_runner.names import is_in_subfolder
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.workflow.problems import did_you_mean

MAX_DEPTH = 32
MAX_SUB_RUNS = 100_000


class Call(NamedTuple):
    """A DAG with its arguments. Two equal calls in one chain are a cycle."""

    target: RunTarget
    arguments: Arguments


async def find_target(session: Session, name: str, caller: RunTarget) -> RunTarget | None:
    """Look for a DAG in the caller's own file first, and then in the namespace."""
    definition = caller.definition
    if name in definition.documents:
        return RunTarget(definition, name)
    if name in (definition.main.name, definition.name):
        return RunTarget(definition)
    other_definition = await session.host.find_dag(name, definition)
    return RunTarget(other_definition) if other_definition else None


async def require_target(session: Session, name: str, caller: RunTarget) -> RunTarget:
    """Find a DAG as `find_target` does, and fail if there is none."""
    target = await find_target(session, name, caller)
    if target:
        return target
    if is_in_subfolder(name):
        raise KubedagError(describe_missing_file(name))
    raise KubedagError(
        f'No DAG is named "{name}", in this file or in the namespace "{session.plan.namespace}".'
        + did_you_mean(name, caller.definition.documents)
    )


def admit_call(session: Session, callers: list[Call], call: Call) -> None:
    """Count a call against the run's limits, and refuse one that would never end.

    A DAG may call itself, but not with the same parameters that it was called with.
    """
    chain = [link.target.name for link in (*callers, call)]
    if call in callers:
        raise KubedagError(f"The sub-DAG calls form a cycle: {' -> '.join(chain)}.")
    if len(callers) > MAX_DEPTH:
        shortened = " -> ".join([*chain[:4], "...", *chain[-2:]])
        raise KubedagError(f"Sub-DAGs nest deeper than the limit of {MAX_DEPTH}: {shortened}.")
    session.sub_run_count += 1
    if session.sub_run_count > MAX_SUB_RUNS:
        raise KubedagError(f"The run has started its limit of {MAX_SUB_RUNS:,} sub-DAG runs.")


def needs_own_pod(session: Session, target: RunTarget, step_selector: dict[str, str]) -> bool:
    """Return whether a sub-DAG asks for a runner setting or a selector that this pod lacks."""
    plan = session.plan
    pod_selector = plan.workflow.worker_selector | plan.worker_selector
    required_selector = target.workflow.worker_selector | step_selector
    pod_settings = dict(target.workflow.runner)
    # It says nothing about the pod.
    pod_settings.pop("maxFinishedRuns", None)
    has_runner_settings = pod_settings.items() <= plan.workflow.runner.items()
    has_selector = required_selector.items() <= pod_selector.items()
    return not (has_runner_settings and has_selector)
