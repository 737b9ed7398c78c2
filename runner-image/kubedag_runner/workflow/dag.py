"""Defines the model of a whole workflow. A base config is the same model without steps."""

import math
import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.scope import NAME_PATTERN, Scope
from kubedag_runner.values.scripts import split_script
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.connections import MailOn, Notice, SmtpField, Ssh
from kubedag_runner.workflow.container import Container, ContainerField
from kubedag_runner.workflow.custom import ActionName, CustomAction
from kubedag_runner.workflow.fields import (
    Model,
    NodeSelector,
    NonBlank,
    Seconds,
    Text,
    TextList,
    VariableName,
    Variables,
    accepts_json_types,
)
from kubedag_runner.workflow.params import Parameters, Params
from kubedag_runner.workflow.policies import Conditions, RunRetryPolicy
from kubedag_runner.workflow.schedule import Duration, ScheduleField
from kubedag_runner.workflow.step import LogOutput, Step, StepDefaults
from kubedag_runner.workflow.tools import ToolsField

_RUNNER_VARIABLE = re.compile(
    r"DAG_(NAME|NAMESPACE|PARAMS_JSON|WAITING_STEPS|PUSHBACK\w*"
    r"|RUN_(ID|LOG_FILE|STATUS|WORK_DIR|ARTIFACTS_DIR|STEP_\w+))"
)
_DNS_NAME = r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?"
_SECRET_KEY = r"(?!\.\.|\.$)[-.\w]+"
_SECRET_OPTIONS = frozenset({"secret_name", "field", "namespace"})
_COMMAND_KINDS = ("run", "exec")
_MAX_CONSTS_CHARS = 1024 * 1024


# Holds one entry of `consts`.
class Const(Model):
    name: str
    value: str

    @model_validator(mode="before")
    @classmethod
    def _parse_entry(cls, entry: Any) -> Any:
        if not isinstance(entry, dict):
            raise ValueError("consts are single-entry mappings, such as `- region: eu`")
        if len(entry) != 1:
            raise ValueError('an entry has exactly one key. Begin each const with "- "')
        [(name, value)] = entry.items()
        if not re.fullmatch(NAME_PATTERN, name):
            raise ValueError(f'the consts key "{name}" is invalid: it must match {NAME_PATTERN}')
        if not isinstance(value, str | int | float):
            raise ValueError(f"{name} must be a literal string, number, or boolean")
        if isinstance(value, float) and not math.isfinite(value):
            raise ValueError(f"{name} must be a finite number")
        return {"name": name, "value": as_text(value)}


def _require_list(value: Any) -> Any:
    if not isinstance(value, list):
        raise ValueError('must be a list, because order counts. Begin each const with "- "')
    return value


# Says where the value of one masked variable comes from.
class Secret(Model):
    name: VariableName = Field(description="The variable that steps read it from.")
    provider: Literal["env", "file", "kubernetes"] = Field(description="Where it is kept.")
    key: NonBlank = Field(description="A variable, a path, or `secret-name/key`.")
    options: dict[str, Text] = Field({}, description="`secret_name` or `field`, for kubernetes.")

    @model_validator(mode="after")
    def _validate_name_and_location(self) -> Self:
        if self.name.startswith("DAGU_"):
            raise ValueError(f'"{self.name}": the name of a secret must not start with DAGU_')
        if _RUNNER_VARIABLE.fullmatch(self.name):
            raise ValueError(f'"{self.name}" collides with a variable that the runner sets')
        if self.provider != "kubernetes":
            return self
        other_options = set(self.options) - _SECRET_OPTIONS
        if other_options:
            option = min(other_options)
            raise ValueError(f"options.{option} is refused: a run reads its own cluster")
        secret_name, key = self.location
        if not (re.fullmatch(_DNS_NAME, secret_name) and re.fullmatch(_SECRET_KEY, key)):
            raise ValueError("key must be `secret-name/key`, for a Secret in the run's namespace")
        return self

    @property
    def location(self) -> tuple[str, str]:
        """The name of the Kubernetes Secret, and the key in it."""
        if "secret_name" in self.options:
            return self.options["secret_name"], self.options.get("field", self.key)
        name, _, key = self.key.partition("/")
        return name, self.options.get("field", key)


