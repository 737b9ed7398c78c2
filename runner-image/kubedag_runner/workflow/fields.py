"""The small types that the workflow's models share."""

import math
import re
import warnings
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

from kubedag_runner.values.scope import NAME, VARIABLE
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.problems import describe

T = TypeVar("T")

_AMOUNT = r"[0-9]{1,9}(?:\.[0-9]{1,9})?"
_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400}


class Model(BaseModel):
    # A schema is built when it is first used, so that a run pays only for those that it needs.
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def written_as(*types: str) -> WithJsonSchema:
    """Tells editors which JSON types a field takes, where a validator folds them into one."""
    return WithJsonSchema({"type": list(types)})


def _scalar(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("a number must be finite. Put it in quotes to use it as text")
    return as_text(value) if isinstance(value, bool | int | float) else value


def listed(value: Any) -> Any:
    """One item in place of a sequence of one."""
    if isinstance(value, dict):
        raise ValueError("must be a string or array, not a mapping")
    return value if isinstance(value, list) else [] if value is None else [value]


def _filled(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be empty")
    return text


def matching(pattern: str, noun: str) -> Callable[[str], str]:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f'"{text}" is invalid: {noun} must match {pattern}')
        return text

    return check


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """A regular expression in Go's syntax, of which Python's is nearly a superset."""
    classes = {"alpha": "A-Za-z", "digit": "0-9", "alnum": "A-Za-z0-9", "space": r"\s"}
    classes |= {"upper": "A-Z", "lower": "a-z", "xdigit": "0-9A-Fa-f", "word": r"\w"}
    source = re.sub(r"\[:(\w+):\]", lambda found: classes.get(found[1], found[0]), pattern)
    source = re.sub(r"\\.", lambda found: r"\Z" if found[0] == r"\z" else found[0], source)
    try:
        with warnings.catch_warnings(action="ignore"):
            return re.compile(re.sub(r"\(\?<(?=\w)", "(?P<", source))
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"is not a valid regexp: {error}") from None


def _expectation(text: str) -> str:
    if text.startswith("re:"):
        if not text[3:].strip():
            raise ValueError('the regexp after "re:" is empty')
        compile_pattern(text[3:])
    return _filled(text)


def seconds_in(span: str) -> float:
    """Of a duration as Go writes it, such as `1m30s`. A bare number is seconds."""
    if not re.fullmatch(rf"{_AMOUNT}|({_AMOUNT}({'|'.join(_SECONDS)})){{1,6}}", span):
        raise ValueError(f'"{span}" is not a duration. Write one such as 500ms, 30s or 1h30m')
    parts = re.findall(rf"({_AMOUNT})([^\d.]*)", span)
    return sum(float(amount) * _SECONDS[unit or "s"] for amount, unit in parts)


def _span(text: str) -> str:
    if "$" not in text:
        seconds_in(text)
    return text


Text = Annotated[str, BeforeValidator(_scalar), written_as("string", "number", "boolean")]
Span = Annotated[Text, AfterValidator(_span)]
Filled = Annotated[str, AfterValidator(_filled)]
Texts = Annotated[list[Text], BeforeValidator(listed), written_as("string", "array")]
Integers = Annotated[list[int], BeforeValidator(listed), written_as("integer", "array")]
Seconds = Annotated[int, Field(ge=0, le=10**9)]
Name = Annotated[str, AfterValidator(matching(NAME, "a name"))]
VariableName = Annotated[str, AfterValidator(matching(VARIABLE, "a variable's name"))]
Selector = Annotated[
    dict[str, Text],
    BeforeValidator(lambda value: {} if value == "local" else value),
    written_as("object", "string"),
]
Expectation = Annotated[str, AfterValidator(_expectation)]


class Variable(Model):
    name: VariableName
    value: Text = ""
    eval: str | None = None


def _variables(value: Any) -> Any:
    if isinstance(value, dict):
        value = [{name: item} for name, item in value.items()]
    if not isinstance(value, list):
        raise ValueError(f"must be a map or array, not {describe(value)}")
    entries: list[dict[str, Any]] = []
    for item in value:
        if isinstance(item, dict) and set(item) in ({"name", "value"}, {"name", "eval"}):
            entries.append(item)
        elif isinstance(item, dict):
            entries += [{"name": k, "value": "" if v is None else v} for k, v in item.items()]
        elif isinstance(item, str) and "=" in item:
            entries.append(dict(zip(("name", "value"), item.split("=", 1), strict=True)))
        else:
            raise ValueError(f"{describe(item)} sets no variable. Write NAME=value or NAME: value")
    return entries


Variables = Annotated[list[Variable], BeforeValidator(_variables), written_as("object", "array")]
