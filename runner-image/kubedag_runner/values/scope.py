"""Holds the values that a reference can read at one point of a run."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from kubedag_runner.values.text import MISSING, as_text, select_json_path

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
    "stdout": lambda step: step.stdout,
    "stderr": lambda step: step.stderr,
    "exit_code": lambda step: step.exit_code,
    "exitCode": lambda step: step.exit_code,
}
"""The getter for each NAME in `${id.NAME}`."""


def _find_no_step(_step_id: str) -> StepValues | None:
    return None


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

    def with_env(self, env: Mapping[str, str]) -> Self:
        """Return a scope in which these variables are added, and override existing ones."""
        return replace(self, env={**self.env, **env}) if env else self

    def lookup(self, path: str) -> str | None:
        """Return the value of `${path}`, for every form of reference except a plain variable."""
        value = self._resolve(path)
        return None if value is MISSING else as_text(value)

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
            value = select_json_path(_read_step_fields(step), selector)
            if value is not MISSING:
                return value
        return select_json_path(self.env[root], selector) if root in self.env else MISSING


def _read_step_fields(step: StepValues) -> dict[str, Any]:
    values = {name: getter(step) for name, getter in STEP_FIELDS.items()}
    return {name: value for name, value in values.items() if value is not None}
