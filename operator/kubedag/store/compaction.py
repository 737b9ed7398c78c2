"""Merges a run's segments: by levels while it runs, and into its final pack when it has ended.

Each function writes the new pack before it deletes what that replaces. So a server that is killed
at any point leaves every extent in the store at least once.
"""

import asyncio
from collections import defaultdict
from collections.abc import Set
from dataclasses import dataclass
from itertools import chain
from typing import Any

from kubedag.store import packs
from kubedag.store.objects import StoreError, map_concurrently
from kubedag.store.packs import MAX_EXTENT_BYTES, Extent, PackBuilder, Revision
from kubedag.store.run_files import (
    FINAL_PACK,
    PREVIEW,
    RunFiles,
    Snapshot,
    final_pack_key,
    referenced_segments,
    write_segment,
)

SEGMENTS_PER_MERGE = 32
_LARGE_SEGMENT_BYTES = 256 * 1024
_LARGE_SEGMENT_CONTENT_BYTES = 2 * 1024 * 1024
_MIN_AVERAGE_EXTENT_BYTES = 4096
"""A segment that reaches either size, in extents of this size, is never written again."""
_MAX_REWRITTEN_BYTES = 32 * 1024 * 1024
"""Bounds the memory of one compaction. The segments beyond it stay as they are."""
_MAX_READ_BYTES = 1024 * 1024

FileExtents = dict[str, list[Extent]]


@dataclass(slots=True)
class _LiveSize:
    """What readers still need of one pack."""

    extents: int = 0
    block_bytes: int = 0
    content_bytes: int = 0

    @property
    def is_large(self) -> bool:
        has_size = (
            self.block_bytes >= _LARGE_SEGMENT_BYTES
            or self.content_bytes >= _LARGE_SEGMENT_CONTENT_BYTES
        )
        return has_size and self.content_bytes >= self.extents * _MIN_AVERAGE_EXTENT_BYTES


async def merge_segments(files: RunFiles) -> None:
    """Keep the segments of a long run few. Those of one level become one of the next."""
    snapshot = await files.snapshot()
    extents = await asyncio.to_thread(_live_extents, snapshot)
    needed = referenced_segments(extents.values())
    # A merge may be reading these on another replica, which then starts again.
    await _delete_segments(files, set(snapshot.segment_names) - needed)

    sizes = _live_sizes(extents)
    by_level = defaultdict(set)
    for name in snapshot.indexes.keys() & sizes.keys() & set(snapshot.segment_names):
        by_level[snapshot.indexes[name].head.level].add(name)
    for level, candidates in by_level.items():
        names = _choose_small(candidates, sizes)
        # Some of the uploads that led to this merge may have been superseded.
        if len(names) < (2 if level == 0 else SEGMENTS_PER_MERGE):
            continue
        newest = max((snapshot.indexes[name].head for name in names), key=lambda head: head.newest)
        builder = await _rewrite(files, snapshot, extents, names)
        pack = await asyncio.to_thread(
            builder.to_bytes, newest=newest.newest, receiver=newest.receiver, level=level + 1
        )
        merged_name = await write_segment(files.objects, files.folder, pack)
        await _delete_segments(files, names - {merged_name})


async def write_final_pack(files: RunFiles, summary: dict[str, Any] | None) -> None:
    """Put all small segments into the final pack. Only one replica at a time may call this."""
    snapshot = await files.snapshot()
    extents = await asyncio.to_thread(_live_extents, snapshot)
    sizes = _live_sizes(extents)
    segments = sizes.keys() - {FINAL_PACK, PREVIEW}
    kept = segments - _choose_small(segments, sizes)
    builder = await _rewrite(files, snapshot, extents, sizes.keys() - kept)
    for key, file_extents in extents.items():
        builder.add_extents(key, [extent for extent in file_extents if extent.segment in kept])
    head = snapshot.newest_head
    newest = head.newest if head else Revision(0)
    pack = await asyncio.to_thread(builder.to_bytes, newest=newest, summary=summary)
    await files.objects.put(final_pack_key(files.folder), pack)
    await _delete_segments(files, set(snapshot.segment_names) - kept)


