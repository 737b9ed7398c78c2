"""Finds a sub-DAG by name, and refuses calls that would never end."""

from dataclasses import dataclass

from kubedag_runner.engine.session import Session, Target
from kubedag_runner.errors import KubedagError
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.workflow.problems import suggest

MAX_DEPTH = 32
MAX_SUB_RUNS = 100_000


@dataclass(frozen=True, slots=True)
class Call:
    target: Target
    arguments: Arguments


async def find(session: Session, name: str, caller: Target) -> Target | None:
    definition = caller.definition
    if name in definition.documents:
        return Target(definition, name)
    if name in (definition.main.name, definition.name):
        return Target(definition)
    found = await session.host.find(name, definition)
    return Target(found) if found else None


async def require(session: Session, name: str, caller: Target) -> Target:
    if target := await find(session, name, caller):
        return target
    raise KubedagError(
        f'No DAG is named "{name}", in this file or in the namespace "{session.plan.namespace}".'
        + suggest(name, caller.definition.documents)
    )


def admit(session: Session, callers: list[Call], call: Call) -> None:
    """A DAG may call itself, but not with the very parameters that it was called with."""
    chain = [each.target.name for each in (*callers, call)]
    if call in callers:
        raise KubedagError(f"The sub-DAG calls form a cycle: {' -> '.join(chain)}.")
    if len(callers) > MAX_DEPTH:
        shown = " -> ".join([*chain[:4], "...", *chain[-2:]])
        raise KubedagError(f"Sub-DAGs nest deeper than the limit of {MAX_DEPTH}: {shown}.")
    session.sub_runs += 1
    if session.sub_runs > MAX_SUB_RUNS:
        raise KubedagError(f"The run has started its limit of {MAX_SUB_RUNS:,} sub-DAG runs.")


def needs_own_pod(session: Session, target: Target, selector: dict[str, str]) -> bool:
    """Whether a sub-DAG asks for anything that this pod was not made with."""
    plan, wanted = session.plan, target.workflow
    return not (
        wanted.runner.items() <= plan.workflow.runner.items()
        and (wanted.worker_selector | selector).items()
        <= (plan.workflow.worker_selector | plan.worker_selector).items()
    )
