"""What the control plane knows of a run, kept beyond its DAGRun. It is a stored format."""

import json
import re
from datetime import datetime
from typing import Self

from kubedag.resources.base import ApiModel, Time
from kubedag.resources.dagrun import SCHEDULED_AT, STARTED_BY, STORED_AT, TRIGGER, DAGRun
from kubedag_runner.errors import KubedagError
from kubedag_runner.records.folder import run_path, runs_root
from kubedag_runner.records.record import Phase
from kubedag_runner.values.text import as_text

FORMAT_VERSION = 1
_FOLDER = r"/\d{4}/\d\d/\d\d/dag-run_[\w.-]+(/pods/\w[\w.-]*)?"
_LONGEST_PARAM = 1000


def folder_of(run: DAGRun) -> str:
    """The UID keeps apart two runs that had one name."""
    stored_at = run.metadata.annotations.get(STORED_AT, "")
    if re.fullmatch(runs_root(run.namespace) + _FOLDER, stored_at):
        return stored_at
    path = run_path(run.namespace, run.metadata.creation_timestamp, run.spec.dag, run.name)
    return f"{path}_{run.metadata.uid[:8]}"


class Summary(ApiModel):
    namespace: str
    dag: str
    run_id: str
    folder: str
    uid: str
    """Of its latest DAGRun."""
    created_at: Time
    order: int = 0
    """Tells runs apart that were created in one second."""
    as_of: int = 0
    """The DAGRun's resource version, so that a server which lags behind undoes nothing."""
    document: str = ""
    parent: str = ""
    trigger: str = "manual"
    started_by: str = ""
    scheduled_at: Time | None = None
    params: dict[str, str] = {}
    """As given, and cut to a length. The record has them whole."""
    queue: str = ""
    plan_digest: str = ""
    attempt: int = 0
    phase: Phase = Phase.QUEUED
    reason: str = ""
    message: str = ""
    started_at: Time | None = None
    finished_at: Time | None = None
    is_delivering: bool = False
    """Whether its pod may still add to the store."""
    notes: list[str] = []

    @classmethod
    def from_run(cls, run: DAGRun, before: "Summary | None" = None) -> "Summary":
        status, annotations, call = run.status, run.metadata.annotations, run.call
        is_reopened = run.is_finished and run.awaits_retry
        phase = Phase.QUEUED if is_reopened else Phase(status.phase or Phase.QUEUED)
        said = status.condition("Succeeded")
        ended = status.finished_at or (said.last_transition_time if said else None)
        origin = before or cls(
            namespace=run.namespace,
            dag=run.spec.dag,
            run_id=run.name,
            folder=folder_of(run),
            uid=run.metadata.uid,
            created_at=run.metadata.creation_timestamp,
            order=status.ticket or int(run.metadata.resource_version),
            document=run.spec.document,
            parent=call.parent if call else "",
            trigger=annotations.get(TRIGGER, "manual"),
            started_by=annotations.get(STARTED_BY, ""),
            scheduled_at=run.time(SCHEDULED_AT),
            params={k: as_text(v)[:_LONGEST_PARAM] for k, v in run.spec.params.items()},
        )
        return origin.replace(
            uid=run.metadata.uid,
            queue=status.queue or run.spec.queue,
            plan_digest=status.plan_digest or origin.plan_digest,
            attempt=(status.attempt + is_reopened if status.attempt else 0)
            or (run.earlier_attempts and run.earlier_attempts + 1),
            phase=phase,
            reason="" if is_reopened else status.reason,
            message="" if is_reopened else status.message,
            started_at=None if is_reopened else status.started_at,
            finished_at=ended if phase.is_final else None,
            is_delivering=status.is_delivering,
            notes=status.store.notes if status.store and not is_reopened else [],
        )

    def as_orphaned(self, now: datetime) -> Self:
        """Its DAGRun is gone, so nothing more will be heard of it."""
        if self.phase.is_final:
            note = ["The DAGRun was deleted before all was stored."] if self.is_delivering else []
            return self.replace(is_delivering=False, notes=[*self.notes, *note])
        return self.replace(
            phase=Phase.ABORTED,
            reason="Deleted",
            message="The DAGRun was deleted before the run ended.",
            finished_at=now.replace(microsecond=0),
            is_delivering=False,
        )

    @property
    def is_settled(self) -> bool:
        return self.phase.is_final and not self.is_delivering

    def to_json(self) -> bytes:
        return json.dumps({"version": FORMAT_VERSION} | self.to_manifest()).encode()

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        try:
            data = json.loads(text)
            if data["version"] > FORMAT_VERSION:
                raise KubedagError("The run was stored by a newer kubedag. Upgrade to read it.")
            return cls.model_validate(data)
        except (ValueError, TypeError, LookupError):
            raise KubedagError("The run's summary in the store is damaged.") from None
