"""Gets audit records into the store, also through an outage of it."""

import logging
import re
from collections import Counter, deque
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from kubedag.cluster.agenda import Agenda
from kubedag.resources.audit import AuditRecord, Outcome
from kubedag.server.http.errors import FAULTS, explain
from kubedag.store.audit import AuditLog, expire_in
from kubedag.store.objects import ObjectStore, StoreError

_MOST_WAITING = 50_000
_REFUSALS_A_MINUTE = 300
_LONGEST_NAME = 300
_log = logging.getLogger(__name__)


def outcome_of(error: BaseException) -> tuple[Outcome, str]:
    if not isinstance(error, FAULTS):
        return "failed", "internal" if isinstance(error, Exception) else "cancelled"
    refusal = explain(error)
    return "refused" if refusal.status_code < 500 else "failed", refusal.code


class Auditor:
    def __init__(self, objects: ObjectStore, agenda: Agenda, retention: timedelta) -> None:
        self._objects, self._agenda, self._retention = objects, agenda, retention
        self._waiting: deque[AuditRecord] = deque(maxlen=_MOST_WAITING)
        self._refusals, self._minute = Counter[tuple[str, str]](), 0

    async def note(self, record: AuditRecord) -> None:
        """It never fails. The server's own log gets what the store does not take at once."""
        record = record.replace(
            object=record.object[:_LONGEST_NAME].encode(errors="replace").decode()
        )
        if record.outcome == "refused" and (excess := self._count(record) - _REFUSALS_A_MINUTE) > 0:
            # Or a stranger could fill the store.
            if excess > 1:
                return
            record = record.replace(action="further_refusals_this_minute", object="")
        if not self._waiting:
            with suppress(StoreError):
                await AuditLog(self._objects, record.namespace).append(record)
                return
        _log.warning("An audit record waits for the store: %s", record.model_dump_json())
        self._waiting.append(record)
        self._agenda.add(self._catch_up, "/audit")

    def _count(self, record: AuditRecord) -> int:
        if (minute := int(record.time.timestamp()) // 60) > self._minute:
            self._refusals, self._minute = Counter(), minute
        self._refusals[record.namespace, record.user] += 1
        return self._refusals[record.namespace, record.user]

    async def _catch_up(self, _lane: str, _name: str) -> None:
        while self._waiting:
            await AuditLog(self._objects, self._waiting[0].namespace).append(self._waiting[0])
            self._waiting.popleft()

    async def expire(self, _lane: str, _name: str) -> datetime:
        """Also in the folders of namespaces that are gone."""
        for folder in await self._objects.folders(""):
            # A volume may also have a lost+found.
            if re.fullmatch("[0-9a-f]{4}", folder):
                await expire_in(self._objects, folder, datetime.now(UTC) - self._retention)
        return datetime.now(UTC) + timedelta(hours=1)
