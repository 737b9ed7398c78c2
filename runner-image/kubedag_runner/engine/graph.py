"""Runs steps as their dependencies allow. The work for each step does not grow with the graph."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from kubedag_runner.records.record import Phase, StepRecord
from kubedag_runner.values.scope import Scope, StepValues
from kubedag_runner.workflow.graph import routes_of
from kubedag_runner.workflow.step import Step


@dataclass(slots=True, eq=False)
class Node:
    step: Step
    record: StepRecord
    values: StepValues | None = None
    lets_others_run: bool = False
    is_bypassed: bool = False
    """Whether it lies on a route that was not taken."""
    before: list["Node"] = field(default_factory=list)
    after: list["Node"] = field(default_factory=list)
    inherited: Mapping[str, str] = field(default_factory=dict)
    """The `output` variables of the steps before it."""

    def ancestors(self) -> Iterator["Node"]:
        """Nearest first."""
        pending, seen = list(self.before), set(self.before)
        for node in pending:
            yield node
            pending += [earlier for earlier in node.before if earlier not in seen]
            seen.update(node.before)


def _is_passed_over(node: Node) -> bool:
    """Whether it is the target of routers, and none chose it."""
    names, verdicts = {node.step.name, node.step.id}, []
    for router in (earlier for earlier in node.before if earlier.step.action == "router.route"):
        routes = routes_of({"routes": router.step.inputs["routes"]})
        if any(names.intersection(targets) for targets in routes.values()):
            verdicts.append(names.intersection((router.values and router.values.routed) or ()))
    return bool(verdicts) and not any(verdicts)


class Graph:
    def __init__(self, nodes: list[Node], scope: Scope, changed: Callable[[Node], None]) -> None:
        self.nodes, self._scope, self._changed = nodes, scope, changed
        self._by_name = {node.step.name: node for node in nodes}
        self._by_id = {node.step.id: node for node in nodes if node.step.id}
        self._has_variables = any(node.step.output.variable for node in nodes)
        for node in nodes:
            node.before = [self._by_name[name] for name in node.step.depends]
            for earlier in node.before:
                earlier.after.append(node)

    async def run(self, execute: Callable[[Node, Scope], Awaitable[None]], at_once: int) -> None:
        waiting = {node: len(node.before) for node in self.nodes}
        ready = deque(node for node in self.nodes if not node.before)
        active = 0

        async def work(node: Node) -> None:
            nonlocal active
            await execute(node, self._scope_for(node))
            active -= 1
            release(node)
            advance()

        def release(node: Node) -> None:
            for later in node.after:
                waiting[later] -= 1
                if not waiting[later]:
                    ready.append(later)

        def advance() -> None:
            nonlocal active
            while ready and (not at_once or active < at_once) and not is_stopping():
                node = ready.popleft()
                if self._skip(node):
                    release(node)
                else:
                    active += 1
                    tasks.create_task(work(node))

        owner = asyncio.current_task()
        assert owner is not None
        is_stopping = owner.cancelling
        try:
            async with asyncio.TaskGroup() as tasks:
                advance()
        finally:
            for node in self.nodes:
                if node.record.phase is Phase.PENDING:
                    node.record.phase, node.record.message = Phase.SKIPPED, "the run was stopped"

    def _skip(self, node: Node) -> bool:
        """A branch that a router did not choose is skipped up to the step that joins it to
        another."""
        live = [earlier for earlier in node.before if not earlier.is_bypassed]
        blocker = next((earlier for earlier in live if not earlier.lets_others_run), None)
        if blocker:
            was_skipped = blocker.record.phase is Phase.SKIPPED
            message = f'"{blocker.step.name}" {"did not run" if was_skipped else "failed"}'
            node.lets_others_run = (
                was_skipped and node.step.continue_on.skipped and self._benign(blocker)
            )
        elif (node.before and not live) or _is_passed_over(node):
            message = "a router chose another route"
            node.lets_others_run = node.step.continue_on.skipped
            node.is_bypassed = not node.lets_others_run
        else:
            return False
        node.record.phase, node.record.message = Phase.SKIPPED, message
        node.inherited = self._inherited(node)
        self._changed(node)
        return True

    @staticmethod
    def _benign(skipped: Node) -> bool:
        """Whether a step was skipped by a precondition, and not because of a failure."""
        return not any(
            each.record.phase is Phase.FAILED and not each.lets_others_run
            for each in skipped.ancestors()
        )

    def _inherited(self, node: Node) -> Mapping[str, str]:
        """Where two steps set one variable the farther one wins, as in Dagu."""
        if not self._has_variables:
            return {}
        if len(node.before) == 1:
            [earlier] = node.before
            own = earlier.values.variables if earlier.values else None
            return {**own, **earlier.inherited} if own else earlier.inherited
        return {
            k: v
            for each in node.ancestors()
            if each.values
            for k, v in each.values.variables.items()
        }

    def _scope_for(self, node: Node) -> Scope:
        def find(step_id: str) -> StepValues | None:
            if (producer := self._by_id.get(step_id)) is None:
                return self._scope.step(step_id)
            return producer.values if producer in node.ancestors() else None

        node.inherited = self._inherited(node)
        return replace(self._scope.with_env(node.inherited), step=find)

    def final_scope(self) -> Scope:
        """For whatever comes after all the steps."""

        def find(step_id: str) -> StepValues | None:
            node = self._by_id.get(step_id)
            return node.values if node else self._scope.step(step_id)

        return replace(self._scope.with_env(self.variables()), step=find)

    def variables(self) -> dict[str, str]:
        return {
            k: v for node in self.nodes if node.values for k, v in node.values.variables.items()
        }

    def result(self) -> tuple[Phase, str]:
        for node in self.nodes:
            if node.record.phase is Phase.FAILED and not node.lets_others_run:
                return Phase.FAILED, f'step "{node.record.name}" failed: {node.record.message}'
        flawed = (Phase.FAILED, Phase.PARTIALLY_SUCCEEDED)
        if names := [node.record.name for node in self.nodes if node.record.phase in flawed]:
            return Phase.PARTIALLY_SUCCEEDED, f"not all went well in {', '.join(names[:5])}"
        return Phase.SUCCEEDED, ""
