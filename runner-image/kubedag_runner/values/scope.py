"""Holds the values that a reference can read at one point of a run."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from kubedag_runner.values.operations import slice_text
from kubedag_runner.values.text import MISSING, as_text, select_json_path, without_zero_fraction

NAME_PATTERN = r"[A-Za-z][A-Za-z0-9_]*"
VARIABLE_PATTERN = r"[A-Za-z_][A-Za-z0-9_]*"
STEP_OUTPUT = re.compile(rf"steps\.({NAME_PATTERN})\.outputs\.({NAME_PATTERN})")

# The fields of `${context.GROUP.NAME}`.
_CONTEXT_GROUPS = {
    "dag": ("name", "namespace"),
    "run": ("id", "status", "scheduled_at", "root_name", "root_id"),
    "attempt": ("id", "started_at"),
    "step": ("id", "name"),
    "trigger": ("type", "actor"),
    "paths": (
        "log_file",
        "work_dir",
        "artifacts_dir",
        "step_stdout_file",
        "step_stderr_file",
        "step_output_file",
    ),
    "profile": ("name", "resolved_at"),
    "pushback": ("iteration", "previous_stdout_file"),
}
CONTEXT_FIELDS = frozenset(
    f"{group}.{name}" for group, names in _CONTEXT_GROUPS.items() for name in names
)
NAMESPACES = ("consts", "params", "env", "context", "steps", "foreach")
"""The roots that the format reserves. Any other root is a step's id or a variable."""
MISTYPED_NAMESPACES = {
    **dict.fromkeys(("param", "parms", "parmas", "parameters"), "params"),
    **dict.fromkeys(("const", "constants"), "consts"),
    **dict.fromkeys(("ctx", "contex"), "context"),
    "envs": "env",
}
"""Likely mistakes for those roots, each with the one that was meant."""
STEP_FIELD_SLICE = re.compile(r"(\.\w+):(\d{1,9})(?::(\d{1,9}))?")
"""What follows the step's id in `${id.output:0:7}`."""
_ROOT_AND_SELECTOR = re.compile(rf"({VARIABLE_PATTERN}|\d+)([.\[].*)", re.DOTALL)


@dataclass(slots=True)
class StepValues:
    """Holds the values that a finished step leaves for the steps after it."""

    variables: dict[str, str] = field(default_factory=dict)
    """The variable that `output: NAME` sets."""
    output: Any = None
    """The value of `output` in either form, read as `${id.output}`."""
    declared: dict[str, Any] = field(default_factory=dict)
    """The values from `outputs` or from an action, read as `${steps.id.outputs.name}`."""
    published: dict[str, Any] = field(default_factory=dict)
    """The values from `stdout.outputs` and `outputs.write`, read as `${id.outputs.name}`."""
    routed: list[str] | None = None
    """The steps that a router chose."""
    stdout: str = ""
    stderr: str = ""
    exit_code: int = 0


STEP_FIELDS: dict[str, Callable[[StepValues], Any]] = {
    "output": lambda step: step.output,
    "outputs": lambda step: {**step.declared, **step.published} or None,
    "stdout": lambda step: step.stdout or None,
    "stderr": lambda step: step.stderr or None,
    "exit_code": lambda step: step.exit_code,
    "exitCode": lambda step: step.exit_code,
}
"""The getter for each NAME in `${id.NAME}`."""


def _find_no_step(_step_id: str) -> StepValues | None:
    return None


def ignore_warning(_message: str) -> None:
    """Drop a warning, where values are only worked out in advance."""


@dataclass(frozen=True, slots=True)
class Scope:
    """Resolves references against the values that are visible at one point of a run."""

    env: Mapping[str, str] = field(default_factory=dict)
    consts: Mapping[str, str] = field(default_factory=dict)
    params: Mapping[str, str] = field(default_factory=dict)
    context: Mapping[str, str] = field(default_factory=dict)
    foreach: Mapping[str, Any] = field(default_factory=dict)
    step: Callable[[str], StepValues | None] = _find_no_step
    """Finds a finished step by its id, among the steps upstream of this point."""
    authored_env: Mapping[str, str] = field(default_factory=dict)
    """The text that the workflow's author wrote for each variable, where no data is part of it."""
    machine_env: Mapping[str, str] = field(default_factory=dict)
    """The variables that only come from the runner's machine, such as HOME."""
    warn: Callable[[str], None] = ignore_warning
    """Puts a warning into the run's log."""

    def with_env(self, env: Mapping[str, str]) -> Self:
        """Return a scope in which these variables are added, and override existing ones."""
        return replace(self, env={**self.env, **env}) if env else self

    def is_authored(self, name: str) -> bool:
        """Return whether a variable still holds exactly the text that the author wrote for it.

        Only such text, and consts, may become code. A value carries no mark of its own, so it is
        data wherever else it goes: as an output, a parameter or an item.
        """
        return name in self.authored_env and self.authored_env[name] == self.env.get(name)

    def is_authored_path(self, path: str) -> bool:
        """Return whether `${path}` yields text that the workflow's author wrote."""
        root, _, name = path.partition(".")
        return root == "consts" or (root == "env" and self.is_authored(name))

    def workflow_variable(self, name: str) -> str | None:
        """Return a variable that the workflow or the run sets, or None for any other."""
        value = self.env.get(name)
        is_from_machine = name == "PWD" or value == self.machine_env.get(name)
        return None if is_from_machine else value

    def lookup(self, path: str) -> str | None:
        """Return the value of `${path}`, for every form of reference except a plain variable."""
        value = self._resolve(path)
        return None if value is MISSING else as_text(without_zero_fraction(value))

    def _resolve(self, path: str) -> Any:
        if path == "params":
            return self.env.get("DAG_PARAMS_JSON", MISSING)
        parts = _ROOT_AND_SELECTOR.fullmatch(path)
        if not parts:
            return MISSING
        root, selector = parts.groups()
        flat_mappings = {"consts": self.consts, "env": self.env, "context": self.context}
        if root in flat_mappings:
            return flat_mappings[root].get(selector[1:], MISSING)
        if root == "params":
            return select_json_path(dict(self.params), selector)
        if root == "foreach":
            return select_json_path(dict(self.foreach), selector)
        step_output = STEP_OUTPUT.fullmatch(path)
        if step_output:
            step_id, name = step_output.groups()
            step = self.step(step_id)
            return step.declared.get(name, MISSING) if step else MISSING
        return self._resolve_short_form(root, selector)

    def _resolve_short_form(self, root: str, selector: str) -> Any:
        """Try the root as a context group, then as a step's id, then as a variable with JSON."""
        context_key = root + selector
        if context_key == "run.started_at":
            context_key = "attempt.started_at"
        if context_key in self.context:
            return self.context[context_key]
        step = self.step(root)
        if step:
            value = _select_step_field(step, selector)
            if value is not MISSING:
                return value
        return select_json_path(self.env[root], selector) if root in self.env else MISSING


def _select_step_field(step: StepValues, selector: str) -> Any:
    fields = _read_step_fields(step)
    sliced = STEP_FIELD_SLICE.fullmatch(selector)
    if not sliced:
        return select_json_path(fields, selector)
    name, offset, length = sliced.groups()
    value = select_json_path(fields, name)
    if value is MISSING:
        return MISSING
    return slice_text(as_text(value), int(offset), int(length) if length else None)


def _read_step_fields(step: StepValues) -> dict[str, Any]:
    values = {name: getter(step) for name, getter in STEP_FIELDS.items()}
    return {name: value for name, value in values.items() if value is not None}