# Holds the steps under `handler_on`, by the event that runs them.
class Handlers(Model):
    init: Step | None = Field(None, description="Runs before the first step.")
    success: Step | None = Field(None, description="Runs after a success, also a partial one.")
    failure: Step | None = Field(None, description="Runs after a failure or a timeout.")
    abort: Step | None = Field(
        None, description="Runs after a stop, an unmet precondition or a failed `init`."
    )
    exit: Step | None = Field(None, description="Runs last, whatever happened.")


# Configures where a run keeps its artifacts.
class Artifacts(Model):
    enabled: bool = Field(True, description="With `false`, a step that writes one fails.")
    dir: str = Field("", description="Keeps artifacts here, and not with the run's record.")


def _reject_direct_shell(shell: Any) -> Any:
    if shell in ("direct", ["direct"]):
        raise ValueError('"direct" is not a shell. Use `action: exec` to run without one')
    return shell


ShellCommand = Annotated[NonBlank | list[Text], AfterValidator(_reject_direct_shell)]
Labels = Annotated[Any, accepts_json_types("string", "array", "object")]


# Holds one validated document of a workflow file, or a base config.
class Workflow(Model):
    name: Text = Field("", description="The name in `$DAG_NAME` and in sub-DAG calls.")
    description: Text = Field("", description="What the workflow is for.")
    group: Text = Field("", description="A heading to list the workflow under.")
    labels: Labels = Field(None, description="Words or `key=value` pairs to find the workflow by.")
    type: Literal["graph", "chain"] = Field(
        "graph", description="`graph` follows `depends`. `chain` runs the steps in order."
    )
    steps: list[Step] = Field([], description="The work.")
    handler_on: Handlers = Field(
        Handlers.model_construct(), description="Steps for the start and the end of a run."
    )
    defaults: StepDefaults | None = Field(None, description="Settings for every step and handler.")
    actions: dict[ActionName, CustomAction] = Field({}, description="Its own kinds of step.")
    tools: ToolsField | None = Field(
        None, description="Programs to install first, as `jqlang/jq@jq-1.7.1`."
    )

    consts: Annotated[list[Const], BeforeValidator(_require_list), accepts_json_types("array")] = (
        Field([], description="Fixed values, read as `${consts.name}`.")
    )
    params: Parameters = Field(
        Params.model_construct(), description="A run's inputs, read as `${params.name}`."
    )
    env: Variables = Field([], description="Variables for all steps, evaluated in order.")
    dotenv: TextList | None = Field(
        None, description="Files to load after `.env`. `[]` loads none."
    )
    secrets: list[Secret] = Field([], description="Variables whose values are masked everywhere.")
    working_dir: Text = Field("", description="Where steps run, from the DAG file's directory.")
    shell: ShellCommand | None = Field(None, description="The shell for `run`.")
    shell_args: list[Text] = Field([], description="Further arguments for that shell.")
    container: ContainerField | None = Field(
        None, description="One container for all its commands."
    )
    registry_auths: Annotated[Any, accepts_json_types("string", "object")] = Field(
        None, description="Logins for Docker, by registry. A pod uses `runner.imagePullSecrets`."
    )
    ssh: Ssh | None = Field(None, description="A host on which all its commands run.")
    kubernetes: dict[str, Any] = Field({}, description="Defaults for `k8s.run`.")

    smtp: SmtpField | None = Field(None, description="The server for all its mail.")
    mail_on: MailOn | None = Field(None, description="Which ends of a run send mail.")
    error_mail: Notice | None = Field(None, description="The mail after a failure.")
    info_mail: Notice | None = Field(None, description="The mail after a success.")

    preconditions: Conditions = Field([], description="The run is aborted unless all hold.")
    delay_sec: Seconds = Field(0, description="Seconds between the starts of two steps.")
    timeout_sec: Seconds = Field(0, description="Seconds that a run may take. 0 is no limit.")
    max_active_steps: int = Field(0, ge=0, description="How many steps run at once. 0 is all.")
    max_clean_up_time_sec: Seconds = Field(
        5, description="Seconds from the stop signal to SIGKILL."
    )
    max_output_size: int = Field(
        1024 * 1024, ge=1, le=16 * 1024 * 1024, description="Bytes that a step's output may hold."
    )
    log_dir: Text = Field("", description="Keeps log files here, and not with the run's record.")
    log_output: LogOutput = Field("separate", description="`merged` keeps one log for each step.")
    artifacts: Artifacts = Field(Artifacts.model_construct(), description="Files that a run keeps.")

    schedule: ScheduleField | None = Field(None, description="Cron expressions, or `at` times.")
    skip_if_successful: bool = Field(
        False, description="Skips a slot when a run has succeeded since the slot before."
    )
    overlap_policy: Literal["skip", "all", "latest"] = Field(
        "skip", description="Which slots are kept while a run is still active."
    )
    catchup_window: Duration = Field("", description="How far back missed slots are run, as `6h`.")
    restart_wait_sec: Seconds = Field(0, description="The pause in a scheduled restart.")
    queue: Text = Field("", description="The namespace's queue that runs wait in.")
    max_active_runs: int = Field(0, description="How many runs may be active at once. 0 is all.")
    retry_policy: RunRetryPolicy | None = Field(None, description="Tries a failed run again.")
    hist_retention_days: int = Field(
        30, le=36500, description="Days that finished runs are kept. A negative number is for ever."
    )
    hist_retention_runs: int = Field(
        0, ge=0, description="Keeps this many runs, whatever their age."
    )
    worker_selector: NodeSelector = Field({}, description="Labels that the run's node must have.")
    runner: dict[str, Any] = Field({}, description="Settings for the run's pod.")

    @model_validator(mode="after")
    def _validate_combination(self) -> Self:
        names = [secret.name for secret in self.secrets]
        if len(set(names)) < len(names):
            raise ValueError("two secrets have the same name")
        if self.hist_retention_runs and "hist_retention_days" in self.model_fields_set:
            raise ValueError("give hist_retention_days or hist_retention_runs, not both")
        if self.container and self.ssh:
            raise ValueError("has both container and ssh, and a command can run in only one")
        return self

    def container_of(self, step: Step) -> Container | None:
        """Return the container that a step runs in: its own or, for a command, the DAG's."""
        if step.container:
            return step.container
        return self.container if step.kind in _COMMAND_KINDS else None

    def is_remote(self, step: Step) -> bool:
        """Return whether the step runs over SSH, so that its directory is on the remote host."""
        if step.kind == "ssh.run":
            return True
        return bool(self.ssh) and step.kind in _COMMAND_KINDS and not self.container_of(step)

    def all_steps(self) -> Iterator[Step]:
        """Yield every step, including handlers and the steps inside `foreach`."""
        handlers = [handler for _, handler in self.handler_on if handler]
        pending = [*self.steps, *handlers]
        for step in pending:
            yield step
            if step.foreach:
                pending += step.foreach.steps

    def const_values(self) -> dict[str, str]:
        """Evaluate the consts in order. Each may refer to earlier ones."""
        values: dict[str, str] = {}
        total_chars = 0
        for const in self.consts:
            parts = [part.text for part in split_script(const.value, Scope(consts=values))]
            total_chars += sum(map(len, parts))
            if total_chars > _MAX_CONSTS_CHARS:
                raise KubedagError("consts: grow beyond 1 MiB when their references are expanded.")
            values[const.name] = "".join(parts)
        return values
