"""Defines the model of a step, and its two ways to fan out: `parallel` and `foreach`."""

import re
import signal
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.container import ContainerField
from kubedag_runner.workflow.fields import (
    Model,
    Name,
    NodeSelector,
    Seconds,
    Text,
    TextList,
    Variables,
    accepts_json_types,
    coerce_to_list,
)
from kubedag_runner.workflow.outputs import Capture, DeclaredOutputs, Output, Redirect, Stream
from kubedag_runner.workflow.packages import is_package
from kubedag_runner.workflow.policies import Conditions, ContinueOn, RepeatPolicy, RetryPolicy

MAX_ITEMS = 10_000

Concurrency = Annotated[int, Field(ge=1, le=1000)]
LogOutput = Literal["separate", "merged"]


def _normalize_commands(value: Any) -> Any:
    """Convert `run` to a list of commands, without the empty ones."""
    if isinstance(value, dict):
        raise ValueError('must be text or a sequence. Quote a command that holds ": "')
    commands = []
    for entry in coerce_to_list(value):
        item = _rejoin_split_command(entry)
        command = as_text(item)
        is_script_in_sequence = isinstance(value, list) and "\n" in command
        if isinstance(item, dict | list) or is_script_in_sequence:
            raise ValueError(
                "each entry of a sequence must be one line. Write a script as one text"
            )
        if command.strip():
            commands.append(command)
    if not commands:
        raise ValueError("must not be empty")
    return commands


def _rejoin_split_command(entry: Any) -> Any:
    """Restore an unquoted command such as `echo a: b`, which YAML reads as a mapping."""
    if not isinstance(entry, dict) or len(entry) != 1:
        return entry
    [(head, tail)] = entry.items()
    return entry if isinstance(tail, dict | list) else f"{head}: {as_text(tail)}"


def _normalize_signal(name: str) -> str:
    name = "SIG" + name.upper().removeprefix("SIG")
    if name not in signal.Signals.__members__:
        raise ValueError(f'"{name}" is not a signal. Write one such as SIGINT')
    return name


def _validate_dependency(pattern: str) -> str:
    if re.search(r"\$[{\w]", pattern):
        raise ValueError("must be a literal path, without references")
    has_forbidden_segment = {"..", ".git"} & set(pattern.split("/"))
    if not pattern or pattern.startswith("/") or has_forbidden_segment:
        raise ValueError('must be a path below the DAG file\'s directory, without ".." or ".git"')
    return pattern


def _validate_items(value: Any) -> Any:
    if not isinstance(value, str | list):
        raise ValueError("must be a sequence, or a reference to one")
    if isinstance(value, list) and len(value) > MAX_ITEMS:
        raise ValueError(f"has {len(value):,} items, and the limit is {MAX_ITEMS:,}")
    return value


Items = Annotated[Any, AfterValidator(_validate_items), accepts_json_types("string", "array")]


# Holds a step's `parallel`, which runs a sub-DAG once for each item.
class Parallel(Model):
    items: Items = Field(description="One sub-DAG run for each of these, as `${ITEM}`.")
    max_concurrent: Concurrency = Field(10, description="How many run at once.")

    @model_validator(mode="before")
    @classmethod
    def _parse_shorthand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"items": value}

    @model_validator(mode="after")
    def _require_flat_items(self) -> Self:
        if not isinstance(self.items, list):
            return self
        for item in self.items:
            values = item.values() if isinstance(item, dict) else [item]
            if any(isinstance(value, dict | list) for value in values):
                raise ValueError("an item must be text, a number or a flat mapping")
        return self


# Holds a step's `foreach`, which runs inline steps once for each item.
class Foreach(Model):
    items: Items = Field(description="The steps run once for each of these.")
    alias: Name = Field("item", alias="as", description="The item is `${foreach.<as>}`.")
    key: str | None = Field(None, description="Names each item. The default is its index.")
    max_concurrent: Concurrency = Field(10, description="How many items run at once.")
    steps: list["Step"] = Field(min_length=1, description="The steps for one item.")
    collect: dict[Name, str] = Field({}, description="Values to keep from each item.")

    @model_validator(mode="after")
    def _reject_reserved_alias(self) -> Self:
        if self.alias in ("index", "key"):
            raise ValueError(f'`as` cannot be "{self.alias}", which foreach sets itself')
        return self


# Holds the fields of a step that a workflow's `defaults` can set.
class StepDefaults(Model):
    env: Variables = Field([], description="Variables for the step, evaluated in order.")
    preconditions: Conditions = Field([], description="The step is skipped unless all hold.")
    continue_on: Annotated[ContinueOn, accepts_json_types("string", "object")] = Field(
        ContinueOn.model_construct(), description="Which ends let later steps run all the same."
    )
    retry_policy: RetryPolicy | None = Field(None, description="Tries a failed step again.")
    repeat_policy: RepeatPolicy | None = Field(None, description="Runs the step in a loop.")
    timeout_sec: Seconds = Field(0, description="Seconds that one try may take. 0 is no limit.")
    mail_on_error: bool = Field(False, description="Sends the DAG's `error_mail` if it fails.")
    signal_on_stop: Annotated[str, AfterValidator(_normalize_signal)] = Field(
        "SIGTERM", description="The signal that asks the step to stop."
    )


# Holds one step or handler: a command, an action or a `foreach`.
class Step(StepDefaults):
    name: Text = Field("", description="Shown in status and logs. The default is the id.")
    id: str | None = Field(None, description="The step's name in references.")
    description: Text = Field("", description="What the step is for.")
    depends: TextList = Field([], description="The ids or names of the steps that come first.")
    run: Annotated[
        list[str], BeforeValidator(_normalize_commands), accepts_json_types("string", "array")
    ] = Field([], description="A command, a script of several lines, or a sequence of commands.")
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
    parallel: Annotated[Parallel, accepts_json_types("string", "array", "object")] | None = Field(
        None, description="Calls the sub-DAG once for each item."
    )
    worker_selector: NodeSelector = Field(
        {}, description="Labels that the sub-DAG's node must have."
    )
    foreach: Foreach | None = Field(None, description="Runs inline steps once for each item.")
    dependencies: Annotated[
        list[Annotated[str, AfterValidator(_validate_dependency)]],
        BeforeValidator(coerce_to_list),
        accepts_json_types("string", "array"),
    ] = Field([], description="Files beside the workflow that the step needs.")

    @model_validator(mode="after")
    def _validate_combination(self) -> Self:
        work_fields = [name for name in ("run", "action", "foreach") if getattr(self, name)]
        if len(work_fields) > 1:
            raise ValueError(f"has both {work_fields[0]} and {work_fields[1]}. Make them two steps")
        if not (work_fields or self.output.declared or self.container):
            raise ValueError("does nothing. Give it `run`, `action` or `foreach`")
        if self.container and self.kind not in ("run", "exec"):
            raise ValueError(f"only a command runs in a container, and {self.kind} is none")
        container = self.container
        if container and (container.startup != "keepalive" or container.log_pattern):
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
        """The step's type: its key in the table of `kubedag_runner.steps`."""
        if is_package(self.action):
            return "package"
        if self.action:
            return self.action
        if self.foreach:
            return "foreach"
        return "run" if self.run or self.container else "noop"
