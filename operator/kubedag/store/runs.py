"""Reads the files of one run or sub-DAG run from the store.

A step can write whatever its pod can, so all of these files are checked as untrusted input.
"""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple, Self, TypeVar

from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from kubedag.resources.base import rfc3339
from kubedag.store.history import RunHistory
from kubedag.store.run_files import RunFile, RunFiles
from kubedag.store.step_logs import StepLog
from kubedag.store.summary import Summary
from kubedag_runner.protocol import uploads
from kubedag_runner.records.folder import RECORD_FILE, RUN_LOG_FILE
from kubedag_runner.records.record import Phase, RunRecord, StepRecord, has_started_by
from kubedag_runner.records.timeline import LOG_SUFFIXES

T = TypeVar("T")

_PHASE_AFTER_INTERRUPTION = {Phase.RUNNING: Phase.ABORTED, Phase.PENDING: Phase.SKIPPED}
_SUB_RUN_NAME = re.compile(
    rf"(?P<dagrun>[a-z0-9][a-z0-9.-]*?)??(?:(?:^|\.)(?P<child>{uploads.SUB_RUN_ID_PATTERN}))?"
)
"""`DAGRUN` ran in a pod of its own, `CHILD` in the same pod, and `DAGRUN.CHILD` in that pod."""
_MAX_CAUSE_CHARS = 300


class Artifact(BaseModel):
    """One entry in an attempt's list of artifacts."""

    path: str
    key: str = Field(pattern=r"^artifacts/[0-9]{1,9}-[A-Za-z0-9_-]{1,40}$")
    size: int


class WorkspaceNote(BaseModel):
    """An attempt's note on its workspace archive. Both fields are empty if it succeeded."""

    digest: str = Field("", pattern="^([0-9a-f]{64})?$")
    cause: str = ""
    """Why the workspace was not kept."""


class StoredArtifact(NamedTuple):
    """An artifact's path as the workflow named it, its size in bytes, and its content."""

    path: str
    size: int
    file: RunFile


class ResumableWorkspace(NamedTuple):
    """The workspace archive that a new attempt starts from, if there is one."""

    file: RunFile | None = None
    digest: str = ""
    note: str = ""
    """What to tell the user, if steps that had finished will run again."""


_RECORD_ADAPTER = TypeAdapter(RunRecord)
_ARTIFACTS_ADAPTER = TypeAdapter(list[Artifact])
_WORKSPACE_NOTE_ADAPTER = TypeAdapter(WorkspaceNote)


