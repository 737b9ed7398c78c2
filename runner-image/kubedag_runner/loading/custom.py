"""Expands the custom actions of one document."""

import time
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any

from pydantic import ValidationError

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps import ACTIONS, STEP_TYPES
from kubedag_runner.workflow import spellings, unsupported
from kubedag_runner.workflow.custom import CustomAction
from kubedag_runner.workflow.document import MAX_DEPTH, depth_of
from kubedag_runner.workflow.packages import is_package
from kubedag_runner.workflow.problems import Invalid, Problem, suggest
from kubedag_runner.workflow.spellings import Raw

Shared = Mapping[str, CustomAction] | None
"""The base config's custom actions. With None they are not known, and any name may be one."""

NONE_SHARED: Shared = MappingProxyType({})

_SECONDS_FOR_ALL = 15
_MAX_SIZE = 16 * 1024 * 1024
_TEMPLATES_OWN = (
    "run",
    "foreach",
    "parallel",
    "container",
    "working_dir",
    "outputs",
    "output_schema",
)


def unknown_action(name: str, known: list[str]) -> str:
    if name.partition(".")[0] in unsupported.ACTION_FAMILIES:
        return unsupported.refusal(f'The action "{name}"')
    return f'no action is named "{name}".{suggest(name, known)}'


class CustomActions:
    def __init__(self, written: Any, shared: Shared) -> None:
        self._own = written if isinstance(written, dict) else {}
        self._shared = shared
        self._seconds_left: float = _SECONDS_FOR_ALL
        self._size = 0

    def problems(self) -> Iterator[Problem]:
        for name, action in self._own.items():
            if name in STEP_TYPES or name in (self._shared or ()):
                owner = "a built-in step" if name in STEP_TYPES else "an action of the base config"
                yield Problem(("actions", name), f"{owner} has this name. Choose another.")
            for key in ("input_schema", "output_schema") if isinstance(action, dict) else ():
                from kubedag_runner.workflow.schemas import schema_error

                if isinstance(action.get(key), dict) and (flaw := schema_error(action[key])):
                    yield Problem(("actions", name, key), flaw)

    def expand(self, step: Raw) -> Raw:
        name = step.get("action")
        if not isinstance(name, str) or name in STEP_TYPES or is_package(name):
            return step
        if not (action := self._find(name)):
            return {key: value for key, value in step.items() if key != "with"} | {"action": "noop"}
        if taken := [key for key in _TEMPLATES_OWN if key in step]:
            raise Invalid([Problem((taken[0],), f'belongs in the template of "{name}".')])
        made = spellings.respell_step(self._rendered(name, action, step.get("with", {})))
        made |= {"output_schema": action.output_schema} if action.output_schema else {}
        own = {key: value for key, value in step.items() if key not in ("action", "with")}
        for key in {"env", "preconditions"} & made.keys() & own.keys():
            own[key] = [
                item
                for each in (made[key], own[key])
                for item in (each if isinstance(each, list) else [each])
            ]
        return {"description": action.description} | made | own

    def _find(self, name: str) -> CustomAction | None:
        """None where it cannot be judged here."""
        if name in self._own:
            try:
                return CustomAction.model_validate(self._own[name])
            except ValidationError:
                return None
        if self._shared is None or name in self._shared:
            return (self._shared or {}).get(name)
        raise Invalid(
            [Problem(("action",), unknown_action(name, [*ACTIONS, *self._own, *self._shared]))]
        )

    def _rendered(self, name: str, action: CustomAction, inputs: Any) -> Raw:
        from kubedag_runner.templates import worker

        started = time.monotonic()
        try:
            if self._seconds_left < 0:
                raise KubedagError(
                    "is not expanded: the custom actions passed the limit of time or size."
                )
            made: Raw = worker.call("expand", name, action.model_dump(), inputs)
        except KubedagError as error:
            is_runaway = "passed the limit" in str(error)
            self._seconds_left = -1 if is_runaway else self._seconds_left
            raise Invalid([Problem((), str(error))]) from None
        finally:
            self._seconds_left -= time.monotonic() - started
        self._size += len(str(made))
        if self._size > _MAX_SIZE or depth_of(made) > MAX_DEPTH:
            self._seconds_left = -1
            raise Invalid([Problem((), f"the steps grow beyond 16 MiB or {MAX_DEPTH} levels.")])
        return made
