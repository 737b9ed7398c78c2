"""Defines the DAGRun kind, its annotations and the reasons in its status."""

import re
from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError

from kubedag.resources.base import GROUP, ApiModel, Manifest, Resource, Status, Time
from kubedag_runner.pod import run_status
from kubedag_runner.records.record import Phase

# A user sets one of these annotations to a new value to ask for a stop or a retry.
STOP_ANNOTATION = f"{GROUP}/stop"
RETRY_ANNOTATION = f"{GROUP}/retry"
# Only the control plane may set these annotations. The chart's admission policy enforces that.
TRIGGER_ANNOTATION = f"{GROUP}/trigger"
SCHEDULED_AT_ANNOTATION = f"{GROUP}/scheduled-at"
NOT_BEFORE_ANNOTATION = f"{GROUP}/not-before"
STARTED_BY_ANNOTATION = f"{GROUP}/started-by"
CALL_ANNOTATION = f"{GROUP}/call"
STORED_AT_ANNOTATION = f"{GROUP}/stored-at"
"""Holds the run's folder in the store, if that cannot be derived from the DAGRun."""
RESUMES_ANNOTATION = f"{GROUP}/resumes"
"""Holds the number of the last attempt, for a run that is retried after its DAGRun was deleted."""

RUNNER_FIELDS = ("phase", "conditions", "startedAt", "progress", "steps", "outputs", "store")
"""The status fields that a run's own pod may write. No decision about another run rests on them."""


class Reason(StrEnum):
    """Lists the operator's reasons for a run's `Succeeded` condition.

    The runner's own reasons are in `EndReason`.
    """

    DAG_NOT_FOUND = "DAGNotFound"
    NAMESPACE_NOT_READY = "NamespaceNotReady"
    WAITING_FOR_QUEUE = "WaitingForQueue"
    WAITING_FOR_DAG = "WaitingForActiveRuns"
    WAITING_FOR_STORE = "WaitingForStore"
    DELAYED = "Delayed"
    STARTING = "Starting"
    RESUMING = "Resuming"
    STOPPING = "Stopping"
    RUNNING_HANDLERS = run_status.RUNNING_HANDLERS

    INVALID_DAG = "InvalidDAG"
    NOT_ALLOWED = "NotAllowed"
    DEFINITION_LOST = "DefinitionLost"
    QUOTA_EXCEEDED = "QuotaExceeded"
    POD_REFUSED = "PodRefused"
    UNSCHEDULABLE = "Unschedulable"
    IMAGE_PULL_FAILED = "ImagePullFailed"
    START_FAILED = "StartFailed"
    OUT_OF_MEMORY = "OutOfMemory"
    DISK_LIMIT_EXCEEDED = "DiskLimitExceeded"
    POD_DELETED = "PodDeleted"
    POD_EVICTED = "PodEvicted"
    POD_PREEMPTED = "PodPreempted"
    POD_LOST = "PodLost"
    RUNNER_FAILED = "RunnerFailed"


# Names the DAG to run and its parameters. It cannot be changed.
class DAGRunSpec(ApiModel):
    dag: str = Field(
        min_length=1, max_length=63, description="The DAG to run, in the same namespace."
    )
    params: dict[str, Any] = Field(
        {}, description='Values for its parameters. Positional ones are named "1", "2" and so on.'
    )
    params_json: str = Field(
        "", description="The JSON text that `params` was read from. Steps get it as it is written."
    )
    queue: str = Field("", max_length=253, description="A queue to wait in, in place of the DAG's.")
    document: str = Field("", max_length=253, description="Runs this one of the DAG's `dags`.")


# Summarizes one step in a run's status. The run store has the full record.
class StepStatus(ApiModel):
    name: str = Field(max_length=255, description="The step's name.")
    phase: str = Field(
        max_length=32,
        description="Pending, Running, Succeeded, PartiallySucceeded, Failed, Aborted or Skipped.",
    )
    started_at: Time | None = Field(None, description="When it started.")
    finished_at: Time | None = Field(None, description="When it ended.")
    working_dir: str = Field("", max_length=run_status.MAX_TEXT_LENGTH, description="Where it ran.")
    reason: str = Field(
        "",
        max_length=run_status.MAX_STEP_REASON_LENGTH,
        description="Blocked, OutOfMemory, DiskLimitExceeded or PodLost, if one applies.",
    )
    message: str = Field(
        "", max_length=run_status.MAX_TEXT_LENGTH, description="Why it failed or was skipped."
    )


# Says how much of a run's record, logs and artifacts has reached the run store.
class StoreStatus(ApiModel):
    state: Literal["Streaming", "Waiting", "Complete", "Incomplete"] = Field(
        description="`Waiting` is for the server, after the run. `Incomplete` has a note."
    )
    notes: list[Annotated[str, Field(max_length=run_status.MAX_NOTE_LENGTH)]] = Field(
        [], max_length=run_status.MAX_NOTES, description="What was not stored, kept or found."
    )
    resumable: bool = Field(
        False, description="The pod was ended from outside, and saved its work."
    )
    handlers_left: bool = Field(False, description="It left the handlers to another pod.")


# Holds how an attempt ended, while a further pod runs its handlers.
class PendingResult(ApiModel):
    phase: str = Field(description="The run's final phase.")
    reason: str = Field(description="The reason of its `Succeeded` condition.")
    message: str = Field("", description="That condition's message.")
    steps: list[str] = Field([], description="The steps that the cause hit, if they are known.")
    step_reason: str = Field("", description="Their reason.")
    step_message: str = Field("", description="Their message.")


