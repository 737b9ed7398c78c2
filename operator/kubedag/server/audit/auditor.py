"""Writes audit records to the store, and holds them in memory while the store is down."""

import logging
import re
from collections import Counter, deque
from contextlib import suppress
from datetime import timedelta
from typing import NamedTuple

from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue, WorkQueue
from kubedag.resources.audit import AuditRecord, Outcome
from kubedag.server.http.errors import EXPECTED_ERRORS, to_http_error
from kubedag.store.audit import AuditLog, delete_records_before
from kubedag.store.objects import ObjectStore, StoreError
from kubedag_runner.clock import Clock

_MAX_PENDING_RECORDS = 50_000
_MAX_REFUSALS_PER_MINUTE = 300
"""For each user in each namespace. Without a limit, a stranger could fill the store."""
_MAX_OBJECT_NAME_CHARS = 300
_EXPIRY_INTERVAL = timedelta(hours=1)
_NAMESPACE_FOLDER = re.compile("[0-9a-f]{4}")
"""A namespace's short ID. A volume may also have a folder such as lost+found."""
_log = logging.getLogger(__name__)


class AuditResult(NamedTuple):
    """How an action ended, with the error code if it was refused or failed."""

    outcome: Outcome
    code: str = ""


def audit_result(error: BaseException | None) -> AuditResult:
    """Return what the audit log says of an action that raised this error, or none."""
    if error is None:
        return AuditResult("done")
    if not isinstance(error, Exception):
        return AuditResult("failed", "cancelled")
    if not isinstance(error, EXPECTED_ERRORS):
        return AuditResult("failed", "internal")
    http_error = to_http_error(error)
    if http_error.status_code < 500:
        return AuditResult("refused", http_error.code)
    return AuditResult("failed", http_error.code)


class Auditor:
    """Appends to the audit logs of all namespaces, and applies their retention."""

    def __init__(
        self, objects: ObjectStore, queue: WorkQueue, retention: timedelta, clock: Clock
    ) -> None:
        self._objects = objects
        self._queue = queue
        self._retention = retention
        self._clock = clock
        self._pending: deque[AuditRecord] = deque(maxlen=_MAX_PENDING_RECORDS)
        self._refusals: Counter[tuple[str, str]] = Counter()
        """In the current minute, by namespace and user."""
        self._current_minute = 0

    async def record(self, record: AuditRecord) -> None:
        """Store a record, without ever failing.

        A record that the store does not take at once is retried in the background. It also goes
        to the server's own log, because a restart would lose it.
        """
        name = record.object[:_MAX_OBJECT_NAME_CHARS].encode(errors="replace").decode()
        record = record.replace(object=name)
        if record.outcome == "refused":
            excess = self._count_refusal(record) - _MAX_REFUSALS_PER_MINUTE
            if excess > 1:
                return
            if excess == 1:
                record = record.replace(action="further_refusals_this_minute", object="")
        if not self._pending:
            with suppress(StoreError):
                await self._append(record)
                return
        _log.warning("An audit record waits for the store: %s", record.model_dump_json())
        self._pending.append(record)
        self._queue.add(self._flush_pending, ObjectKey(namespace=""))

    async def delete_expired_records(self, _key: ObjectKey) -> Requeue:
        """Apply the retention to every audit log, also those of namespaces that are gone."""
        cutoff = self._clock.now() - self._retention
        for folder in await self._objects.list_folders(""):
            if _NAMESPACE_FOLDER.fullmatch(folder):
                await delete_records_before(self._objects, folder, cutoff)
        return Requeue(self._clock.now() + _EXPIRY_INTERVAL)

    def _count_refusal(self, record: AuditRecord) -> int:
        """Count a refusal, and return how many its user has had in its namespace this minute."""
        minute = int(record.time.timestamp()) // 60
        if minute > self._current_minute:
            self._current_minute = minute
            self._refusals.clear()
        self._refusals[record.namespace, record.user] += 1
        return self._refusals[record.namespace, record.user]

    async def _flush_pending(self, _key: ObjectKey) -> None:
        while self._pending:
            await self._append(self._pending[0])
            self._pending.popleft()

    async def _append(self, record: AuditRecord) -> None:
        await AuditLog(self._objects, record.namespace).append(record)
