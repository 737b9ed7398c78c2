"""Tells the audit log what people change through Kubernetes.

Only admission knows who asked, and it comes before the outcome. So a request is held until its
effect shows in the cluster, and counts as refused if none does.
"""

import time
from collections import deque
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from kubedag.cluster.informer import Informer
from kubedag.controllers.context import Context, now
from kubedag.resources.audit import AuditRecord, changed_fields
from kubedag.resources.base import Manifest, Metadata
from kubedag.resources.dagrun import RETRY, STOP
from kubedag_runner.names import DEFAULT_NAMESPACE

_SECONDS_TO_TAKE_EFFECT = 5
_PAUSE = timedelta(seconds=1)
_MOST_WAITING = 50_000
_BATCH = 500
_NOUNS = {"DAG": "dag", "DAGRun": "run", "Namespace": "namespace"}


@dataclass(frozen=True, slots=True)
class _Request:
    table: Informer[Any]
    operation: str
    metadata: Metadata
    record: AuditRecord
    deadline: float

    def shows_in(self, current: Metadata | None) -> bool:
        asked = self.metadata
        if not current or current.uid != asked.uid:
            return self.operation == "DELETE" or self.table.was_deleted(asked.uid)
        if self.operation == "DELETE":
            return current.deletion_timestamp is not None
        is_newer = int(current.resource_version) > int(asked.resource_version or 0)
        return is_newer and current.generation >= asked.generation


class AdmissionAuditor:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._held: dict[object, _Request] = {}
        self._ready: deque[AuditRecord] = deque(maxlen=_MOST_WAITING)

    def see(
        self,
        table: Informer[Any],
        operation: str,
        user: str,
        old: Manifest | None,
        new: Manifest | None,
    ) -> None:
        manifest = new or old or {}
        metadata = Metadata.model_validate(manifest["metadata"]).replace(annotations={}, labels={})
        verb, name = operation.lower(), metadata.name
        if old and new:
            marks = changed_fields(
                *(each["metadata"].get("annotations", {}) for each in (old, new))
            )
            verb = "stop" if STOP in marks else "retry" if RETRY in marks else verb
        if table.kind.name == "DAGRun":
            name = f"{manifest['spec']['dag']}/{name}"
        elif table.kind.name == "Namespace":
            name = (
                ", ".join(changed_fields(old.get("spec", {}), new.get("spec", {})))
                if old and new
                else ""
            )
        action, namespace = f"{verb}_{_NOUNS[table.kind.name]}", metadata.namespace or metadata.name
        record = AuditRecord(
            namespace=namespace, user=user, via="kubectl", action=action, object=name
        )
        # A Namespace's own creation or deletion is placed by how it turns out.
        record = self._placed(record) if metadata.namespace else record
        # The API server asks again when it repeats a write after a conflict.
        key = (metadata.uid, metadata.generation, user, action)
        self._held[key] = _Request(
            table, operation, metadata, record, time.monotonic() + _SECONDS_TO_TAKE_EFFECT
        )
        if len(self._held) == 1:
            self._context.own_agenda.add(self._settle, "/audit")

    async def _settle(self, _lane: str, _name: str) -> datetime | None:
        for key, request in list(self._held.items()):
            place = request.metadata.namespace, request.metadata.name
            seen = request.table.get(*place)
            is_done = request.shows_in(seen.metadata if seen else None)
            if not is_done:
                if time.monotonic() < request.deadline:
                    continue
                # Nothing is called refused on the word of a cache.
                found = await self._context.cluster.get(request.table.kind, *place)
                is_done = request.shows_in(
                    Metadata.model_validate(found["metadata"]) if found else None
                )
            record = request.record if request.metadata.namespace else self._placed(request.record)
            self._ready.append(record.replace(outcome="done" if is_done else "refused"))
            del self._held[key]
        while self._ready:
            batch = [self._ready.popleft() for _ in range(min(_BATCH, len(self._ready)))]
            if not await self._context.server.add_to_audit_log(batch):
                self._ready.extendleft(reversed(batch))
                break
        return now() + _PAUSE if self._held or self._ready else None

    def _placed(self, record: AuditRecord) -> AuditRecord:
        if self._context.world.namespaces.get("", record.namespace):
            return record
        return record.replace(
            namespace=DEFAULT_NAMESPACE, object=f"{record.namespace}/{record.object}".strip("/")
        )
