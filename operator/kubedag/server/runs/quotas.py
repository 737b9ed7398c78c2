"""Measures what each namespace has in the store, and refuses uploads for which there is no room.

To measure a namespace means to list all its objects. So that is done the less often the longer it
takes, and the uploads since are added on top.
"""

import asyncio
from dataclasses import dataclass
from datetime import timedelta

from kubedag.cluster.informer import Informer
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue, WorkQueue
from kubedag.resources.namespace import Namespace
from kubedag.resources.store_usage import NEARLY_FULL, StoreUsage, Usage
from kubedag.server.http.errors import HttpError
from kubedag.settings import Settings, parse_size
from kubedag.store.objects import Capacity, ObjectStore, Space
from kubedag_runner.clock import Clock
from kubedag_runner.names import namespace_short_id
from kubedag_runner.protocol.uploads import STORE_FULL
from kubedag_runner.values.text import format_size

BYTES_PER_OBJECT = 16 * 1024
"""A namespace gets one object for this much of its size. It is ext4's default ratio of inodes."""
_SHARE_FOR_RECORDS = 1.1
"""Records are taken beyond the limit, so that a run can still say how it went."""
_VOLUME_RESERVE_SHARE = 0.05
_MAX_VOLUME_RESERVE = Space(bytes=512 * 1024 * 1024, objects=50_000)
_RESERVE_SHARE_WITHOUT_RECORDS = 0.2
_MEASURE_INTERVAL = timedelta(hours=1)
_MIN_PAUSE_SECONDS = 10
_PAUSE_PER_MEASURING_SECOND = 100
_PAUSE_PER_MEASURING_SECOND_WHEN_FULL = 5


@dataclass(slots=True)
class _Tally:
    measured: Space
    measured_at: float
    measuring_seconds: float
    added_bytes: int = 0
    pause_seconds: float = _MEASURE_INTERVAL.total_seconds()
    """How long after this measurement the next one is due."""


