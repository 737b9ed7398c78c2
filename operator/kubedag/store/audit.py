"""A namespace's audit log: one object for each record, written once, and listed newest first."""

from contextlib import aclosing
from datetime import datetime

from kubedag.resources.audit import AuditRecord
from kubedag.store.index import AFTER_ALL, descending_time_key
from kubedag.store.objects import ObjectStore, map_concurrently
from kubedag_runner.names import digest, namespace_short_id

CURSOR_PATTERN = r"^[0-9/]{14}_[0-9]{6}_[0-9a-f]{12}$"

_RECORDS_PER_DELETION = 1000


class AuditLog:
    """The audit records of one namespace."""

    def __init__(self, objects: ObjectStore, namespace: str) -> None:
        self._objects = objects
        self._namespace = namespace
        self._folder = f"{namespace_short_id(namespace)}/audit"

    async def append(self, record: AuditRecord) -> None:
        """Store a record. Its key follows from its content, so a second delivery adds nothing."""
        text = record.model_dump_json(by_alias=True)
        descending_microsecond = 999_999 - record.time.microsecond
        key = f"{descending_time_key(record.time)}_{descending_microsecond:06}_{digest(text)[:12]}"
        await self._objects.put(f"{self._folder}/{key}", text.encode())

    async def list_page(self, limit: int, cursor: str) -> tuple[list[AuditRecord], str]:
        """Return up to `limit` records, and the next page's cursor, or "" after the last page."""
        keys = await _list_keys(self._objects, self._folder, cursor, limit + 1)
        next_cursor = keys[limit - 1] if len(keys) > limit else ""
        texts = await map_concurrently(
            self._objects.get, [f"{self._folder}/{key}" for key in keys[:limit]]
        )
        records = [AuditRecord.model_validate_json(text) for text in texts if text]
        # A namespace that is gone may have had this short ID.
        own_records = [record for record in records if record.namespace == self._namespace]
        return own_records, next_cursor


async def delete_records_before(
    objects: ObjectStore, namespace_folder: str, cutoff: datetime
) -> None:
    """Delete the old records in a namespace's folder, whether or not that namespace exists."""
    folder = f"{namespace_folder}/audit"
    after = descending_time_key(cutoff) + AFTER_ALL
    while keys := await _list_keys(objects, folder, after, _RECORDS_PER_DELETION):
        await map_concurrently(objects.delete, [f"{folder}/{key}" for key in keys])


async def _list_keys(objects: ObjectStore, folder: str, after: str, limit: int) -> list[str]:
    keys = []
    async with aclosing(objects.list_keys(folder, after)) as listing:
        async for key in listing:
            keys.append(key)
            if len(keys) == limit:
                break
    return keys
