"""The record of one attempt of one run. It is a stored format: see docs/storage.md."""

import json
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any, Self

from kubedag_runner.errors import KubedagError

FORMAT_VERSION = 1
REUSED = "in an earlier attempt"
"""The message of a step that a retry did not run again."""


class Phase(StrEnum):
    PENDING = "Pending"
    QUEUED = "Queued"
    RUNNING = "Running"
    SUCCEEDED = "Succeeded"
    PARTIALLY_SUCCEEDED = "PartiallySucceeded"
    FAILED = "Failed"
    ABORTED = "Aborted"
    SKIPPED = "Skipped"

    @property
    def is_success(self) -> bool:
        return self in (Phase.SUCCEEDED, Phase.PARTIALLY_SUCCEEDED)

    @property
    def is_final(self) -> bool:
        return self not in (Phase.PENDING, Phase.QUEUED, Phase.RUNNING)

    @property
    def word(self) -> str:
        """As workflows see it, in `$DAG_RUN_STATUS`."""
        return "partially_succeeded" if self is Phase.PARTIALLY_SUCCEEDED else self.lower()


class Outcome(StrEnum):
    """Why the runner ended a run as it did."""

    COMPLETED = "Completed"
    STEP_FAILED = "StepFailed"
    SETUP_FAILED = "SetupFailed"
    PRECONDITION_NOT_MET = "PreconditionNotMet"
    TIMED_OUT = "TimedOut"
    STOPPED = "Stopped"


def now() -> str:
    return timestamp(datetime.now(UTC))


def timestamp(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def seconds_between(start: str, end: str) -> float:
    return (datetime.fromisoformat(end or now()) - datetime.fromisoformat(start)).total_seconds()


@dataclass
class StepRecord:
    name: str
    phase: Phase = Phase.PENDING
    depends: list[str] = field(default_factory=list)
    started_at: str = ""
    finished_at: str = ""
    working_dir: str = ""
    exit_code: int = 0
    tries: int = 0
    message: str = ""
    log: str = ""
    """The path of its logs, without `.out` or `.err`, from the attempt's folder."""
    values: dict[str, Any] = field(default_factory=dict)
    """What it left for later steps, with secrets masked."""
    redacted: bool = False
    """Whether masking changed those values. A retry then runs the step again to get them."""
    sub_runs: list[str] = field(default_factory=list)


@dataclass
class RunRecord:
    namespace: str
    dag: str
    run_id: str
    attempt: int = 1
    phase: Phase = Phase.RUNNING
    reason: str = ""
    message: str = ""
    trigger: str = "manual"
    started_by: str = ""
    started_at: str = ""
    finished_at: str = ""
    working_dir: str = ""
    params: dict[str, str] = field(default_factory=dict)
    outputs: dict[str, str] = field(default_factory=dict)
    """Each `output` variable."""
    published: dict[str, Any] = field(default_factory=dict)
    """From `stdout.outputs` and `outputs.write`."""
    commits: dict[str, str] = field(default_factory=dict)
    """What each version of an action or a source meant, for this run with its sub-DAGs and its
    retries."""
    notes: list[str] = field(default_factory=list)
    """What was not kept or not found, and what followed from that."""
    steps: list[StepRecord] = field(default_factory=list)

    def to_data(self) -> dict[str, Any]:
        steps = [{k: v for k, v in vars(step).items() if v} for step in self.steps]
        return {"version": FORMAT_VERSION, **vars(self), "steps": steps}

    def to_json(self) -> bytes:
        return json.dumps(self.to_data()).encode()

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        try:
            data = json.loads(text)
            if data["version"] > FORMAT_VERSION:
                raise KubedagError("The record was written by a newer kubedag. Upgrade to read it.")
            steps = [StepRecord(**_known(StepRecord, step)) for step in data["steps"]]
            return cls(**_known(cls, data | {"steps": steps}))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise KubedagError(f"The record is damaged: {error}.") from None


def _known(kind: Any, data: dict[str, Any]) -> dict[str, Any]:
    known = {each.name: data[each.name] for each in fields(kind) if each.name in data}
    return known | {"phase": Phase(data["phase"])}
