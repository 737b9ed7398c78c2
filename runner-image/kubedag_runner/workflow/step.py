"""One step, and the two ways in which a step fans out."""

import re
import signal
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.container import ContainerField
from kubedag_runner.workflow.fields import (
    Model,
    Name,
    Seconds,
    Selector,
    Text,
    Texts,
    Variables,
    listed,
    written_as,
)
from kubedag_runner.workflow.outputs import Capture, DeclaredOutputs, Output, Redirect, Stream
from kubedag_runner.workflow.packages import is_package
from kubedag_runner.workflow.policies import Conditions, ContinueOn, RepeatPolicy, RetryPolicy

MAX_ITEMS = 10_000

Concurrency = Annotated[int, Field(ge=1, le=1000)]
LogOutput = Literal["separate", "merged"]


def _commands(value: Any) -> Any:
    if isinstance(value, dict):
        raise ValueError('must be text or a sequence. Quote a command that holds ": "')
    commands = []
    for item in listed(value):
        if isinstance(item, dict) and len(item) == 1:
            [(key, rest)] = item.items()
            item = rest if isinstance(rest, dict | list) else f"{key}: {as_text(rest)}"
        if isinstance(item, dict | list) or (isinstance(value, list) and "\n" in as_text(item)):
            raise ValueError(
                "each entry of a sequence must be one line. Write a script as one text"
            )
        commands += [as_text(item)] if as_text(item).strip() else []
    if not commands:
        raise ValueError("must not be empty")
    return commands


def _signal(name: str) -> str:
    name = name.upper() if name.upper().startswith("SIG") else f"SIG{name.upper()}"
    if name not in signal.Signals.__members__:
        raise ValueError(f'"{name}" is not a signal. Write one such as SIGINT')
    return name


def _dependency(pattern: str) -> str:
    if re.search(r"\$[{\w]", pattern):
        raise ValueError("must be a literal path, without references")
    if not pattern or pattern.startswith("/") or {"..", ".git"} & set(pattern.split("/")):
        raise ValueError('must be a path below the DAG file\'s directory, without ".." or ".git"')
    return pattern


def _items(value: Any) -> Any:
    if not isinstance(value, str | list):
        raise ValueError("must be a sequence, or a reference to one")
    if isinstance(value, list) and len(value) > MAX_ITEMS:
        raise ValueError(f"has {len(value):,} items, and the limit is {MAX_ITEMS:,}")
    return value


Items = Annotated[Any, AfterValidator(_items), written_as("string", "array")]


class Parallel(Model):
    items: Items = Field(description="One sub-DAG run for each of these, as `${ITEM}`.")
    max_concurrent: Concurrency = Field(10, description="How many run at once.")

    @model_validator(mode="before")
    @classmethod
    def _from_items(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"items": value}

    @model_validator(mode="after")
    def _items_are_flat(self) -> Self:
        for item in self.items if isinstance(self.items, list) else []:
            values = item.values() if isinstance(item, dict) else [item]
            if any(isinstance(value, dict | list) for value in values):
                raise ValueError("an item must be text, a number or a flat mapping")
        return self


class Foreach(Model):
    items: Items = Field(description="The steps run once for each of these.")
    alias: Name = Field("item", alias="as", description="The item is `${foreach.<as>}`.")
    key: str | None = Field(None, description="Names each item. The default is its index.")
    max_concurrent: Concurrency = Field(10, description="How many items run at once.")
    steps: list["Step"] = Field(min_length=1, description="The steps for one item.")
    collect: dict[Name, str] = Field({}, description="Values to keep from each item.")

    @model_validator(mode="after")
    def _alias_is_free(self) -> Self:
        if self.alias in ("index", "key"):
            raise ValueError(f'`as` cannot be "{self.alias}", which foreach sets itself')
        return self


