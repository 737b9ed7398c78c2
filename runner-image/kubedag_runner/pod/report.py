"""A run's record as the status of its DAGRun, which stays small whatever the run does."""

import json
from enum import StrEnum
from typing import Any

from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from kubedag_runner.values.text import as_text

MAX_STEPS = 100
MAX_TEXT = 256
MAX_OUTPUTS = 64
MAX_OUTPUT = 4096
MAX_NOTES = 8
MAX_NOTE = 512
OUT_OF_MEMORY = "OutOfMemory"

_STEPS_BUDGET = 32 * 1024
_OUTPUTS_BUDGET = 24 * 1024
_FIRST = {Phase.FAILED: 0, Phase.ABORTED: 1, Phase.RUNNING: 1}


class Delivery(StrEnum):
    """How far a run's record and logs are on their way to the run store."""

    STREAMING = "Streaming"
    WAITING = "Waiting"
    """The run is over, and its pod waits for the server."""
    COMPLETE = "Complete"
    INCOMPLETE = "Incomplete"


def storage(state: Delivery, notes: list[str]) -> dict[str, Any]:
    listed = [_cut(note, MAX_NOTE) for note in notes[:MAX_NOTES]]
    return {"store": {"state": state, "notes": listed or None}}


def states(phase: Phase) -> dict[str, bool | None]:
    """The conditions of a run in this phase."""
    if not phase.is_final:
        return {"Succeeded": None, "Reconciling": True}
    return {"Succeeded": True} if phase.is_success else {"Succeeded": False, "Stalled": True}


def progress(record: RunRecord) -> dict[str, Any]:
    done = sum(step.phase.is_final for step in record.steps)
    status = {"progress": f"{done}/{len(record.steps)}", "steps": _steps(record.steps)}
    return status | {"outputs": _outputs(record) or None}


def result(phase: Phase, reason: str, message: str, time: str) -> dict[str, Any]:
    conditions = [
        {
            "type": kind,
            "status": "Unknown" if state is None else str(state),
            "reason": reason,
            "message": message,
            "lastTransitionTime": whole_seconds(time),
        }
        for kind, state in states(phase).items()
    ]
    return {"phase": phase, "conditions": conditions}


def whole_seconds(stamp: str) -> str:
    return stamp and f"{stamp[:19]}Z"


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 3] + "..."


def _steps(steps: list[StepRecord]) -> list[dict[str, Any]]:
    chosen, size = {}, 0
    for index in sorted(range(len(steps)), key=lambda i: _FIRST.get(steps[i].phase, 2))[:MAX_STEPS]:
        step = steps[index]
        entry = {
            "name": _cut(step.name, 255),
            "phase": step.phase,
            "startedAt": whole_seconds(step.started_at),
            "finishedAt": whole_seconds(step.finished_at),
            "workingDir": _cut(step.working_dir, MAX_TEXT),
            "message": _cut(step.message, MAX_TEXT),
        }
        if (size := size + len(json.dumps(entry))) > _STEPS_BUDGET:
            break
        chosen[index] = {key: value for key, value in entry.items() if value}
    return [chosen[index] for index in sorted(chosen)]


def _outputs(record: RunRecord) -> dict[str, str]:
    """A value that does not fit says so. A part of it could be mistaken for the whole."""
    outputs, size = {}, 0
    for name, value in list((record.published | record.outputs).items())[:MAX_OUTPUTS]:
        text = as_text(value)
        if len(text) > MAX_OUTPUT or size + len(json.dumps(text)) > _OUTPUTS_BUDGET:
            text = f"<{len(text)} characters, too large for status>"
        outputs[_cut(name, 64)] = text
        size += len(json.dumps(text))
    return outputs