class StoreQuotas:
    """Knows the usage of each namespace and of the volume."""

    def __init__(
        self,
        objects: ObjectStore,
        namespaces: Informer[Namespace],
        settings: Settings,
        queue: WorkQueue,
        clock: Clock,
    ) -> None:
        self._objects = objects
        self._namespaces = namespaces
        self._default_size = settings.namespace_store_size
        self._queue = queue
        self._clock = clock
        self._tallies: dict[str, _Tally] = {}
        self._one_at_a_time = asyncio.Lock()
        namespaces.add_handler(self._on_namespace_change)

    def usage_of(self, namespace: str) -> Usage | None:
        """Return a namespace's usage, or None if it has not been measured since the start."""
        tally = self._tallies.get(namespace)
        resource = self._namespaces.get("", namespace)
        if not tally or not resource:
            return None
        max_bytes = parse_size(resource.spec.store_size or self._default_size or "0")
        return Usage(
            bytes=tally.measured.bytes + tally.added_bytes,
            objects=tally.measured.objects,
            max_bytes=max_bytes,
            max_objects=max_bytes // BYTES_PER_OBJECT,
        )

    async def report(self, namespaces: list[str]) -> StoreUsage:
        capacity = await self._objects.capacity()
        usages = {name: self.usage_of(name) for name in namespaces}
        return StoreUsage(
            volume=_volume_usage(capacity) if capacity else None,
            namespaces={name: usage for name, usage in usages.items() if usage},
        )

    async def require_room(self, namespace: str, size: int, *, is_for_records: bool) -> None:
        """Refuse with 413 if the namespace has no room for this, or the volume is nearly full."""
        usage = self.usage_of(namespace)
        max_share = _SHARE_FOR_RECORDS if is_for_records else 1
        if usage and usage.replace(bytes=usage.bytes + size).share > max_share:
            self.measure_soon(namespace)
            limit = f"{format_size(usage.max_bytes)} in {usage.max_objects:,} objects"
            raise HttpError(
                413,
                f"The namespace has no room left in its share of the store, {limit}. "
                "Delete some history, or have a global admin raise storeSize.",
                STORE_FULL,
            )
        capacity = await self._objects.capacity()
        reserve_share = _RESERVE_SHARE_WITHOUT_RECORDS if is_for_records else 1
        if capacity and _is_within_reserve(capacity, reserve_share):
            message = "The store's volume is full. Delete some history, or enlarge it."
            raise HttpError(413, message, STORE_FULL)

    def note_change(self, namespace: str, added_bytes: int = 0) -> None:
        """Count an upload, and measure the namespace again when that is affordable."""
        tally = self._tallies.get(namespace)
        if tally:
            tally.added_bytes += added_bytes
            pause = max(_MIN_PAUSE_SECONDS, tally.measuring_seconds * _PAUSE_PER_MEASURING_SECOND)
            self._measure_after(namespace, tally, pause)

    def note_deletion(self, namespace: str) -> None:
        usage = self.usage_of(namespace)
        if usage and usage.share >= NEARLY_FULL:
            self.measure_soon(namespace)
        else:
            self.note_change(namespace)

    def measure_soon(self, namespace: str) -> None:
        """Measure a namespace whose uploads depend on the result."""
        tally = self._tallies.get(namespace)
        if tally:
            pause = tally.measuring_seconds * _PAUSE_PER_MEASURING_SECOND_WHEN_FULL
            self._measure_after(namespace, tally, pause)

    def _measure_after(self, namespace: str, tally: _Tally, pause_seconds: float) -> None:
        tally.pause_seconds = min(tally.pause_seconds, pause_seconds)
        delay = tally.measured_at + tally.pause_seconds - self._clock.monotonic()
        if delay > 0:
            self._queue.add_after(delay, self._measure, ObjectKey(namespace))
        else:
            self._queue.add(self._measure, ObjectKey(namespace))

    def _on_namespace_change(
        self, key: ObjectKey, old: Namespace | None, new: Namespace | None
    ) -> None:
        if not old or not new:
            self._queue.add(self._measure, ObjectKey(key.name))

    async def _measure(self, key: ObjectKey) -> Requeue:
        namespace = key.namespace
        if not self._namespaces.get("", namespace):
            self._tallies.pop(namespace, None)
            return Requeue()
        async with self._one_at_a_time:
            started_at = self._clock.monotonic()
            added_before = self._added_bytes(namespace)
            measured = await self._measure_without_audit_log(namespace)
        now = self._clock.monotonic()
        # The listing may have missed what was uploaded while it went on.
        added_meanwhile = self._added_bytes(namespace) - added_before
        self._tallies[namespace] = _Tally(measured, now, now - started_at, added_meanwhile)
        return Requeue(self._clock.now() + _MEASURE_INTERVAL)

    async def _measure_without_audit_log(self, namespace: str) -> Space:
        """A team cannot delete its audit log, so that does not count against its size."""
        total = Space()
        for folder in await self._objects.list_folders(namespace_short_id(namespace)):
            if not folder.endswith("/audit"):
                space = await self._objects.measure(folder)
                total = Space(total.bytes + space.bytes, total.objects + space.objects)
        return total

    def _added_bytes(self, namespace: str) -> int:
        tally = self._tallies.get(namespace)
        return tally.added_bytes if tally else 0


def _volume_usage(capacity: Capacity) -> Usage:
    total, free = capacity
    return Usage(
        bytes=total.bytes - free.bytes,
        objects=total.objects - free.objects,
        max_bytes=total.bytes,
        max_objects=total.objects,
    )


def _is_within_reserve(capacity: Capacity, reserve_share: float) -> bool:
    """Whether only the room for summaries and compactions is left. Some disks count no inodes."""
    for total, free, max_reserve in zip(*capacity, _MAX_VOLUME_RESERVE, strict=True):
        if free < min(total * _VOLUME_RESERVE_SHARE, max_reserve) * reserve_share:
            return True
    return False
