"""What a reference can see at one point of a run."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from kubedag_runner.values.text import MISSING, as_text, select

NAME = r"[A-Za-z][A-Za-z0-9_]*"
VARIABLE = r"[A-Za-z_][A-Za-z0-9_]*"
STEP_OUTPUT = re.compile(rf"steps\.({NAME})\.outputs\.({NAME})")

_CONTEXT = {
    "dag": "name",
    "run": "id status scheduled_at root_name root_id",
    "attempt": "id started_at",
    "step": "id name",
    "trigger": "type actor",
    "paths": "log_file work_dir artifacts_dir step_stdout_file step_stderr_file step_output_file",
    "profile": "name resolved_at",
    "pushback": "iteration previous_stdout_file",
}
CONTEXT_FIELDS = frozenset(
    [f"{group}.{name}" for group, names in _CONTEXT.items() for name in names.split()]
    + ["dag.namespace"]
)
_ROOT = re.compile(rf"({VARIABLE}|\d+)([.\[].*)", re.DOTALL)


@dataclass(slots=True)
class StepValues:
    """What a finished step leaves for the steps after it."""

    variables: dict[str, str] = field(default_factory=dict)
    """From `output: NAME`."""
    output: Any = None
    """From `output` in either form, as `${id.output}`."""
    declared: dict[str, Any] = field(default_factory=dict)
    """From `outputs` or from an action, as `${steps.id.outputs.name}`."""
    published: dict[str, Any] = field(default_factory=dict)
    """From `stdout.outputs` and `outputs.write`, as `${id.outputs.name}`."""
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
"""What `${id.NAME}` reads."""


def _no_step(_id: str) -> StepValues | None:
    return None


@dataclass(frozen=True, slots=True)
class Scope:
    env: Mapping[str, str] = field(default_factory=dict)
    consts: Mapping[str, str] = field(default_factory=dict)
    params: Mapping[str, str] = field(default_factory=dict)
    context: Mapping[str, str] = field(default_factory=dict)
    foreach: Mapping[str, Any] = field(default_factory=dict)
    step: Callable[[str], StepValues | None] = _no_step
    """Finds a finished step by its id, among those that this point comes after."""

    def with_env(self, env: Mapping[str, str]) -> Self:
        return replace(self, env={**self.env, **env}) if env else self

    def lookup(self, path: str) -> str | None:
        """The value of `${path}`, for every form but a plain variable."""
        value = self._find(path)
        return None if value is MISSING else as_text(value)

    def _find(self, path: str) -> Any:
        if path == "params":
            return self.env.get("DAG_PARAMS_JSON", MISSING)
        if not (parts := _ROOT.fullmatch(path)):
            return MISSING
        root, rest = parts.groups()
        tables = {"consts": self.consts, "env": self.env, "context": self.context}
        if root in tables:
            return tables[root].get(rest[1:], MISSING)
        if root == "params":
            return select(dict(self.params), rest)
        if root == "foreach":
            return select(dict(self.foreach), rest)
        if reference := STEP_OUTPUT.fullmatch(path):
            step = self.step(reference[1])
            return step.declared.get(reference[2], MISSING) if step else MISSING
        alias = "attempt.started_at" if path == "run.started_at" else path
        if alias in self.context:
            return self.context[alias]
        if (step := self.step(root)) and (found := select(_short_form(step), rest)) is not MISSING:
            return found
        return select(self.env[root], rest) if root in self.env else MISSING


def _short_form(step: StepValues) -> dict[str, Any]:
    values = {name: read(step) for name, read in STEP_FIELDS.items()}
    return {name: value for name, value in values.items() if value is not None}