@dataclass(frozen=True, slots=True)
class StoredRun:
    """A run in the store: one that had a DAGRun, or a sub-DAG run inside such a run's pod."""

    history: RunHistory
    summary: Summary
    """The summary of the DAGRun whose pod ran it."""
    files: RunFiles
    """The files of that DAGRun."""
    child: str = ""
    """For a sub-DAG run inside that pod, its ID there."""

    @classmethod
    def open(cls, history: RunHistory, summary: Summary, child: str = "") -> Self:
        return cls(history, summary, history.files(summary.folder), child)

    @property
    def sub_run_id(self) -> str:
        """Its ID below the top-level run, or "" if it is that run."""
        if not self.summary.parent:
            return self.child
        if not self.child:
            return self.summary.run_id
        return f"{self.summary.run_id}.{self.child}"

    def qualify_sub_run_id(self, listed_id: str) -> str:
        """Turn an ID that one of this run's steps lists into the ID below the top-level run."""
        is_in_same_pod = re.fullmatch(uploads.SUB_RUN_ID_PATTERN, listed_id)
        if self.summary.parent and is_in_same_pod:
            return f"{self.summary.run_id}.{listed_id}"
        return listed_id

    async def find_sub_run(self, sub_run_id: str) -> "StoredRun | None":
        """Return the sub-DAG run with this ID below the top-level run."""
        match = _SUB_RUN_NAME.fullmatch(sub_run_id)
        if not match or not sub_run_id:
            return None
        child = match["child"] or ""
        if not match["dagrun"]:
            return replace(self, child=child)
        top_folder = self.summary.folder.partition("/pods/")[0]
        summary = await self.history.read_summary(f"{top_folder}/pods/{match['dagrun']}")
        return StoredRun.open(self.history, summary, child) if summary else None

    def file(self, key: str) -> RunFile:
        return self.files.file(f"children/{self.child}/{key}" if self.child else key)

    async def list_attempts(self) -> list[int]:
        if not self.child:
            last_attempt = max(self.summary.attempt, 1)
            return list(range(1, last_attempt + 1))
        attempts = []
        for name in await self.files.list_folders(f"children/{self.child}"):
            if name.startswith("attempt_"):
                attempts.append(int(name.removeprefix("attempt_")))
        return sorted(attempts)

    async def read_record(self, attempt: int = 0) -> RunRecord | None:
        """Return an attempt's record, by default the last attempt's.

        The summary overrides it, because the control plane has the last word on how a run ended.
        """
        attempts = await self.list_attempts()
        if not attempts:
            return None
        attempt = attempt or attempts[-1]
        if attempt not in attempts:
            return None

        summary = self.summary
        record = await self._read_document(attempt, RECORD_FILE, _RECORD_ADAPTER)
        if not record:
            if self.child:
                return None
            record = RunRecord(summary.namespace, summary.dag, summary.run_id, attempt)
        record.namespace = summary.namespace
        record.attempt = attempt
        _drop_invalid_times(record)

        is_current = attempt >= summary.attempt
        if not self.child:
            _override_origin(record, summary)
            if is_current:
                _override_state(record, summary)
        has_pod_ended = summary.is_settled or not is_current
        if has_pod_ended:
            _finalize(record)
        return record

    async def read_record_as_of(self, time: str) -> RunRecord | None:
        """Return the last attempt that had started by a time, or without a time the last of all."""
        record = await self.read_record()
        while record and record.attempt > 1 and not has_started_by(record, time):
            record = await self.read_record(record.attempt - 1)
        return record

    async def has_own_result(self) -> bool:
        """Whether the pod stored a final record of the current attempt."""
        record = await self._read_document(self.summary.attempt, RECORD_FILE, _RECORD_ADAPTER)
        return bool(record and record.phase.is_final)

    def step_log(self, record: RunRecord, step: StepRecord) -> StepLog:
        """Return a step's log. It is empty if the record names no valid one."""
        key = uploads.log_key(record, step)
        is_valid = step.log and uploads.KEY_PATTERN.fullmatch(f"{key}.out")
        prefix = key if is_valid else "no-log"
        return StepLog(*(self.file(f"{prefix}{suffix}") for suffix in LOG_SUFFIXES))

    def run_log(self, record: RunRecord) -> RunFile:
        return self.file(f"attempt_{record.attempt}/{RUN_LOG_FILE}")

    async def list_artifacts(self, record: RunRecord) -> list[StoredArtifact]:
        attempt = record.attempt
        artifacts = await self._read_document(attempt, uploads.ARTIFACTS_FILE, _ARTIFACTS_ADAPTER)
        return [
            StoredArtifact(item.path, item.size, self.file(f"attempt_{attempt}/{item.key}"))
            for item in artifacts or []
        ]

    async def find_resumable_workspace(self, attempt: int) -> ResumableWorkspace:
        """Find the newest workspace archive that a new attempt can start from."""
        # Why the work of the newest attempt that ran any step is lost. Empty while none is.
        loss = ""
        for earlier in range(attempt - 1, 0, -1):
            kept = await self._read_document(
                earlier, uploads.WORKSPACE_NOTE_FILE, _WORKSPACE_NOTE_ADAPTER
            )
            archive = self.file(f"attempt_{earlier}/{uploads.WORKSPACE_ARCHIVE}")
            if kept and kept.digest and await archive.size():
                note = f"This attempt goes on from attempt {earlier}, because {loss}."
                return ResumableWorkspace(archive, kept.digest, note if loss else "")

            record = None if loss else await self.read_record(earlier)
            if record and record.steps:
                if record.phase is Phase.SUCCEEDED:
                    return _start_afresh(f"attempt {earlier} succeeded")
                loss = f"the workspace of attempt {earlier} was not kept"
                if kept and kept.cause:
                    loss += f": {kept.cause[:_MAX_CAUSE_CHARS]}"

            has_succeeded = kept and not kept.cause and not kept.digest
            if has_succeeded:
                break
        return _start_afresh(loss) if loss else ResumableWorkspace()

    async def _read_document(self, attempt: int, name: str, adapter: TypeAdapter[T]) -> T | None:
        """Parse one of an attempt's JSON files. One that is invalid counts as missing."""
        text = await self.file(f"attempt_{attempt}/{name}").read_all()
        if not text:
            return None
        try:
            return adapter.validate_json(text)
        except ValidationError:
            return None


def _start_afresh(cause: str) -> ResumableWorkspace:
    return ResumableWorkspace(note=f"Every step runs again, because {cause}.")


def _drop_invalid_times(record: RunRecord) -> None:
    timed_records: list[RunRecord | StepRecord] = [record, *record.steps]
    for timed in timed_records:
        if not _is_valid_time(timed.started_at):
            timed.started_at = ""
        if not _is_valid_time(timed.finished_at):
            timed.finished_at = ""


def _is_valid_time(text: str) -> bool:
    """Whether it is an ISO time with a zone, in a year from 2000 to 2999."""
    try:
        return datetime.fromisoformat(text).tzinfo is not None and text.startswith("2")
    except ValueError:
        return False


def _override_origin(record: RunRecord, summary: Summary) -> None:
    """Take from the summary whose run this is and what started it."""
    is_inline_sub_dag = summary.parent and summary.document
    record.dag = summary.document if is_inline_sub_dag else summary.dag
    record.run_id = summary.run_id
    record.started_by = summary.started_by
    record.trigger = "retry" if record.attempt > 1 else summary.trigger
    record.params = record.params or summary.params


def _override_state(record: RunRecord, summary: Summary) -> None:
    """Take from the summary how the current attempt stands. The record keeps its finer times."""
    record.phase = summary.phase
    record.reason = summary.reason
    record.message = summary.message
    if summary.started_at and not record.started_at:
        record.started_at = rfc3339(summary.started_at)
    if not summary.finished_at:
        record.finished_at = ""
    elif not record.finished_at:
        record.finished_at = rfc3339(summary.finished_at)
    record.notes = list(dict.fromkeys([*record.notes, *summary.notes]))


def _finalize(record: RunRecord) -> None:
    """End the run and the steps that a record leaves open, although its pod has ended."""
    if not record.phase.is_final:
        record.phase = Phase.FAILED
        record.reason = "NoResult"
        record.message = "Its pod ended without storing a result."
    for step in record.steps:
        step.phase = _PHASE_AFTER_INTERRUPTION.get(step.phase, step.phase)
