"""Fetches the heads and indexes of packs, and caches them."""

import asyncio
from collections import OrderedDict

from kubedag.store import packs
from kubedag.store.objects import ObjectStore
from kubedag.store.packs import Head, PackIndex

_FIRST_READ_BYTES = 16 * 1024
_MAX_HEAD_BYTES = 8 * 1024 * 1024
_MAX_CACHED_EXTENTS = 60_000
_EXTENTS_PER_HEAD = 8
"""An index with no extents takes about as much memory as this many do."""


class PackReader:
    """Reads the packs of one store. The indexes that were used last stay in memory."""

    def __init__(self, objects: ObjectStore) -> None:
        self.objects = objects
        self._indexes: OrderedDict[str, PackIndex] = OrderedDict()
        self._cached_extents = 0

    async def read_head(self, key: str) -> Head | None:
        start = await self._read_first_line(key)
        return None if start is None else packs.parse_head(start.partition(b"\n")[0])

    async def read_index(self, key: str, *, is_immutable: bool) -> PackIndex | None:
        """Return a pack's index, or None if there is no such pack."""
        cached = self._indexes.get(key)
        if cached and is_immutable:
            self._indexes.move_to_end(key)
            return cached
        start = await self._read_first_line(key)
        if start is None:
            return None
        line = start.partition(b"\n")[0]
        head = packs.parse_head(line)
        if cached and cached.head == head:
            return cached

        index_end = len(line) + 1 + head.index_bytes
        if len(start) >= index_end:
            index = packs.parse_index(start)
        else:
            longer = await self.objects.get_range(key, 0, index_end)
            if not longer or not longer.startswith(line):
                # It was deleted or replaced between the two reads.
                return await self.read_index(key, is_immutable=is_immutable)
            index = await asyncio.to_thread(packs.parse_index, longer)
        self._remember(key, index)
        return index

    async def _read_first_line(self, key: str) -> bytes | None:
        """Return the start of a pack, with at least its whole head."""
        start = await self.objects.get_range(key, 0, _FIRST_READ_BYTES)
        if start is None or b"\n" in start:
            return start
        return await self.objects.get_range(key, 0, _MAX_HEAD_BYTES)

    def _remember(self, key: str, index: PackIndex) -> None:
        self._forget(key)
        self._indexes[key] = index
        self._cached_extents += _weight(index)
        while self._cached_extents > _MAX_CACHED_EXTENTS and len(self._indexes) > 1:
            self._forget(next(iter(self._indexes)))

    def _forget(self, key: str) -> None:
        index = self._indexes.pop(key, None)
        if index:
            self._cached_extents -= _weight(index)


def _weight(index: PackIndex) -> int:
    return _EXTENTS_PER_HEAD + index.extent_count