class SubDAGCall(ApiModel):
    """Describes how a step of another run called this one, as a sub-DAG in its own pod.

    It is stored as JSON in an annotation.
    """

    parent: str
    parent_uid: str
    parent_attempt: int
    callers: list[str]
    """The calling DAGs that have a pod of their own, outermost first."""
    files: str
    """The caller's folder in the store."""
    bundle: str
    directory: str
    selector: dict[str, str] = {}
    item: str | None = None
    params_json: str | None = None
    is_package: bool = False
    commits: dict[str, str] = {}


# Holds a run's progress, which its pod writes, and the operator's state for it.
class DAGRunStatus(Status):
    phase: (
        Literal["Queued", "Running", "Succeeded", "PartiallySucceeded", "Failed", "Aborted"] | None
    ) = Field(None, description="Where the run stands. The `Succeeded` condition says why.")
    started_at: Time | None = Field(None, description="When the runner started.")
    finished_at: Time | None = Field(None, description="When the run ended.")
    progress: str = Field("", max_length=32, description="Finished steps, of all steps.")
    steps: list[StepStatus] = Field(
        [],
        max_length=run_status.MAX_STEPS,
        description=(
            f"The steps. Of more than {run_status.MAX_STEPS}, failed and running ones come first."
        ),
    )
    outputs: dict[str, Annotated[str, Field(max_length=run_status.MAX_OUTPUT_LENGTH)]] = Field(
        {},
        max_length=run_status.MAX_OUTPUTS,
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
    has_handlers: bool = Field(False, description="Whether a handler or a mail follows a failure.")
    needs_handlers_pod: bool = Field(False, description="A pod ran steps, but not the handlers.")
    pending_result: PendingResult | None = Field(
        None, description="The run's result, while its last pod runs only the handlers."
    )
    volume_name: str = Field("", description="The claim that `runner.workspace` asks for.")
    stop_requested: bool = Field(False, description="A person or a schedule has asked for a stop.")
    last_handled_stop: str = Field(
        "", description=f"The last value of `{STOP_ANNOTATION}` that was acted on."
    )
    last_handled_retry: str = Field(
        "", description=f"The last value of `{RETRY_ANNOTATION}` that was acted on."
    )

    @property
    def has_result(self) -> bool:
        """Whether the phase is final. The pod may still be uploading."""
        return self.phase is not None and Phase(self.phase).is_final

    @property
    def is_uploading(self) -> bool:
        """Whether the runner still has something to upload to the run store."""
        return self.store is not None and self.store.state in ("Streaming", "Waiting")

    @property
    def is_waiting_for_store(self) -> bool:
        """Whether the steps are over and the runner is waiting for the server."""
        return self.store is not None and self.store.state == "Waiting"

    @property
    def reason(self) -> str:
        """The reason of the `Succeeded` condition, or "" if there is none yet."""
        condition = self.condition("Succeeded")
        return condition.reason if condition else ""

    @property
    def message(self) -> str:
        """The message of the `Succeeded` condition, or "" if there is none yet."""
        condition = self.condition("Succeeded")
        return condition.message if condition else ""

    def with_phase(self, phase: Phase, reason: str, message: str, now: datetime) -> Self:
        """Return the status in this phase, with the conditions that belong to the phase."""
        status = self.replace(phase=phase.value)
        return status.with_conditions(reason, message, now, **run_status.condition_states(phase))


class DAGRun(Resource):
    """One run of a DAG, in one pod. It names the DAG and gives parameters, and holds no code."""

    spec: DAGRunSpec
    status: DAGRunStatus = DAGRunStatus.model_construct()

    @property
    def is_finished(self) -> bool:
        """Whether the run's end has been recorded in `status.finishedAt`."""
        return self.status.finished_at is not None

    @property
    def has_pending_retry(self) -> bool:
        """Whether the retry annotation has a value that the operator has not handled yet."""
        requested = self.metadata.annotations.get(RETRY_ANNOTATION, "")
        return bool(requested) and requested != self.status.last_handled_retry

    @property
    def is_settled(self) -> bool:
        """Whether it has finished, its pod will upload nothing more, and no retry is asked for."""
        return self.is_finished and not self.status.is_uploading and not self.has_pending_retry

    @property
    def sub_dag_call(self) -> SubDAGCall | None:
        """How another run's step called this run, if it did and the annotation is valid."""
        try:
            text = self.metadata.annotations.get(CALL_ANNOTATION)
            return SubDAGCall.model_validate_json(text) if text else None
        except ValidationError:
            return None

    @property
    def earlier_attempts(self) -> int:
        """The number of attempts that were made before this DAGRun was created."""
        text = self.metadata.annotations.get(RESUMES_ANNOTATION, "")
        return int(text) if re.fullmatch("[0-9]{1,6}", text) else 0

    @classmethod
    def for_cache(cls, manifest: Manifest) -> Self:
        """Parse a DAGRun for the cache, without the runner's fields if they are invalid.

        A step can write those fields, and must not be able to make its run unreadable.
        """
        try:
            return cls.model_validate(manifest)
        except ValidationError:
            status = manifest.get("status", {})
            trusted = {name: value for name, value in status.items() if name not in RUNNER_FIELDS}
            return cls.model_validate(manifest | {"status": trusted})

    def annotation_time(self, annotation: str) -> datetime | None:
        """Return the time in an annotation, or None unless it is valid and has an offset."""
        try:
            moment = datetime.fromisoformat(self.metadata.annotations.get(annotation, ""))
        except ValueError:
            return None
        return moment if moment.tzinfo else None
