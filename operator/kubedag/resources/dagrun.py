"""The DAGRun kind."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from kubedag.resources.base import GROUP, Resource, Shape, Status, Time
from kubedag_runner.pod import report
from kubedag_runner.records.record import Phase

STOP = f"{GROUP}/stop"
RETRY = f"{GROUP}/retry"
# Only the control plane may set these three. The chart's admission policy sees to that.
TRIGGER = f"{GROUP}/trigger"
SCHEDULED_AT = f"{GROUP}/scheduled-at"
NOT_BEFORE = f"{GROUP}/not-before"

RUNNER_FIELDS = ("phase", "conditions", "startedAt", "progress", "steps", "outputs")
"""What a run's own pod may write in its status. No decision about another run rests on these."""


class Reason(StrEnum):
    """The operator's reasons in a run's `Succeeded` condition. The runner's are in `Outcome`."""

    DAG_NOT_FOUND = "DAGNotFound"
    NAMESPACE_NOT_READY = "NamespaceNotReady"
    WAITING_FOR_QUEUE = "WaitingForQueue"
    WAITING_FOR_DAG = "WaitingForActiveRuns"
    DELAYED = "Delayed"
    STARTING = "Starting"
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
    RUNNER_FAILED = "RunnerFailed"


class DAGRunSpec(Shape):
    dag: str = Field(
        min_length=1, max_length=63, description="The DAG to run, in the same namespace."
    )
    params: dict[str, Any] = Field(
        {}, description='Values for its parameters. Positional ones are named "1", "2" and so on.'
    )
    queue: str = Field("", max_length=253, description="A queue to wait in, in place of the DAG's.")
    document: str = Field("", max_length=253, description="Runs this one of the DAG's `dags`.")


class StepStatus(Shape):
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
    stop_requested: bool = Field(False, description="A person or a schedule has asked for a stop.")
    last_handled_stop: str = Field("", description=f"The last value of `{STOP}` that was acted on.")
    last_handled_retry: str = Field(
        "", description=f"The last value of `{RETRY}` that was acted on."
    )

    @property
    def has_result(self) -> bool:
        return self.phase is not None and Phase(self.phase).is_final

    @property
    def reason(self) -> str:
        return condition.reason if (condition := self.condition("Succeeded")) else ""

    @property
    def message(self) -> str:
        return condition.message if (condition := self.condition("Succeeded")) else ""

    def now_in(self, phase: Phase, reason: str, message: str, now: datetime) -> Self:
        return self.having(phase=phase.value).stating(reason, message, now, **report.states(phase))


class DAGRun(Resource):
    """One run of a DAG, in one pod. It names the DAG and gives parameters, and holds no code."""

    spec: DAGRunSpec
    status: DAGRunStatus = DAGRunStatus.model_construct()

    @property
    def is_finished(self) -> bool:
        return self.status.finished_at is not None

    def time(self, annotation: str) -> datetime | None:
        try:
            moment = datetime.fromisoformat(self.metadata.annotations.get(annotation, ""))
        except ValueError:
            return None
        return moment if moment.tzinfo else None
