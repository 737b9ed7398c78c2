"""When a step runs, runs again, or lets the run go on."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from kubedag_runner.workflow.fields import (
    Expectation,
    Filled,
    Integers,
    Model,
    Seconds,
    Text,
    compile_pattern,
    listed,
    written_as,
)


def _multiplier(value: Any) -> Any:
    if isinstance(value, bool) or value == 0:
        return 2 if value else 1
    return value


def _amount(value: Any) -> Any:
    if not re.fullmatch(r"\d{1,9}(\.\d+)?", str(value)) and "$" not in str(value):
        raise ValueError("must be a number that is not negative, or a reference to one")
    return value


Backoff = Annotated[
    float, Field(ge=1), BeforeValidator(_multiplier), written_as("boolean", "number")
]
Amount = Annotated[Text, BeforeValidator(_amount)]


def delay(interval: float, backoff: float, limit: float, earlier_waits: int) -> float:
    """Seconds until the next try. A limit of 0 is none."""
    try:
        return min(interval * backoff**earlier_waits, limit or 1e9)
    except OverflowError:
        return limit or 1e9


def matches(expected: str, line: str, *, whole: bool) -> bool:
    if expected.startswith("re:"):
        return bool(compile_pattern(expected[3:]).search(line))
    return line == expected if whole else expected in line


class Condition(Model):
    condition: Filled | None = Field(
        None, description="A command that must succeed or, with `expected`, a value to compare."
    )
    eval: Filled | None = Field(None, description="A value in which `$(...)` is run first.")
    expected: Expectation | None = Field(
        None, description="What one line of the value must be. `re:` starts a regular expression."
    )
    negate: StrictBool = Field(False, description="Turns the result round.")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.condition is None) == (self.eval is None):
            raise ValueError("give exactly one of condition and eval")
        if self.eval and self.expected is None:
            raise ValueError("eval needs expected, the value to compare it with")
        return self


def _conditions(value: Any) -> Any:
    return [{"condition": item} if isinstance(item, str) else item for item in listed(value)]


Conditions = Annotated[list[Condition], BeforeValidator(_conditions), written_as("string", "array")]


class ContinueOn(Model):
    failure: bool = Field(False, description="Go on after any failure.")
    skipped: bool = Field(False, description="Go on when the step is skipped.")
    exit_code: Integers = Field([], description="Go on after these exit codes.")
    output: Annotated[list[Expectation], BeforeValidator(listed), written_as("string", "array")] = (
        Field([], description="Go on when a line of stdout holds one of these.")
    )
    mark_success: bool = Field(False, description="Count the step as a success when going on.")

    @model_validator(mode="before")
    @classmethod
    def _from_word(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value not in ("failed", "failure", "skipped"):
            raise ValueError('must be "failed", "skipped" or a mapping')
        return {"skipped" if value == "skipped" else "failure": True}


class RetryPolicy(Model):
    limit: Amount = Field(description="How often to try again after the first failure.")
    interval_sec: Amount = Field("0", description="Seconds between tries.")
    backoff: Backoff = Field(1, description="Multiplies the interval each time. `true` is 2.")
    max_interval_sec: Amount = Field("0", description="The longest interval.")
    exit_code: Integers = Field([], description="Try again only after these exit codes.")


class RepeatPolicy(Model):
    repeat: Annotated[
        Literal["while", "until", "never"],
        BeforeValidator(lambda v: ("while" if v else "never") if isinstance(v, bool) else v),
        written_as("string", "boolean"),
    ] = Field("while", description="Repeat `while` the condition holds, or `until` it does.")
    condition: Filled | None = Field(None, description="As in a precondition.")
    eval: Filled | None = Field(None, description="As in a precondition.")
    expected: Expectation | None = Field(None, description="As in a precondition.")
    exit_code: Integers = Field([], description="The condition is one of these exit codes.")
    limit: Amount = Field("0", description="The most executions. 0 is no limit.")
    interval_sec: Amount = Field("0", description="Seconds between executions.")
    backoff: Backoff = Field(1, description="Multiplies the interval each time. `true` is 2.")
    max_interval_sec: Amount = Field("0", description="The longest interval.")

    @property
    def check(self) -> Condition | None:
        if not (self.condition or self.eval):
            return None
        return Condition.model_construct(
            condition=self.condition, eval=self.eval, expected=self.expected
        )


class RunRetryPolicy(Model):
    limit: int = Field(ge=0, le=1000, description="How many further attempts a failed run gets.")
    interval_sec: Seconds = Field(60, description="Seconds before the next attempt.")
    backoff: Backoff = Field(1, description="Multiplies the interval each time. `true` is 2.")
    max_interval_sec: Seconds = Field(3600, description="The longest interval.")
