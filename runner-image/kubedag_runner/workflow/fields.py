"""Defines the base model and the field types that the workflow's models share."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

from kubedag_runner.values.patterns import compile_pattern
from kubedag_runner.values.scope import NAME_PATTERN, VARIABLE_PATTERN
from kubedag_runner.values.text import as_list, as_text
from kubedag_runner.workflow.problems import describe_value

_AMOUNT = r"[0-9]{1,9}(?:\.[0-9]{1,9})?"
_SECONDS_PER_UNIT = {
    "ns": 1e-9,
    "us": 1e-6,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1,
    "m": 60,
    "h": 3600,
    "d": 86400,
}
_DURATION = rf"{_AMOUNT}|({_AMOUNT}({'|'.join(_SECONDS_PER_UNIT)})){{1,6}}"


class Model(BaseModel):
    """Makes each model of the workflow format immutable, and has it reject unknown fields."""

    # A schema is built when it is first used, so that a run pays only for those that it needs.
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def accepts_json_types(*types: str) -> WithJsonSchema:
    """Tell editors which JSON types a field accepts, where a validator converts them to one."""
    return WithJsonSchema({"type": list(types)})


# pydantic puts the names of the next two functions in the path of an error in a union, such as
# `shell`. Renaming them changes those messages.
def _scalar(value: Any) -> Any:
    """Convert a number or a boolean to text."""
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("a number must be finite. Put it in quotes to use it as text")
    return as_text(value) if isinstance(value, bool | int | float) else value


def _filled(text: str) -> str:
    """Reject text that is empty or only white space."""
    if not text.strip():
        raise ValueError("must not be empty")
    return text


def coerce_to_list(value: Any) -> Any:
    """Accept one item in place of a sequence of one, and null in place of an empty one."""
    if isinstance(value, dict):
        raise ValueError("must be a string or array, not a mapping")
    return [] if value is None else as_list(value)


def require_pattern(pattern: str, noun: str) -> Callable[[str], str]:
    """Return a validator that requires a full match. `noun` names the value in its error."""

    def validate(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f'"{text}" is invalid: {noun} must match {pattern}')
        return text

    return validate


def _validate_regexp(text: str) -> str:
    compile_pattern(text)
    return text


def _validate_expectation(text: str) -> str:
    if text.startswith("re:"):
        pattern = text.removeprefix("re:")
        if not pattern.strip():
            raise ValueError('the regexp after "re:" is empty')
        compile_pattern(pattern)
    return _filled(text)


def parse_duration_seconds(duration: str) -> float:
    """Return the seconds in a Go duration such as `1m30s`. A bare number is seconds."""
    if not re.fullmatch(_DURATION, duration):
        raise ValueError(f'"{duration}" is not a duration. Write one such as 500ms, 30s or 1h30m')
    parts = re.findall(rf"({_AMOUNT})([^\d.]*)", duration)
    return sum(float(amount) * _SECONDS_PER_UNIT[unit or "s"] for amount, unit in parts)


def _validate_duration(text: str) -> str:
    has_reference = "$" in text
    if not has_reference:
        parse_duration_seconds(text)
    return text


Text = Annotated[str, BeforeValidator(_scalar), accepts_json_types("string", "number", "boolean")]
"""A string that may also be written as a number or a boolean."""
DurationText = Annotated[Text, AfterValidator(_validate_duration)]
"""A Go duration, or text with a reference that yields one."""
Regexp = Annotated[str, AfterValidator(_validate_regexp)]
NonBlank = Annotated[str, AfterValidator(_filled)]
TextList = Annotated[
    list[Text], BeforeValidator(coerce_to_list), accepts_json_types("string", "array")
]
IntegerList = Annotated[
    list[int], BeforeValidator(coerce_to_list), accepts_json_types("integer", "array")
]
Seconds = Annotated[int, Field(ge=0, le=10**9)]
Name = Annotated[str, AfterValidator(require_pattern(NAME_PATTERN, "a name"))]
VariableName = Annotated[
    str, AfterValidator(require_pattern(VARIABLE_PATTERN, "a variable's name"))
]
NodeSelector = Annotated[
    dict[str, Text],
    BeforeValidator(lambda value: {} if value == "local" else value),
    accepts_json_types("object", "string"),
]
"""Labels that a node must have. `local` means none."""
Expectation = Annotated[str, AfterValidator(_validate_expectation)]
"""Text to compare with or, after `re:`, a regular expression to search for."""


# Holds one entry of `env`: a literal `value`, or an `eval` in which commands are run.
class Variable(Model):
    name: VariableName
    value: Text = ""
    eval: str | None = None


def is_variable_entry(item: Any) -> bool:
    """Return whether an item of `env` is `{name, value}` or `{name, eval}`, not `{NAME: value}`."""
    return isinstance(item, dict) and set(item) in ({"name", "value"}, {"name", "eval"})


def _normalize_variables(env: Any) -> Any:
    """Convert each way of writing `env` to a list of `{name, value}` and `{name, eval}`."""
    if isinstance(env, dict):
        env = [{name: value} for name, value in env.items()]
    if not isinstance(env, list):
        raise ValueError(f"must be a map or array, not {describe_value(env)}")
    entries: list[dict[str, Any]] = []
    for item in env:
        if is_variable_entry(item):
            entries.append(item)
        elif isinstance(item, dict):
            for name, value in item.items():
                entries.append({"name": name, "value": "" if value is None else value})
        elif isinstance(item, str) and "=" in item:
            name, value = item.split("=", 1)
            entries.append({"name": name, "value": value})
        else:
            raise ValueError(
                f"{describe_value(item)} sets no variable. Write NAME=value or NAME: value"
            )
    return entries


Variables = Annotated[
    list[Variable], BeforeValidator(_normalize_variables), accepts_json_types("object", "array")
]
