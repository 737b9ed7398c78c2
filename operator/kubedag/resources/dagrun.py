"""The DAGRun kind."""

import re
from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError

from kubedag.resources.base import GROUP, ApiModel, Manifest, Resource, Status, Time
from kubedag_runner.pod import report
from kubedag_runner.records.record import Phase

STOP = f"{GROUP}/stop"
RETRY = f"{GROUP}/retry"
# Only the control plane may set these. The chart's admission policy sees to that.
TRIGGER = f"{GROUP}/trigger"
SCHEDULED_AT = f"{GROUP}/scheduled-at"
NOT_BEFORE = f"{GROUP}/not-before"
STARTED_BY = f"{GROUP}/started-by"
CALL = f"{GROUP}/call"
STORED_AT = f"{GROUP}/stored-at"
"""The run's folder in the store, where that does not follow from the DAGRun."""
RESUMES = f"{GROUP}/resumes"
"""The last attempt of a run that was retried after its DAGRun had gone."""

RUNNER_FIELDS = ("phase", "conditions", "startedAt", "progress", "steps", "outputs", "store")
"""What a run's own pod may write in its status. No decision about another run rests on these."""


class Reason(StrEnum):
    """The operator's reasons in a run's `Succeeded` condition. The runner's are in `Outcome`."""

    DAG_NOT_FOUND = "DAGNotFound"
    NAMESPACE_NOT_READY = "NamespaceNotReady"
    WAITING_FOR_QUEUE = "WaitingForQueue"
    WAITING_FOR_DAG = "WaitingForActiveRuns"
    DELAYED = "Delayed"
    STARTING = "Starting"
    RESUMING = "Resuming"
    STOPPING = "Stopping"

    INVALID_DAG = "InvalidDAG"
    NOT_ALLOWED = "NotAllowed"
    DEFINITION_LOST = "DefinitionLost"
    QUOTA_EXCEEDED = "QuotaExceeded"
    POD_REFUSED = "PodRefused"
    UNSCHEDULABLE = "Unschedulable"
    IMAGE_PULL_FAILED = "ImagePullFailed"
    START_FAILED = "StartFailed"
    OUT_OF_MEMORY = report.OUT_OF_MEMORY
    POD_DELETED = "PodDeleted"
    POD_EVICTED = "PodEvicted"
    POD_PREEMPTED = "PodPreempted"
    POD_LOST = "PodLost"
    RUNNER_FAILED = "RunnerFailed"


class DAGRunSpec(ApiModel):
    dag: str = Field(
        min_length=1, max_length=63, description="The DAG to run, in the same namespace."
    )
    params: dict[str, Any] = Field(
        {}, description='Values for its parameters. Positional ones are named "1", "2" and so on.'
    )
    queue: str = Field("", max_length=253, description="A queue to wait in, in place of the DAG's.")
    document: str = Field("", max_length=253, description="Runs this one of the DAG's `dags`.")


class StepStatus(ApiModel):
    name: str = Field(max_length=255, description="The step's name.")
    phase: str = Field(
        max_length=32,
        description="Pending, Running, Succeeded, PartiallySucceeded, Failed, Aborted or Skipped.",
    )
    started_at: Time | None = Field(None, description="When it started.")
    finished_at: Time | None = Field(None, description="When it ended.")
    working_dir: str = Field("", max_length=report.MAX_TEXT, description="Where it ran.")
    message: str = Field(
        "", max_length=report.MAX_TEXT, description="Why it failed or was skipped."
    )


class StoreStatus(ApiModel):
    state: Literal["Streaming", "Waiting", "Complete", "Incomplete"] = Field(
        description="`Waiting` is for the server, after the run. `Incomplete` has a note."
    )
    notes: list[Annotated[str, Field(max_length=report.MAX_NOTE)]] = Field(
        [], max_length=report.MAX_NOTES, description="What was not stored, kept or found."
    )
    resumable: bool = Field(
        False, description="The pod was ended from outside, and saved its work."
    )


class SubDAGCall(ApiModel):
    """How a run's step called this one, which is a sub-DAG in a pod of its own."""

    parent: str
    parent_uid: str
    parent_attempt: int
    callers: list[str]
    """The DAGs above it that have a pod, outermost first."""
    files: str
    """The caller's folder in the store."""
    bundle: str
    directory: str
    selector: dict[str, str] = {}
    item: str | None = None
    params_json: str | None = None
    is_package: bool = False
    commits: dict[str, str] = {}


