"""Expands the custom actions of one document into built-in steps."""

import time
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any

from pydantic import ValidationError

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps import ACTIONS, STEP_TYPES
from kubedag_runner.values.text import as_list
from kubedag_runner.workflow import spellings, unsupported
from kubedag_runner.workflow.custom import CustomAction
from kubedag_runner.workflow.document import MAX_DEPTH, nesting_depth
from kubedag_runner.workflow.packages import is_package
from kubedag_runner.workflow.problems import InvalidWorkflowError, Problem, did_you_mean
from kubedag_runner.workflow.spellings import RawMapping

SharedActions = Mapping[str, CustomAction] | None
"""The base config's custom actions. None means that they are unknown, so any name may be one."""

NO_SHARED_ACTIONS: SharedActions = MappingProxyType({})

# These two limits apply to all of a document's custom actions together.
_TIME_BUDGET_SECONDS = 15
_MAX_EXPANDED_CHARS = 16 * 1024 * 1024
_TEMPLATE_ONLY_FIELDS = (
    "run",
    "foreach",
    "parallel",
    "container",
    "working_dir",
    "outputs",
    "output_schema",
)


def describe_unknown_action(name: str, known_names: list[str]) -> str:
    """Return the error message for an action that is unsupported or does not exist."""
    if name.partition(".")[0] in unsupported.ACTION_FAMILIES:
        return unsupported.refusal_message(f'The action "{name}"')
    return f'no action is named "{name}".{did_you_mean(name, known_names)}'


class CustomActions:
    """Checks and expands the custom actions that one document can use, within a shared budget."""

    def __init__(self, own_actions: Any, shared: SharedActions) -> None:
        self._own = own_actions if isinstance(own_actions, dict) else {}
        self._shared = shared
        self._elapsed_seconds = 0.0
        self._expanded_chars = 0
        self._limit_exceeded = False

    def check_definitions(self) -> Iterator[Problem]:
        """Yield a problem for each of the document's actions with a taken name or a bad schema."""
        for name, action in self._own.items():
            if name in STEP_TYPES or name in (self._shared or ()):
                owner = "a built-in step" if name in STEP_TYPES else "an action of the base config"
                yield Problem(("actions", name), f"{owner} has this name. Choose another.")
            if isinstance(action, dict):
                for problem in _check_schemas(action):
                    yield problem.nested_under("actions", name)

    def expand(self, step: RawMapping) -> RawMapping:
        """Return the built-in step that a custom action's step stands for, or any other as is."""
        name = step.get("action")
        if not isinstance(name, str) or name in STEP_TYPES or is_package(name):
            return step
        action = self._look_up(name)
        if not action:
            without_inputs = {key: value for key, value in step.items() if key != "with"}
            return without_inputs | {"action": "noop"}
        for key in _TEMPLATE_ONLY_FIELDS:
            if key in step:
                raise InvalidWorkflowError(
                    [Problem((key,), f'belongs in the template of "{name}".')]
                )
        rendered = spellings.normalize_step_keys(self._render(name, action, step.get("with", {})))
        if action.output_schema:
            rendered["output_schema"] = action.output_schema
        overrides = {key: value for key, value in step.items() if key not in ("action", "with")}
        for key in ("env", "preconditions"):
            if key in rendered and key in overrides:
                overrides[key] = [*as_list(rendered[key]), *as_list(overrides[key])]
        return {"description": action.description} | rendered | overrides

    def _look_up(self, name: str) -> CustomAction | None:
        """Return the action of this name, or None if a step that uses it cannot be checked here.

        That is so if the base config is unknown, or if the action's own definition is invalid,
        which the workflow's model reports.
        """
        if name in self._own:
            try:
                return CustomAction.model_validate(self._own[name])
            except ValidationError:
                return None
        if self._shared is None:
            return None
        if name in self._shared:
            return self._shared[name]
        message = describe_unknown_action(name, [*ACTIONS, *self._own, *self._shared])
        raise InvalidWorkflowError([Problem(("action",), message)])

    def _render(self, name: str, action: CustomAction, inputs: Any) -> RawMapping:
        """Render an action's template in the worker process, and charge it to the budget."""
        from kubedag_runner.templates import worker

        if self._limit_exceeded or self._elapsed_seconds > _TIME_BUDGET_SECONDS:
            message = "is not expanded: the custom actions passed the limit of time or size."
            raise InvalidWorkflowError([Problem((), message)])
        started_at = time.monotonic()
        try:
            step: RawMapping = worker.call("expand", name, action.model_dump(), inputs)
        except KubedagError as error:
            self._limit_exceeded = isinstance(error, worker.LimitExceededError)
            raise InvalidWorkflowError([Problem((), str(error))]) from None
        finally:
            self._elapsed_seconds += time.monotonic() - started_at
        self._expanded_chars += len(str(step))
        if self._expanded_chars > _MAX_EXPANDED_CHARS or nesting_depth(step) > MAX_DEPTH:
            self._limit_exceeded = True
            raise InvalidWorkflowError(
                [Problem((), f"the steps grow beyond 16 MiB or {MAX_DEPTH} levels.")]
            )
        return step


def _check_schemas(action: RawMapping) -> Iterator[Problem]:
    from kubedag_runner.workflow.schemas import schema_error

    for key in ("input_schema", "output_schema"):
        schema = action.get(key)
        message = schema_error(schema) if isinstance(schema, dict) else None
        if message:
            yield Problem((key,), message)
