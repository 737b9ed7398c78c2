"""Runs steps as their dependencies allow, and decides which are skipped.

The work done for each step does not grow with the size of the graph.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from kubedag_runner.records.record import Phase, StepRecord
from kubedag_runner.values.scope import Scope, StepValues
from kubedag_runner.workflow.graph import read_routes
from kubedag_runner.workflow.step import Step

_MAX_STEPS_IN_MESSAGE = 5


@dataclass(slots=True, eq=False)
class Node:
    """A step in a running graph, with its record and its edges."""

    step: Step
    record: StepRecord
    values: StepValues | None = None
    """What the step left for later steps, once it has finished."""
    unblocks_dependents: bool = False
    """Whether the steps that depend on it may run: it succeeded, or `continue_on` allows it."""
    is_bypassed: bool = False
    """Whether it lies on a route that a router did not take."""
    dependencies: list["Node"] = field(default_factory=list)
    dependents: list["Node"] = field(default_factory=list)
    inherited_variables: Mapping[str, str] = field(default_factory=dict)
    """The `output` variables of its ancestors."""

    @property
    def fails_run(self) -> bool:
        """Whether the step failed, and `continue_on` does not excuse that."""
        return self.record.phase is Phase.FAILED and not self.unblocks_dependents

    @property
    def readable_values(self) -> StepValues:
        """What references to the step read. One that never ran has only an exit code."""
        return self.values or StepValues(exit_code=self.record.exit_code)

    def ancestors(self) -> Iterator["Node"]:
        """Yield every step that this one depends on, directly or not, nearest first."""
        queue = list(self.dependencies)
        seen = set(self.dependencies)
        for node in queue:
            yield node
            queue += [dependency for dependency in node.dependencies if dependency not in seen]
            seen.update(node.dependencies)


StepExecutor = Callable[[Node, Scope], Awaitable[None]]


class Graph:
    """The steps of a DAG, or of one `foreach` item, linked by their dependencies."""

    def __init__(self, nodes: list[Node], scope: Scope, on_change: Callable[[Node], None]) -> None:
        self._nodes = nodes
        self._scope = scope
        self._on_change = on_change
        self._nodes_by_id = {node.step.id: node for node in nodes if node.step.id}
        self._has_output_variables = any(node.step.output.variable for node in nodes)

        nodes_by_name = {node.step.name: node for node in nodes}
        for node in nodes:
            node.dependencies = [nodes_by_name[name] for name in node.step.depends]
            for dependency in node.dependencies:
                dependency.dependents.append(node)

    async def run(self, execute: StepExecutor, max_active: int) -> None:
        """Execute or skip each step once its dependencies have ended. 0 is no limit."""
        unfinished_dependencies = {node: len(node.dependencies) for node in self._nodes}
        ready = deque(node for node in self._nodes if not node.dependencies)
        active = 0
        graph_task = asyncio.current_task()
        assert graph_task is not None

        def start_ready_steps() -> None:
            nonlocal active
            while ready and not graph_task.cancelling():
                if max_active and active >= max_active:
                    return
                node = ready.popleft()
                if self._skip_if_blocked(node):
                    release_dependents(node)
                else:
                    active += 1
                    step_tasks.create_task(run_step(node))

        async def run_step(node: Node) -> None:
            nonlocal active
            await execute(node, self._scope_for(node))
            active -= 1
            release_dependents(node)
            start_ready_steps()

        def release_dependents(node: Node) -> None:
            for dependent in node.dependents:
                unfinished_dependencies[dependent] -= 1
                if unfinished_dependencies[dependent] == 0:
                    ready.append(dependent)

        try:
            async with asyncio.TaskGroup() as step_tasks:
                start_ready_steps()
        finally:
            self._skip_pending_steps()

    def _skip_pending_steps(self) -> None:
        for node in self._nodes:
            if node.record.phase is Phase.PENDING:
                node.record.phase = Phase.SKIPPED
                node.record.message = "the run was stopped"

    def _skip_if_blocked(self, node: Node) -> bool:
        """Skip a step that a dependency or a router keeps from running. Return whether it did.

        A branch that a router did not choose is skipped as far as the step that joins it to
        another branch. That is why a bypassed dependency does not block.
        """
        on_route = [dependency for dependency in node.dependencies if not dependency.is_bypassed]
        blockers = [dependency for dependency in on_route if not dependency.unblocks_dependents]
        if blockers:
            self._skip_behind(node, blockers[0])
            return True

        follows_only_bypassed_steps = bool(node.dependencies) and not on_route
        if follows_only_bypassed_steps or _is_rejected_by_routers(node):
            node.unblocks_dependents = node.step.continue_on.skipped
            node.is_bypassed = not node.unblocks_dependents
            self._mark_skipped(node, "a router chose another route")
            return True
        return False

    def _skip_behind(self, node: Node, blocker: Node) -> None:
        """Skip a step because `blocker`, one of its dependencies, failed or was skipped."""
        if blocker.record.phase is not Phase.SKIPPED:
            self._mark_skipped(node, f'"{blocker.step.name}" failed')
            return
        if node.step.continue_on.skipped:
            # This excuses a skip that a precondition caused, and not one that a failure caused.
            follows_failure = any(ancestor.fails_run for ancestor in blocker.ancestors())
            node.unblocks_dependents = not follows_failure
        self._mark_skipped(node, f'"{blocker.step.name}" did not run')

    def _mark_skipped(self, node: Node, message: str) -> None:
        node.record.phase = Phase.SKIPPED
        node.record.message = message
        node.inherited_variables = self._inherited_variables(node)
        self._on_change(node)

    def _inherited_variables(self, node: Node) -> Mapping[str, str]:
        """Collect the ancestors' `output` variables. The farther step wins a clash, as in Dagu."""
        if not self._has_output_variables:
            return {}
        if len(node.dependencies) != 1:
            return _output_variables(node.ancestors())
        # In a chain, the dependency has already collected those of all the other ancestors.
        [dependency] = node.dependencies
        if dependency.values and dependency.values.variables:
            return {**dependency.values.variables, **dependency.inherited_variables}
        return dependency.inherited_variables

    def _scope_for(self, node: Node) -> Scope:
        """Return a step's scope, which sees the outputs of its ancestors and of no other step."""

        def find_values(step_id: str) -> StepValues | None:
            producer = self._nodes_by_id.get(step_id)
            if producer is None:
                return self._scope.step(step_id)
            return producer.readable_values if producer in node.ancestors() else None

        node.inherited_variables = self._inherited_variables(node)
        return replace(self._scope.with_env(node.inherited_variables), step=find_values)

    def final_scope(self) -> Scope:
        """Return the scope for what comes after the graph, which sees the outputs of every step."""

        def find_values(step_id: str) -> StepValues | None:
            node = self._nodes_by_id.get(step_id)
            return node.readable_values if node else self._scope.step(step_id)

        return replace(self._scope.with_env(self.output_variables()), step=find_values)

    def handler_scope(self) -> Scope:
        """Return the final scope without `${steps.id.outputs.name}`, which Dagu keeps for steps."""
        scope = self.final_scope()

        def find_values(step_id: str) -> StepValues | None:
            values = scope.step(step_id)
            if not values:
                return None
            return replace(values, declared={}, published=values.declared | values.published)

        return replace(scope, step=find_values)

    def output_variables(self) -> dict[str, str]:
        """Return the `output` variables of all the steps that have finished."""
        return _output_variables(self._nodes)

    def find_failed_step(self) -> StepRecord | None:
        """Return the first step whose failure fails the graph."""
        # `continue_on` makes a run a partial success only if some step did succeed.
        has_success = any(node.record.phase.is_success for node in self._nodes)
        for node in self._nodes:
            if node.fails_run or (node.record.phase is Phase.FAILED and not has_success):
                return node.record
        return None

    def result(self) -> tuple[Phase, str]:
        """Return the phase and the message that sum up the steps, once they have ended."""
        failed = self.find_failed_step()
        if failed:
            return Phase.FAILED, f'step "{failed.name}" failed: {failed.message}'
        degraded_steps = [
            node.record.name
            for node in self._nodes
            if node.record.phase in (Phase.FAILED, Phase.PARTIALLY_SUCCEEDED)
        ]
        if degraded_steps:
            names = ", ".join(degraded_steps[:_MAX_STEPS_IN_MESSAGE])
            return Phase.PARTIALLY_SUCCEEDED, f"not all went well in {names}"
        return Phase.SUCCEEDED, ""


def _output_variables(nodes: Iterable[Node]) -> dict[str, str]:
    variables: dict[str, str] = {}
    for node in nodes:
        if node.values:
            variables |= node.values.variables
    return variables


def _is_rejected_by_routers(node: Node) -> bool:
    """Return whether some router lists the step as a target, and none of those chose it."""
    names = {node.step.name, node.step.id}
    is_target = False
    for router in node.dependencies:
        if router.step.action != "router.route":
            continue
        routes = read_routes({"routes": router.step.inputs["routes"]})
        if not any(names.intersection(targets) for targets in routes.values()):
            continue
        is_target = True
        chosen = router.values.routed if router.values else None
        if chosen and names.intersection(chosen):
            return False
    return is_target
