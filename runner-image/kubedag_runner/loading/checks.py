"""Validates one document, and reports everything that is wrong with it at once."""

from collections.abc import Iterator, Set
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.custom import CustomActions, SharedActions, describe_unknown_action
from kubedag_runner.steps import ACTIONS, step_type
from kubedag_runner.workflow import unsupported
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.packages import PackageReference, is_package
from kubedag_runner.workflow.problems import FieldPath, Problem, describe_value, to_problems
from kubedag_runner.workflow.translation import Translator


@dataclass(frozen=True, slots=True)
class CheckedDocument:
    """Holds the result of validating one document."""

    workflow: Workflow | None
    """The model, or None if there are problems."""
    problems: list[Problem]
    translator: Translator


def check_document(
    raw: Any,
    document_names: Set[str],
    shared: SharedActions,
    *,
    sorted_keys: bool,
    is_base: bool = False,
) -> CheckedDocument:
    """Translate and validate a workflow or, with `is_base`, a base config.

    `sorted_keys` says that the data has been through Kubernetes. Each problem has the path at
    which the author wrote the field.
    """
    own_actions = raw.get("actions") if isinstance(raw, dict) else None
    custom_actions = CustomActions(own_actions, shared)
    translator = Translator(document_names, sorted_keys, custom_actions.expand)
    if not isinstance(raw, dict):
        problem = Problem((), f"a workflow is a mapping with `steps`, not {describe_value(raw)}.")
        return CheckedDocument(None, [problem], translator)

    data = translator.translate(raw)
    problems = [
        *custom_actions.check_definitions(),
        *translator.problems,
        *_check_kubernetes_defaults(data),
        *_check_steps(data),
    ]
    if is_base and "steps" in data:
        del data["steps"]
        problems = [Problem(("steps",), "a base config holds settings, not steps.")]
    elif not is_base and "steps" not in data:
        problems.append(Problem(("steps",), "a workflow needs at least one step."))

    workflow = None
    try:
        workflow = Workflow.model_validate(data)
        workflow.const_values()  # It raises if the consts grow too large.
    except ValidationError as error:
        problems += to_problems(error, Workflow)
    except KubedagError as error:
        problems.append(Problem((), str(error)))
    as_written = [
        Problem(translator.to_written_path(problem.path), problem.message) for problem in problems
    ]
    return CheckedDocument(None if problems else workflow, as_written, translator)


def _check_kubernetes_defaults(dag: dict[str, Any]) -> Iterator[Problem]:
    """Check `kubernetes` as if it were the `with` of a `k8s.run` step."""
    defaults = dag.get("kubernetes")
    if isinstance(defaults, dict):
        for problem in step_type("k8s.run").check(defaults):
            yield Problem(("kubernetes", *problem.path[1:]), problem.message)


def _check_steps(dag: dict[str, Any]) -> Iterator[Problem]:
    for path, step in _walk_steps(dag):
        for problem in (*_check_action(step), *_check_output_schema(step)):
            yield problem.nested_under(*path)


def _check_action(step: dict[str, Any]) -> Iterator[Problem]:
    """Check that a step's action exists, and that its step type accepts its `with`."""
    action = step.get("action")
    inputs = step.get("with", {})
    if not isinstance(action, str | None):
        return  # The model reports a wrong type, here and for `with`.
    if is_package(action):
        try:
            PackageReference.parse(str(action))
        except ValueError as error:
            yield Problem(("action",), f"{error}.")
    elif action is not None and action not in ACTIONS:
        yield Problem(("action",), describe_unknown_action(action, ACTIONS))
    elif isinstance(inputs, dict) and (action or inputs):
        yield from _check_inputs(action or "run", inputs)


def _check_inputs(action: str, inputs: dict[str, Any]) -> Iterator[Problem]:
    for problem in step_type(action).check(inputs):
        option = str(problem.path[1]) if len(problem.path) == 2 else ""
        refusal = _explain_dagu_option(action, option)
        yield Problem(problem.path, refusal) if refusal else problem


def _explain_dagu_option(action: str, option: str) -> str | None:
    """Return why the action does not take an option that Dagu knows, or None for any other."""
    if not option or _takes_option(action, option):
        return None
    family = action.partition(".")[0]
    if option in unsupported.ACTION_OPTIONS.get(family, ()):
        return unsupported.refusal_message(f'"{option}"')
    # Dagu has one set of options for a family, and ignores those that an action has no use for.
    siblings = [name for name in ACTIONS if name.startswith(f"{family}.")]
    users = [name for name in siblings if _takes_option(name, option)]
    if users:
        return f"is not supported by {action}, where it has no effect. It belongs to {users[0]}."
    return None


def _takes_option(action: str, option: str) -> bool:
    fields = step_type(action).model_fields
    return any(option == (field.alias or name) for name, field in fields.items())


def _check_output_schema(step: dict[str, Any]) -> Iterator[Problem]:
    schema = step.get("output_schema")
    if isinstance(schema, dict):
        from kubedag_runner.workflow.schemas import schema_error

        message = schema_error(schema)
        if message:
            yield Problem(("output_schema",), message)


def _walk_steps(dag: dict[str, Any]) -> Iterator[tuple[FieldPath, dict[str, Any]]]:
    """Yield every step with its path, including handlers and the steps inside `foreach`."""
    pending: list[tuple[FieldPath, dict[str, Any]]] = [
        (("steps", index), step) for index, step in enumerate(dag.get("steps", []))
    ]
    handlers = dag.get("handler_on")
    if isinstance(handlers, dict):
        pending += [(("handler_on", event), step) for event, step in handlers.items()]
    for path, step in pending:
        yield path, step
        foreach = step.get("foreach")
        if isinstance(foreach, dict):
            for index, inner in enumerate(foreach.get("steps", [])):
                pending.append(((*path, "foreach", "steps", index), inner))