class DAGRunStatus(Status):
    phase: (
        Literal["Queued", "Running", "Succeeded", "PartiallySucceeded", "Failed", "Aborted"] | None
    ) = Field(None, description="Where the run stands. The `Succeeded` condition says why.")
    started_at: Time | None = Field(None, description="When the runner started.")
    finished_at: Time | None = Field(None, description="When the run ended.")
    progress: str = Field("", max_length=32, description="Finished steps, of all steps.")
    steps: list[StepStatus] = Field(
        [],
        max_length=report.MAX_STEPS,
        description=(
            f"The steps. Of more than {report.MAX_STEPS}, failed and running ones come first."
        ),
    )
    outputs: dict[str, Annotated[str, Field(max_length=report.MAX_OUTPUT)]] = Field(
        {},
        max_length=report.MAX_OUTPUTS,
        description="Each `output` variable and published output.",
    )
    store: StoreStatus | None = Field(
        None, description="Whether its record, logs and artifacts have reached the run store."
    )

    plan_digest: str = Field("", description="The SHA-256 of the frozen definition.")
    attempt: int = Field(0, description="Counts from 1. It is absent until the DAG is frozen.")
    pod_name: str = Field("", description="This attempt's pod.")
    pod_uid: str = Field("", alias="podUID", description="The one pod that may report on this run.")
    queue: str = Field("", description="The queue whose slot the run takes.")
    max_active_runs: int = Field(0, description="How many runs of the DAG may be active with it.")
    ticket: int = Field(0, description="Its place in line. Lower goes first.")
    not_before: Time | None = Field(None, description="The attempt waits until this time.")
    start_deadline: Time | None = Field(
        None, description="The run fails unless its pod starts by then."
    )
    automatic_retries: int = Field(0, description="How much of `retry_policy.limit` is used.")
    retry_delay_seconds: int | None = Field(
        None, description="If this attempt fails, another follows after this long."
    )
    resumptions: int = Field(0, description="How often it has gone on after losing its pod.")
    may_resume: bool = Field(False, description="Whether `runner.podRetries` allows one more.")
    volume_name: str = Field("", description="The claim that `runner.workspace` asks for.")
    stop_requested: bool = Field(False, description="A person or a schedule has asked for a stop.")
    last_handled_stop: str = Field("", description=f"The last value of `{STOP}` that was acted on.")
    last_handled_retry: str = Field(
        "", description=f"The last value of `{RETRY}` that was acted on."
    )

    @property
    def has_result(self) -> bool:
        return self.phase is not None and Phase(self.phase).is_final

    @property
    def is_delivering(self) -> bool:
        return self.store is not None and self.store.state in ("Streaming", "Waiting")

    @property
    def awaits_store(self) -> bool:
        return self.store is not None and self.store.state == "Waiting"

    @property
    def reason(self) -> str:
        return condition.reason if (condition := self.condition("Succeeded")) else ""

    @property
    def message(self) -> str:
        return condition.message if (condition := self.condition("Succeeded")) else ""

    def with_phase(self, phase: Phase, reason: str, message: str, now: datetime) -> Self:
        return self.replace(phase=phase.value).with_condition(
            reason, message, now, **report.states(phase)
        )


class DAGRun(Resource):
    """One run of a DAG, in one pod. It names the DAG and gives parameters, and holds no code."""

    spec: DAGRunSpec
    status: DAGRunStatus = DAGRunStatus.model_construct()

    @property
    def is_finished(self) -> bool:
        return self.status.finished_at is not None

    @property
    def awaits_retry(self) -> bool:
        return self.metadata.annotations.get(RETRY, "") not in ("", self.status.last_handled_retry)

    @property
    def call(self) -> SubDAGCall | None:
        try:
            text = self.metadata.annotations.get(CALL)
            return SubDAGCall.model_validate_json(text) if text else None
        except ValidationError:
            return None

    @property
    def earlier_attempts(self) -> int:
        text = self.metadata.annotations.get(RESUMES, "")
        return int(text) if re.fullmatch("[0-9]{1,6}", text) else 0

    @classmethod
    def for_cache(cls, manifest: Manifest) -> Self:
        """What a step writes in its status cannot make its run unreadable."""
        try:
            return cls.model_validate(manifest)
        except ValidationError:
            status = {k: v for k, v in manifest.get("status", {}).items() if k not in RUNNER_FIELDS}
            return cls.model_validate(manifest | {"status": status})

    def time(self, annotation: str) -> datetime | None:
        try:
            moment = datetime.fromisoformat(self.metadata.annotations.get(annotation, ""))
        except ValueError:
            return None
        return moment if moment.tzinfo else None