class StepDefaults(Model):
    env: Variables = Field([], description="Variables for the step, evaluated in order.")
    preconditions: Conditions = Field([], description="The step is skipped unless all hold.")
    continue_on: Annotated[ContinueOn, written_as("string", "object")] = Field(
        ContinueOn.model_construct(), description="Which ends let later steps run all the same."
    )
    retry_policy: RetryPolicy | None = Field(None, description="Tries a failed step again.")
    repeat_policy: RepeatPolicy | None = Field(None, description="Runs the step in a loop.")
    timeout_sec: Seconds = Field(0, description="Seconds that one try may take. 0 is no limit.")
    mail_on_error: bool = Field(False, description="Sends the DAG's `error_mail` if it fails.")
    signal_on_stop: Annotated[str, AfterValidator(_signal)] = Field(
        "SIGTERM", description="The signal that asks the step to stop."
    )


class Step(StepDefaults):
    name: Text = Field("", description="Shown in status and logs. The default is the id.")
    id: str | None = Field(None, description="The step's name in references.")
    description: Text = Field("", description="What the step is for.")
    depends: Texts = Field([], description="The ids or names of the steps that come first.")
    run: Annotated[list[str], BeforeValidator(_commands), written_as("string", "array")] = Field(
        [], description="A command, a script of several lines, or a sequence of commands."
    )
    action: str | None = Field(None, description="An action such as `dag.run`, in place of `run`.")
    inputs: dict[str, Any] = Field(
        {}, alias="with", description="The action's inputs, or the shell for `run`."
    )
    working_dir: Text = Field("", description="Where the step runs, from the DAG's directory.")
    container: ContainerField | None = Field(None, description="A container for this step alone.")
    stdout: Redirect = Field(Stream.model_construct(), description="A further place for stdout.")
    stderr: Redirect = Field(Stream.model_construct(), description="A further place for stderr.")
    log_output: LogOutput | None = Field(None, description="Overrides the DAG's `log_output`.")
    output: Output = Field(
        Capture.model_construct(), description="A variable that takes stdout, or named values."
    )
    outputs: DeclaredOutputs = Field([], description="Values written to `$DAGU_OUTPUT_FILE`.")
    output_schema: dict[str, Any] | None = Field(None, description="A JSON Schema for stdout.")
    parallel: Annotated[Parallel, written_as("string", "array", "object")] | None = Field(
        None, description="Calls the sub-DAG once for each item."
    )
    worker_selector: Selector = Field({}, description="Labels that the sub-DAG's node must have.")
    foreach: Foreach | None = Field(None, description="Runs inline steps once for each item.")
    dependencies: Annotated[
        list[Annotated[str, AfterValidator(_dependency)]],
        BeforeValidator(listed),
        written_as("string", "array"),
    ] = Field([], description="Files beside the workflow that the step needs.")

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        work = [name for name in ("run", "action", "foreach") if getattr(self, name)]
        if len(work) > 1:
            raise ValueError(f"has both {work[0]} and {work[1]}. Make them two steps")
        if not (work or self.output.declared or self.container):
            raise ValueError("does nothing. Give it `run`, `action` or `foreach`")
        if self.container and self.kind not in ("run", "exec"):
            raise ValueError(f"only a command runs in a container, and {self.kind} is none")
        if self.container and (self.container.startup != "keepalive" or self.container.log_pattern):
            raise ValueError("container.startup and log_pattern are for the DAG's container")
        if self.parallel and self.action not in ("dag.run", "dag.enqueue"):
            raise ValueError("parallel needs `action: dag.run`. For inline steps use foreach")
        if self.worker_selector and self.kind not in ("dag.run", "package"):
            raise ValueError(
                "worker_selector needs `action: dag.run` or a package. Or set it on the DAG"
            )
        if self.outputs and not self.id:
            raise ValueError("a step with outputs must define id, by which others read them")
        if self.stderr.outputs:
            raise ValueError("outputs are published from stdout, not from stderr")
        return self

    @property
    def kind(self) -> str:
        """The step type, as the table of step types names it."""
        if is_package(self.action):
            return "package"
        if self.action or self.foreach:
            return self.action or "foreach"
        return "run" if self.run or self.container else "noop"
