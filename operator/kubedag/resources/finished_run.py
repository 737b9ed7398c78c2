"""The little that the operator keeps in memory of each finished DAGRun."""

import sys
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from kubedag.resources.base import Manifest, Metadata
from kubedag.resources.dagrun import (
    SCHEDULED_AT_ANNOTATION,
    STOP_ANNOTATION,
    STORED_AT_ANNOTATION,
    DAGRun,
)
from kubedag_runner.records.record import Phase

UNFINISHED_SELECTOR = "status.finishedAt="
FINISHED_SELECTOR = "status.finishedAt!="
_FAMILY_CHARS = 8


@dataclass(frozen=True, slots=True, eq=False)
class FinishedRun:
    """A DAGRun that has `status.finishedAt`. Whoever must write its status fetches it whole."""

    namespace: str
    name: str
    uid: str
    resource_version: str
    dag: str
    phase: str
    finished_at: datetime
    ticket: int
    slot: datetime | None
    """The slot of the schedule that started it."""
    pod_name: str
    volume_name: str
    family: str
    """A run shares it with its sub-DAG runs. It is the end of its folder's name in the store."""
    is_sub_dag: bool
    is_generated: bool
    """One that was applied under a fixed name would be applied again by GitOps, and run again."""
    is_uploading: bool
    is_waiting_for_store: bool
    has_request: bool
    """Whether an annotation asks for a retry or a stop that the status does not acknowledge."""
    deletion_timestamp: datetime | None

    @classmethod
    def from_manifest(cls, manifest: Manifest) -> Self:
        status = manifest["status"] | {"steps": [], "outputs": {}}
        return cls.from_run(DAGRun.for_cache(manifest | {"status": status}))

    @classmethod
    def from_run(cls, run: DAGRun) -> Self:
        metadata = run.metadata
        status = run.status
        assert status.finished_at
        stop_request = metadata.annotations.get(STOP_ANNOTATION, "")
        has_stop_request = bool(stop_request) and stop_request != status.last_handled_stop
        outermost_folder = metadata.annotations.get(STORED_AT_ANNOTATION, "").partition("/pods/")[0]
        is_scheduled = SCHEDULED_AT_ANNOTATION in metadata.annotations
        return cls(
            namespace=sys.intern(run.namespace),
            name=run.name,
            uid=metadata.uid,
            resource_version=metadata.resource_version,
            dag=sys.intern(run.spec.dag),
            phase=sys.intern(status.phase or ""),
            finished_at=status.finished_at,
            ticket=status.ticket,
            slot=run.annotation_time(SCHEDULED_AT_ANNOTATION),
            pod_name=status.pod_name,
            volume_name=status.volume_name,
            family=outermost_folder[-_FAMILY_CHARS:] or metadata.uid[:_FAMILY_CHARS],
            is_sub_dag=run.sub_dag_call is not None,
            is_generated=bool(metadata.generate_name) or is_scheduled,
            is_uploading=status.is_uploading,
            is_waiting_for_store=status.is_waiting_for_store,
            has_request=run.has_pending_retry or has_stop_request,
            deletion_timestamp=metadata.deletion_timestamp,
        )

    @property
    def has_succeeded(self) -> bool:
        return self.phase == Phase.SUCCEEDED.value

    @property
    def is_settled(self) -> bool:
        """Whether neither its pod nor the operator has anything left to write."""
        return not (self.is_uploading or self.has_request or self.deletion_timestamp)

    @property
    def metadata(self) -> Metadata:
        """The part of its metadata that says which version of which object this is."""
        return Metadata(
            name=self.name,
            namespace=self.namespace,
            uid=self.uid,
            resource_version=self.resource_version,
            deletion_timestamp=self.deletion_timestamp,
        )
