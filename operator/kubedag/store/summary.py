"""A run's summary: what the control plane knows of it, kept after its DAGRun is gone."""

import json
import re
from datetime import datetime
from typing import Any, Self

from kubedag.resources.base import ApiModel, Manifest, Time
from kubedag.resources.dagrun import (
    SCHEDULED_AT_ANNOTATION,
    STARTED_BY_ANNOTATION,
    STORED_AT_ANNOTATION,
    TRIGGER_ANNOTATION,
    DAGRun,
)
from kubedag.store.packs import FORMAT_VERSION
from kubedag_runner.errors import KubedagError
from kubedag_runner.records.folder import run_path, runs_root
from kubedag_runner.records.record import Phase
from kubedag_runner.values.text import as_text

_RUN_FOLDER_PATTERN = r"/\d{4}/\d\d/\d\d/dag-run_[\w.-]+(/pods/\w[\w.-]*)?"
_MAX_PARAM_CHARS = 1000


def run_folder(run: DAGRun) -> str:
    """Return a run's folder in the store.

    A sub-DAG run and a recreated DAGRun name theirs in an annotation, which counts only if it lies
    in the run's own namespace. Any other folder ends in the UID, which keeps apart two runs that
    had the same name.
    """
    stored_at = run.metadata.annotations.get(STORED_AT_ANNOTATION, "")
    if re.fullmatch(runs_root(run.namespace) + _RUN_FOLDER_PATTERN, stored_at):
        return stored_at
    path = run_path(run.namespace, run.metadata.creation_timestamp, run.spec.dag, run.name)
    return f"{path}_{run.metadata.uid[:8]}"


class Summary(ApiModel):
    """The content of a run's `run.json`, which is a stored format. No pod can write it."""

    version: int = FORMAT_VERSION
    """The store format in which the run was begun. It decides which index lists it."""
    namespace: str
    dag: str
    run_id: str
    folder: str
    uid: str
    """The UID of the run's latest DAGRun."""
    first_uid: str = ""
    """The UID of its first DAGRun, if that is another. Its sub-DAG runs are named after it."""
    created_at: Time
    order: int = 0
    """Sorts the runs that were created in the same second."""
    as_of: int = 0
    """The DAGRun's resource version, so that a server which lags behind undoes nothing."""
    document: str = ""
    parent: str = ""
    """For a sub-DAG run in a pod of its own, the run that called it."""
    trigger: str = "manual"
    started_by: str = ""
    scheduled_at: Time | None = None
    params: dict[str, str] = {}
    """The parameters as they were given, each cut to a length. The record has them whole."""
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
    def from_run(cls, run: DAGRun, previous: "Summary | None" = None) -> "Summary":
        """Summarize a DAGRun. How the run came about is kept from its previous summary, if any."""
        status = run.status
        base = previous or cls._describe_origin(run)
        replaced_uid = base.uid if base.uid != run.metadata.uid else ""
        summary = base.replace(
            uid=run.metadata.uid,
            first_uid=base.first_uid or replaced_uid,
            queue=status.queue or run.spec.queue,
            plan_digest=status.plan_digest or base.plan_digest,
            attempt=_current_attempt(run),
            is_delivering=status.is_uploading,
        )
        if _is_about_to_retry(run):
            # The status still describes the attempt that has ended.
            return summary.replace(
                phase=Phase.QUEUED,
                reason="",
                message="",
                started_at=None,
                finished_at=None,
                notes=[],
            )
        phase = Phase(status.phase or Phase.QUEUED)
        return summary.replace(
            phase=phase,
            reason=status.reason,
            message=status.message,
            started_at=status.started_at,
            finished_at=_end_time(run) if phase.is_final else None,
            notes=status.store.notes if status.store else [],
        )

    @classmethod
    def _describe_origin(cls, run: DAGRun) -> Self:
        annotations = run.metadata.annotations
        call = run.sub_dag_call
        params = {
            name: as_text(value)[:_MAX_PARAM_CHARS] for name, value in run.spec.params.items()
        }
        return cls(
            namespace=run.namespace,
            dag=run.spec.dag,
            run_id=run.name,
            folder=run_folder(run),
            uid=run.metadata.uid,
            created_at=run.metadata.creation_timestamp,
            order=run.status.ticket or int(run.metadata.resource_version),
            document=run.spec.document,
            parent=call.parent if call else "",
            trigger=annotations.get(TRIGGER_ANNOTATION, "manual"),
            started_by=annotations.get(STARTED_BY_ANNOTATION, ""),
            scheduled_at=run.annotation_time(SCHEDULED_AT_ANNOTATION),
            params=params,
        )

    def as_orphaned(self, now: datetime) -> Self:
        """Return the final summary of a run whose DAGRun is gone, so that no news will come."""
        if not self.phase.is_final:
            return self.replace(
                phase=Phase.ABORTED,
                reason="Deleted",
                message="The DAGRun was deleted before the run ended.",
                finished_at=now.replace(microsecond=0),
                is_delivering=False,
            )
        if self.is_delivering:
            notes = [*self.notes, "The DAGRun was deleted before all was stored."]
            return self.replace(is_delivering=False, notes=notes)
        return self

    @property
    def is_settled(self) -> bool:
        """Whether the run has ended, and its pod will add nothing more to the store."""
        return self.phase.is_final and not self.is_delivering

    def to_data(self) -> Manifest:
        return {"version": self.version} | self.to_manifest()

    def to_json(self) -> bytes:
        return json.dumps(self.to_data()).encode()

    @classmethod
    def from_data(cls, data: Any) -> Self:
        """Read a stored summary. Raises KubedagError if it is damaged or of a newer format."""
        try:
            if data["version"] > FORMAT_VERSION:
                raise KubedagError("The run was stored by a newer kubedag. Upgrade to read it.")
            return cls.model_validate(data)
        except (ValueError, TypeError, LookupError):
            raise KubedagError("The run's summary in the store is damaged.") from None


def _is_about_to_retry(run: DAGRun) -> bool:
    return run.is_finished and run.has_pending_retry


def _current_attempt(run: DAGRun) -> int:
    """Return the number of the attempt that runs or is next, or 0 before a new run's first."""
    if run.status.attempt:
        return run.status.attempt + 1 if _is_about_to_retry(run) else run.status.attempt
    # A DAGRun that was recreated for a retry has no attempt in its status at first.
    return run.earlier_attempts + 1 if run.earlier_attempts else 0


def _end_time(run: DAGRun) -> datetime | None:
    if run.status.finished_at:
        return run.status.finished_at
    condition = run.status.condition("Succeeded")
    return condition.last_transition_time if condition else None
