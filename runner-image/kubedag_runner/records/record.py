"""Defines the record of one attempt of one run.

It is a stored format, and the names of the fields are its keys. See docs/storage.md.
"""

import json
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any, Self

from kubedag_runner.errors import KubedagError

FORMAT_VERSION = 1
REUSED_MESSAGE = "in an earlier attempt"
"""The message of a step that a retry did not run again."""


# Where a run or a step stands. A docstring here would become part of the OpenAPI document.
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
        """Whether it ended well, in full or in part."""
        return self in (Phase.SUCCEEDED, Phase.PARTIALLY_SUCCEEDED)

    @property
    def is_final(self) -> bool:
        """Whether it has ended."""
        return self not in (Phase.PENDING, Phase.QUEUED, Phase.RUNNING)

    @property
    def word(self) -> str:
        """The phase as Dagu spells it, which workflows see in `$DAG_RUN_STATUS`."""
        return "partially_succeeded" if self is Phase.PARTIALLY_SUCCEEDED else self.lower()


class EndReason(StrEnum):
    """The reason that the runner gives for a run's final phase."""

    COMPLETED = "Completed"
    STEP_FAILED = "StepFailed"
    SETUP_FAILED = "SetupFailed"
    PRECONDITION_NOT_MET = "PreconditionNotMet"
    TIMED_OUT = "TimedOut"
    STOPPED = "Stopped"
    OUT_OF_MEMORY = "OutOfMemory"


def has_started_by(record: "RunRecord", time: str) -> bool:
    """Whether an attempt had started at a time, as far as both times are known."""
    return not (time and record.started_at) or seconds_between(record.started_at, time) >= 0


def current_timestamp() -> str:
    """Return the present time as a record's timestamp."""
    return format_timestamp(datetime.now(UTC))


def format_timestamp(moment: datetime) -> str:
    """Format a time as records hold it: RFC 3339 in UTC, with milliseconds."""
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def seconds_between(start: str, end: str) -> float:
    """Return the seconds between two timestamps. An empty `end` means the present."""
    return (
        datetime.fromisoformat(end or current_timestamp()) - datetime.fromisoformat(start)
    ).total_seconds()


@dataclass
class StepRecord:
    """What happened to one step in one attempt."""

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
    """The path of its logs without `.out` or `.err`: absolute, or from the attempt's folder."""
    values: dict[str, Any] = field(default_factory=dict)
    """What it left for later steps, with secrets masked."""
    redacted: bool = False
    """Whether masking changed those values."""
    restorable_values: dict[str, Any] = field(default_factory=dict)
    """If so, the values as `to_storable` writes them. Without these a retry runs the step again."""
    sub_runs: list[str] = field(default_factory=list)
    """The IDs of the sub-DAG runs that it started."""
    reused: bool = False
    """Whether it ran in an earlier attempt, whose result this attempt has kept."""
    reason: str = ""
    """A `StepReason`, if one applies."""

    def __post_init__(self) -> None:
        # A record from the runner of release 0.1.0 says this only in the message.
        if self.message == REUSED_MESSAGE:
            self.reused = True


@dataclass
class RunRecord:
    """What happened in one attempt of a run. It is stored as `status.json`."""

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
    evaluated: dict[str, str] = field(default_factory=dict)
    """The results of `eval` in the DAG's `params` and `env`, as `to_storable` writes them."""
    outputs: dict[str, str] = field(default_factory=dict)
    """The steps' `output` variables."""
    published: dict[str, Any] = field(default_factory=dict)
    """The values from `stdout.outputs` and `outputs.write`."""
    commits: dict[str, str] = field(default_factory=dict)
    """The commit that each version of an action or a source was resolved to. It holds for this
    run, its sub-DAGs and its retries."""
    notes: list[str] = field(default_factory=list)
    """Messages for the user about what was not kept or not found, and what followed from that."""
    steps: list[StepRecord] = field(default_factory=list)

    def to_data(self) -> dict[str, Any]:
        """Return the record as JSON data. A step's empty fields are left out, to save space."""
        steps = [_non_empty_fields(step) for step in self.steps]
        return {"version": FORMAT_VERSION, **vars(self), "steps": steps}

    def to_json(self) -> bytes:
        return json.dumps(self.to_data()).encode()

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        """Parse a stored record, ignoring the fields that this version does not know."""
        try:
            data = json.loads(text)
            if data["version"] > FORMAT_VERSION:
                raise KubedagError("The record was written by a newer kubedag. Upgrade to read it.")
            steps = [StepRecord(**_known_fields(StepRecord, step)) for step in data["steps"]]
            return cls(**_known_fields(cls, data | {"steps": steps}))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise KubedagError(f"The record is damaged: {error}.") from None


def _non_empty_fields(step: StepRecord) -> dict[str, Any]:
    return {name: value for name, value in vars(step).items() if value}


def _known_fields(record_type: Any, data: dict[str, Any]) -> dict[str, Any]:
    known = {field.name: data[field.name] for field in fields(record_type) if field.name in data}
    return known | {"phase": Phase(data["phase"])}
