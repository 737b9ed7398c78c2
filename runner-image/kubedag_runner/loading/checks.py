"""Checks one document, and reports everything that is wrong with it at once."""

from collections.abc import Iterator, Set
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.custom import CustomActions, Shared, unknown_action
from kubedag_runner.steps import ACTIONS, step_type
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.packages import Reference, is_package
from kubedag_runner.workflow.problems import FieldPath, Problem, describe, explain
from kubedag_runner.workflow.translation import Translation


@dataclass(frozen=True, slots=True)
class Checked:
    workflow: Workflow | None
    problems: list[Problem]
    translation: Translation


def check(
    raw: Any, documents: Set[str], shared: Shared, *, sorted_keys: bool, is_base: bool = False
) -> Checked:
    customs = CustomActions(raw.get("actions") if isinstance(raw, dict) else None, shared)
    translation = Translation(documents, sorted_keys, customs.expand)
    if not isinstance(raw, dict):
        problem = Problem((), f"a workflow is a mapping with `steps`, not {describe(raw)}.")
        return Checked(None, [problem], translation)
    data = translation.dag(raw)
    problems = [*customs.problems(), *translation.problems, *_action_problems(data)]
    if is_base and data.pop("steps", None) is not None:
        problems = [Problem(("steps",), "a base config holds settings, not steps.")]
    elif not is_base and "steps" not in data:
        problems.append(Problem(("steps",), "a workflow needs at least one step."))
    workflow = None
    try:
        workflow = Workflow.model_validate(data)
        workflow.const_values()
    except ValidationError as error:
        problems += explain(error, Workflow)
    except KubedagError as error:
        problems.append(Problem((), str(error)))
    placed = [Problem(translation.origin(problem.path), problem.message) for problem in problems]
    return Checked(None if problems else workflow, placed, translation)


def _action_problems(dag: dict[str, Any]) -> Iterator[Problem]:
    if isinstance(defaults := dag.get("kubernetes"), dict):
        found = step_type("k8s.run").check(defaults)
        yield from (Problem(("kubernetes", *each.path[1:]), each.message) for each in found)
    for path, step in _steps(dag):
        action, inputs = step.get("action"), step.get("with", {})
        if is_package(action):
            try:
                Reference.parse(str(action))
            except ValueError as error:
                yield Problem((*path, "action"), f"{error}.")
        elif isinstance(action, str) and action not in ACTIONS:
            yield Problem((*path, "action"), unknown_action(action, ACTIONS))
        elif isinstance(inputs, dict) and isinstance(action, str | None) and (action or inputs):
            yield from (each.under(*path) for each in step_type(action or "run").check(inputs))
        if isinstance(schema := step.get("output_schema"), dict):
            from kubedag_runner.workflow.schemas import schema_error

            if flaw := schema_error(schema):
                yield Problem((*path, "output_schema"), flaw)


def _steps(dag: dict[str, Any]) -> Iterator[tuple[FieldPath, dict[str, Any]]]:
    handlers = dag.get("handler_on")
    pending: list[tuple[FieldPath, dict[str, Any]]] = [
        (("steps", index), step) for index, step in enumerate(dag.get("steps", []))
    ]
    if isinstance(handlers, dict):
        pending += [(("handler_on", event), step) for event, step in handlers.items()]
    for path, step in pending:
        yield path, step
        if isinstance(loop := step.get("foreach"), dict):
            body = enumerate(loop.get("steps", []))
            pending += [((*path, "foreach", "steps", index), inner) for index, inner in body]