def _live_extents(snapshot: Snapshot) -> FileExtents:
    return {key: snapshot.extents(key) for key in sorted(snapshot.file_keys())}


def _live_sizes(extents: FileExtents) -> dict[str, _LiveSize]:
    sizes: dict[str, _LiveSize] = defaultdict(_LiveSize)
    for file_extents in extents.values():
        for extent in file_extents:
            size = sizes[extent.segment]
            size.extents += 1
            size.block_bytes += extent.block_bytes
            size.content_bytes += extent.length
    return dict(sizes)


def _choose_small(names: Set[str], sizes: dict[str, _LiveSize]) -> set[str]:
    """Return the segments that are worth writing again, as many as one compaction may hold."""
    chosen = set()
    total_bytes = 0
    for name in sorted(names, key=lambda name: sizes[name].block_bytes):
        if not sizes[name].is_large:
            total_bytes += sizes[name].block_bytes
            if total_bytes > _MAX_REWRITTEN_BYTES:
                break
            chosen.add(name)
    return chosen


async def _rewrite(
    files: RunFiles, snapshot: Snapshot, extents: FileExtents, names: Set[str]
) -> PackBuilder:
    """Return a builder with the live content of some packs."""
    chosen = {
        key: [extent for extent in file_extents if extent.segment in names]
        for key, file_extents in extents.items()
    }
    by_segment = defaultdict(list)
    for extent in chain.from_iterable(chosen.values()):
        by_segment[extent.segment].append(extent)
    blocks: dict[Extent, bytes] = {}

    async def fetch(name: str) -> None:
        for neighbours in _group_neighbours(by_segment[name]):
            start = neighbours[0].position
            length = neighbours[-1].position + neighbours[-1].block_bytes - start
            data = await files.read_pack_range(snapshot, name, start, length)
            if data is None:
                raise StoreError(f"{files.pack_key(name)} was merged meanwhile")
            for extent in neighbours:
                position = extent.position - start
                blocks[extent] = data[position : position + extent.block_bytes]

    await map_concurrently(fetch, by_segment)

    def build() -> PackBuilder:
        builder = PackBuilder()
        for key, file_extents in chosen.items():
            if file_extents:
                _add_joined(builder, key, file_extents, blocks)
        return builder

    return await asyncio.to_thread(build)


def _group_neighbours(extents: list[Extent]) -> list[list[Extent]]:
    """Group one pack's extents into reads, so that little of what is superseded is fetched."""
    groups: list[list[Extent]] = []
    for extent in sorted(extents, key=lambda extent: extent.position):
        if groups and extent.position < groups[-1][0].position + _MAX_READ_BYTES:
            groups[-1].append(extent)
        else:
            groups.append([extent])
    return groups


def _add_joined(
    builder: PackBuilder, key: str, extents: list[Extent], blocks: dict[Extent, bytes]
) -> None:
    """Add a file's extents, with neighbours joined, because large blocks compress better."""
    revision = extents[0].revision
    start = extents[0].offset
    joined = b""
    for extent in extents:
        data = packs.decompress(extent, blocks[extent])
        if data is None:
            raise packs.damage_error()
        end = start + len(joined)
        if extent.offset > end:
            builder.add(key, start, joined, revision)
            start = extent.offset
            joined = data
        else:
            joined += data[end - extent.offset :]
        if len(joined) > MAX_EXTENT_BYTES:
            builder.add(key, start, joined[:MAX_EXTENT_BYTES], revision)
            start += MAX_EXTENT_BYTES
            joined = joined[MAX_EXTENT_BYTES:]
    builder.add(key, start, joined, revision)


async def _delete_segments(files: RunFiles, names: Set[str]) -> None:
    await files.objects.delete_all([files.pack_key(name) for name in names])
