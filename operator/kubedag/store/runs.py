"""Reads one run or sub-DAG run from the store. What a pod wrote there is checked as input."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar

from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from kubedag.resources.base import rfc3339
from kubedag.store.files import StoredFile
from kubedag.store.history import RunHistory
from kubedag.store.summary import Summary
from kubedag_runner.records import shipment
from kubedag_runner.records.folder import RECORD, RUN_LOG
from kubedag_runner.records.record import Phase, RunRecord, StepRecord

T = TypeVar("T")

_CUT_SHORT = {Phase.RUNNING: Phase.ABORTED, Phase.PENDING: Phase.SKIPPED}


class Artifact(BaseModel):
    path: str
    key: str = Field(pattern=r"^artifacts/[0-9]{1,9}-[A-Za-z0-9_-]{1,40}$")
    size: int


class KeptWorkspace(BaseModel):
    digest: str = Field("", pattern="^([0-9a-f]{64})?$")
    cause: str = ""
    """Why there is none. With neither, the attempt succeeded."""


_RECORD, _ARTIFACTS = TypeAdapter(RunRecord), TypeAdapter(list[Artifact])
_WORKSPACE = TypeAdapter(KeptWorkspace)


@dataclass(frozen=True, slots=True)
class StoredRun:
    history: RunHistory
    summary: Summary
    """Of the DAGRun whose pod ran it."""
    child: str = ""
    """The ID of a sub-DAG run inside that pod."""

    @property
    def folder(self) -> str:
        return self.summary.folder + (f"/children/{self.child}" if self.child else "")

    @property
    def sub_run_id(self) -> str:
        """Its name below the run at the top, or "" for that run."""
        return ".".join(filter(None, (self.summary.parent and self.summary.run_id, self.child)))

    def id_below(self, run_id: str) -> str:
        """The name of a run that one of its steps lists."""
        is_inside = self.summary.parent and re.fullmatch(shipment.SUB_RUN_ID, run_id)
        return f"{self.summary.run_id}.{run_id}" if is_inside else run_id

    async def sub_run(self, sub_run_id: str) -> "StoredRun | None":
        found = re.fullmatch(
            rf"([a-z0-9][a-z0-9.-]*?)??(?:(?:^|\.)({shipment.SUB_RUN_ID}))?", sub_run_id
        )
        if not found or not sub_run_id:
            return None
        top = self.summary.folder.partition("/pods/")[0]
        summary = await self.history.read(f"{top}/pods/{found[1]}") if found[1] else self.summary
        return StoredRun(self.history, summary, found[2] or "") if summary else None

    def file(self, key: str) -> StoredFile:
        return StoredFile(self.history.objects, f"{self.folder}/{key}")

    async def attempts(self) -> list[int]:
        if not self.child:
            return list(range(1, max(self.summary.attempt, 1) + 1))
        names = (
            each.rpartition("/")[2] for each in await self.history.objects.list_folders(self.folder)
        )
        return sorted(int(name[8:]) for name in names if name.startswith("attempt_"))

    async def record(self, attempt: int = 0) -> RunRecord | None:
        """By default the last. The control plane has the last word on how a run ended."""
        summary, numbers = self.summary, await self.attempts()
        if not numbers or (attempt := attempt or numbers[-1]) not in numbers:
            return None
        record = await self._document(f"attempt_{attempt}/{RECORD}", _RECORD)
        if self.child and not record:
            return None
        record = record or RunRecord(summary.namespace, summary.dag, summary.run_id, attempt)
        record.namespace, record.attempt = summary.namespace, attempt
        timed: list[RunRecord | StepRecord] = [record, *record.steps]
        for each in timed:
            each.started_at, each.finished_at = _time(each.started_at), _time(each.finished_at)
        is_current = attempt >= summary.attempt
        if not self.child:
            _overrule(record, summary, is_current)
        if not record.phase.is_final and (summary.is_settled or not is_current):
            record.phase, record.reason = Phase.FAILED, "NoResult"
            record.message = "Its pod ended without storing a result."
        if record.phase.is_final and (summary.is_settled or not is_current):
            for step in record.steps:
                step.phase = _CUT_SHORT.get(step.phase, step.phase)
        return record

    async def has_own_result(self) -> bool:
        record = await self._document(f"attempt_{self.summary.attempt}/{RECORD}", _RECORD)
        return bool(record and record.phase.is_final)

    def step_log(self, record: RunRecord, step: StepRecord, stream: str) -> StoredFile:
        key = f"{shipment.log_key(record, step)}.{'err' if stream == 'stderr' else 'out'}"
        return self.file(key if step.log and shipment.KEY.fullmatch(key) else "no-log")

    def run_log(self, record: RunRecord) -> StoredFile:
        return self.file(f"attempt_{record.attempt}/{RUN_LOG}")

    async def artifacts(self, record: RunRecord) -> list[tuple[Artifact, StoredFile]]:
        attempt = f"attempt_{record.attempt}"
        listed = await self._document(f"{attempt}/{shipment.ARTIFACTS}", _ARTIFACTS) or []
        return [(artifact, self.file(f"{attempt}/{artifact.key}")) for artifact in listed]

    async def workspace(self, attempt: int) -> tuple[StoredFile | None, str, str]:
        """For an attempt that begins: what it goes on from, its digest, and what to tell the
        user."""
        cause, ran = "", False
        for earlier in range(attempt - 1, 0, -1):
            kept = await self._document(f"attempt_{earlier}/{shipment.WORKSPACE_NOTE}", _WORKSPACE)
            file = self.file(f"attempt_{earlier}/{shipment.WORKSPACE}")
            if kept and kept.digest and await file.size():
                note = f"This attempt goes on from attempt {earlier}, because {cause}." * ran
                return file, kept.digest, note
            if not ran and (record := await self.record(earlier)) and record.steps:
                ran, cause = True, f"the workspace of attempt {earlier} was not kept"
                cause += f": {kept.cause[:300]}" if kept and kept.cause else ""
                if record.phase is Phase.SUCCEEDED:
                    return None, "", f"Every step runs again, because attempt {earlier} succeeded."
            if kept and not (kept.cause or kept.digest):
                break
        return None, "", f"Every step runs again, because {cause}." * ran

    async def _document(self, key: str, shape: TypeAdapter[T]) -> T | None:
        text = await self.history.objects.get(f"{self.folder}/{key}")
        try:
            return shape.validate_json(text) if text else None
        except ValidationError:
            return None


def _time(text: str) -> str:
    try:
        return text if datetime.fromisoformat(text).tzinfo and text.startswith("2") else ""
    except ValueError:
        return ""


def _overrule(record: RunRecord, summary: Summary, is_current: bool) -> None:
    def text(moment: Any) -> str:
        return rfc3339(moment) if moment else ""

    record.dag, record.run_id = (summary.parent and summary.document) or summary.dag, summary.run_id
    record.started_by = summary.started_by
    record.trigger = "retry" if record.attempt > 1 else summary.trigger
    record.params = record.params or summary.params
    if is_current:
        record.phase, record.reason, record.message = summary.phase, summary.reason, summary.message
        record.started_at = record.started_at or text(summary.started_at)
        record.finished_at = text(summary.finished_at) and (
            record.finished_at or text(summary.finished_at)
        )
        record.notes = list(dict.fromkeys([*record.notes, *summary.notes]))
