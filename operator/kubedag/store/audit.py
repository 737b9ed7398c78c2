"""A namespace's audit log: one object for each record, written once, the newest first."""

from contextlib import aclosing
from datetime import datetime

from kubedag.resources.audit import AuditRecord
from kubedag.store.history import countdown
from kubedag.store.objects import ObjectStore, each
from kubedag_runner.names import digest, short_id

CURSOR = r"^[0-9/]{14}_[0-9]{6}_[0-9a-f]{12}$"


class AuditLog:
    def __init__(self, objects: ObjectStore, namespace: str) -> None:
        self._objects, self._namespace = objects, namespace
        self._folder = f"{short_id(namespace)}/audit"

    async def append(self, record: AuditRecord) -> None:
        """Its key follows from its content, so a second delivery adds nothing."""
        text = record.model_dump_json(by_alias=True)
        key = f"{countdown(record.time)}_{999_999 - record.time.microsecond:06}_{digest(text)[:12]}"
        await self._objects.put(f"{self._folder}/{key}", text.encode())

    async def page(self, limit: int, cursor: str) -> tuple[list[AuditRecord], str]:
        keys = await _keys(self._objects, self._folder, cursor, limit + 1)
        texts = await each(lambda key: self._objects.get(f"{self._folder}/{key}"), keys[:limit])
        records = map(AuditRecord.model_validate_json, filter(None, texts))
        # A namespace that is gone may have had this short ID.
        own = [record for record in records if record.namespace == self._namespace]
        return own, keys[limit - 1] if keys[limit:] else ""


async def delete_records_before(objects: ObjectStore, short_id: str, before: datetime) -> None:
    folder = f"{short_id}/audit"
    while keys := await _keys(objects, folder, f"{countdown(before)}~", 1000):
        await each(lambda key: objects.delete(f"{folder}/{key}"), keys)


async def _keys(objects: ObjectStore, folder: str, after: str, count: int) -> list[str]:
    found = []
    async with aclosing(objects.in_order(folder, after)) as keys:
        async for key in keys:
            found.append(key)
            if len(found) == count:
                break
    return found
