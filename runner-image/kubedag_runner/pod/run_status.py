"""Turns a run's record into patches of its DAGRun's status, which stays small whatever it does."""

import json
from enum import StrEnum
from typing import Any, NamedTuple

from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from kubedag_runner.values.text import as_text

StatusPatch = dict[str, Any]
"""A merge patch of a DAGRun's `status`."""

MAX_STEPS = 100
MAX_TEXT_LENGTH = 256
MAX_OUTPUTS = 64
MAX_OUTPUT_LENGTH = 4096
MAX_NOTES = 8
MAX_NOTE_LENGTH = 512
MAX_STEP_REASON_LENGTH = 32
RUNNING_HANDLERS = "RunningHandlers"

_MAX_STEP_NAME_LENGTH = 255
_MAX_OUTPUT_NAME_LENGTH = 64
_STEPS_BUDGET_BYTES = 32 * 1024
_OUTPUTS_BUDGET_BYTES = 24 * 1024
_STEP_RANKS = {Phase.FAILED: 0, Phase.ABORTED: 1, Phase.RUNNING: 1}
"""Where not all steps fit in the status, those of the lowest rank are listed."""
_OTHER_STEP_RANK = 2


class UploadState(StrEnum):
    """How far a run's record and logs are on their way to the run store."""

    STREAMING = "Streaming"
    WAITING = "Waiting"
    """The run is over, and its pod waits for the server."""
    COMPLETE = "Complete"
    INCOMPLETE = "Incomplete"


class StoreReport(NamedTuple):
    """What the runner says in `status.store`."""

    state: UploadState
    notes: list[str]
    is_resumable: bool = False
    """The pod was ended from outside, and has saved all that the next pod needs."""
    has_left_handlers: bool = False
    """The pod was ended from outside, and has left the handlers to the next pod."""


def store_patch(store: StoreReport) -> StatusPatch:
    notes = [_truncate(note, MAX_NOTE_LENGTH) for note in store.notes[:MAX_NOTES]]
    fields: StatusPatch = {"state": store.state, "notes": notes or None}
    if store.is_resumable:
        fields["resumable"] = True
    if store.has_left_handlers:
        fields["handlersLeft"] = True
    return {"store": fields}


def progress_patch(record: RunRecord) -> StatusPatch:
    finished_steps = sum(step.phase.is_final for step in record.steps)
    return {
        "progress": f"{finished_steps}/{len(record.steps)}",
        "steps": _list_steps(record.steps),
        "outputs": _list_outputs(record) or None,
    }


def phase_patch(phase: Phase, reason: str, message: str, timestamp: str) -> StatusPatch:
    conditions = [
        {
            "type": condition_type,
            "status": "Unknown" if state is None else str(state),
            "reason": reason,
            "message": message,
            "lastTransitionTime": to_whole_seconds(timestamp),
        }
        for condition_type, state in condition_states(phase).items()
    ]
    return {"phase": phase, "conditions": conditions}


def condition_states(phase: Phase) -> dict[str, bool | None]:
    """Return the status of each condition of a run in this phase. None means `Unknown`."""
    if not phase.is_final:
        return {"Succeeded": None, "Reconciling": True}
    if phase.is_success:
        return {"Succeeded": True}
    return {"Succeeded": False, "Stalled": True}


def to_whole_seconds(timestamp: str) -> str:
    """Drop the milliseconds of a record's timestamp, as Kubernetes keeps none."""
    return f"{timestamp[:19]}Z" if timestamp else ""


def _truncate(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 3] + "..."


def _list_steps(steps: list[StepRecord]) -> list[StatusPatch]:
    """Return the steps that fit, in the workflow's order. Failed and running ones go in first."""

    def rank(index: int) -> int:
        return _STEP_RANKS.get(steps[index].phase, _OTHER_STEP_RANK)

    entries = {}
    used_bytes = 0
    for index in sorted(range(len(steps)), key=rank)[:MAX_STEPS]:
        step = steps[index]
        entry = {
            "name": _truncate(step.name, _MAX_STEP_NAME_LENGTH),
            "phase": step.phase,
            "startedAt": to_whole_seconds(step.started_at),
            "finishedAt": to_whole_seconds(step.finished_at),
            "workingDir": _truncate(step.working_dir, MAX_TEXT_LENGTH),
            "reason": step.reason[:MAX_STEP_REASON_LENGTH],
            "message": _truncate(step.message, MAX_TEXT_LENGTH),
        }
        used_bytes += len(json.dumps(entry))
        if used_bytes > _STEPS_BUDGET_BYTES:
            break
        entries[index] = {key: value for key, value in entry.items() if value}
    return [entries[index] for index in sorted(entries)]


def _list_outputs(record: RunRecord) -> dict[str, str]:
    """Return the outputs. One that does not fit says so, as a part could pass for the whole."""
    outputs = {}
    used_bytes = 0
    values = record.published | record.outputs
    for name, value in list(values.items())[:MAX_OUTPUTS]:
        text = as_text(value)
        if (
            len(text) > MAX_OUTPUT_LENGTH
            or used_bytes + len(json.dumps(text)) > _OUTPUTS_BUDGET_BYTES
        ):
            text = f"<{len(text)} characters, too large for status>"
        outputs[_truncate(name, _MAX_OUTPUT_NAME_LENGTH)] = text
        used_bytes += len(json.dumps(text))
    return outputs
