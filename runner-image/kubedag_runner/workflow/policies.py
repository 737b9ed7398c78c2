"""Defines when a step runs, when it runs again, and when the run continues after it."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from kubedag_runner.values.patterns import compile_pattern
from kubedag_runner.workflow.fields import (
    Expectation,
    IntegerList,
    Model,
    NonBlank,
    Seconds,
    Text,
    accepts_json_types,
    coerce_to_list,
)

_UNLIMITED_DELAY_SECONDS = 1e9


def _normalize_backoff(value: Any) -> Any:
    """Read `true` as a multiplier of 2, and `false` or 0 as a constant interval."""
    if value is True:
        return 2
    if value is False or value == 0:
        return 1
    return value


def _validate_number_or_reference(value: Any) -> Any:
    is_number = re.fullmatch(r"\d{1,9}(\.\d+)?", str(value))
    has_reference = "$" in str(value)
    if not is_number and not has_reference:
        raise ValueError("must be a number that is not negative, or a reference to one")
    return value


def _normalize_repeat(value: Any) -> Any:
    if isinstance(value, bool):
        return "while" if value else None
    return value


Backoff = Annotated[
    float, Field(ge=1), BeforeValidator(_normalize_backoff), accepts_json_types("boolean", "number")
]
NumberOrReference = Annotated[Text, BeforeValidator(_validate_number_or_reference)]
Expectations = Annotated[
    list[Expectation], BeforeValidator(coerce_to_list), accepts_json_types("string", "array")
]


def backoff_delay(
    interval: float, backoff: float, max_interval: float, earlier_waits: int
) -> float:
    """Return the seconds until the next try. A `max_interval` of 0 means no limit."""
    limit = max_interval or _UNLIMITED_DELAY_SECONDS
    try:
        return min(interval * backoff**earlier_waits, limit)
    except OverflowError:
        return limit


def matches_expectation(expected: str, lines: list[str], *, whole: bool) -> bool:
    """Return whether one of the lines matches an expectation.

    After `re:`, the rest is a regular expression to search for. Other text must be the `whole`
    line, or else a part of it.
    """
    if expected.startswith("re:"):
        return compile_pattern(expected.removeprefix("re:")).search_any(lines)
    if whole:
        return expected in lines
    return any(expected in line for line in lines)


# Holds one precondition: a command that must succeed, or a value to compare.
class Condition(Model):
    condition: NonBlank | None = Field(
        None, description="A command that must succeed or, with `expected`, a value to compare."
    )
    eval: NonBlank | None = Field(None, description="A value in which `$(...)` is run first.")
    expected: Expectation | None = Field(
        None, description="What one line of the value must be. `re:` starts a regular expression."
    )
    negate: StrictBool = Field(False, description="Turns the result round.")

    @model_validator(mode="after")
    def _validate_combination(self) -> Self:
        if (self.condition is None) == (self.eval is None):
            raise ValueError("give exactly one of condition and eval")
        if self.eval and self.expected is None:
            raise ValueError("eval needs expected, the value to compare it with")
        return self


def _normalize_conditions(value: Any) -> Any:
    items = coerce_to_list(value)
    return [{"condition": item} if isinstance(item, str) else item for item in items]


Conditions = Annotated[
    list[Condition], BeforeValidator(_normalize_conditions), accepts_json_types("string", "array")
]


# Lists the results of a step after which the steps that depend on it still run.
class ContinueOn(Model):
    failure: bool = Field(False, description="Go on after any failure.")
    skipped: bool = Field(False, description="Go on when the step is skipped.")
    exit_code: IntegerList = Field([], description="Go on after these exit codes.")
    output: Expectations = Field([], description="Go on when a line of stdout holds one of these.")
    mark_success: bool = Field(False, description="Count the step as a success when going on.")

    @model_validator(mode="before")
    @classmethod
    def _parse_shorthand(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value not in ("failed", "failure", "skipped"):
            raise ValueError('must be "failed", "skipped" or a mapping')
        return {"skipped": True} if value == "skipped" else {"failure": True}


# Says how often, and after how long, a failed step is tried again.
class RetryPolicy(Model):
    limit: NumberOrReference = Field(description="How often to try again after the first failure.")
    interval_sec: NumberOrReference = Field("0", description="Seconds between tries.")
    backoff: Backoff = Field(1, description="Multiplies the interval each time. `true` is 2.")
    max_interval_sec: NumberOrReference = Field("0", description="The longest interval.")
    exit_code: IntegerList = Field([], description="Try again only after these exit codes.")


# Says how long a step runs in a loop.
class RepeatPolicy(Model):
    repeat: Annotated[
        Literal["while", "until", "never"] | None,
        BeforeValidator(_normalize_repeat),
        accepts_json_types("string", "boolean"),
    ] = Field(
        None,
        description="Repeat `while` the condition holds, or `until` it does. The default is "
        "`until` with `expected`, and else `while`.",
    )
    condition: NonBlank | None = Field(None, description="As in a precondition.")
    eval: NonBlank | None = Field(None, description="As in a precondition.")
    expected: Expectation | None = Field(None, description="As in a precondition.")
    exit_code: IntegerList = Field([], description="The condition is one of these exit codes.")
    limit: NumberOrReference = Field("0", description="The most executions. 0 is no limit.")
    interval_sec: NumberOrReference = Field("0", description="Seconds between executions.")
    backoff: Backoff = Field(1, description="Multiplies the interval each time. `true` is 2.")
    max_interval_sec: NumberOrReference = Field("0", description="The longest interval.")

    @property
    def mode(self) -> str:
        """`repeat` or, without it, what Dagu infers. With no condition at all that is "never"."""
        if self.repeat:
            return self.repeat
        if self.condition or self.eval:
            return "while" if self.expected is None else "until"
        return "while" if self.exit_code else "never"

    @property
    def as_condition(self) -> Condition | None:
        """The loop's condition in the form of a precondition, or None if it has none."""
        if not (self.condition or self.eval):
            return None
        return Condition.model_construct(
            condition=self.condition, eval=self.eval, expected=self.expected
        )


# Says how often, and after how long, a failed run gets a new attempt.
class RunRetryPolicy(Model):
    limit: int = Field(ge=0, le=1000, description="How many further attempts a failed run gets.")
    interval_sec: Seconds = Field(60, description="Seconds before the next attempt.")
    backoff: Backoff = Field(1, description="Multiplies the interval each time. `true` is 2.")
    max_interval_sec: Seconds = Field(3600, description="The longest interval.")
