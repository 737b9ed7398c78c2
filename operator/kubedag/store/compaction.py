"""Merges a run's segments: by levels while it runs, and into its final pack when it has ended.

Each function writes the new pack before it deletes what that replaces. So a server that is killed
at any point leaves every extent in the store at least once.
"""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Set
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
"""A segment that reaches either size is never written again."""

FileExtents = dict[str, list[Extent]]


async def merge_segments(files: RunFiles) -> None:
    """Keep the segments of a long run few. Those of one level become one of the next."""
    snapshot = await files.snapshot()
    extents = await asyncio.to_thread(_live_extents, snapshot)
    needed = referenced_segments(extents.values())
    # A merge may be reading these on another replica, which then starts again.
    await _delete_segments(files, set(snapshot.segment_names) - needed)

    by_level = defaultdict(set)
    for name in (needed & snapshot.indexes.keys()) - _large_segments(extents):
        if name in snapshot.segment_names:
            by_level[snapshot.indexes[name].head.level].add(name)
    for level, names in by_level.items():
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
    kept = _large_segments(extents)
    builder = await _rewrite(files, snapshot, extents, referenced_segments(extents.values()) - kept)
    for key, file_extents in extents.items():
        builder.add_extents(key, [extent for extent in file_extents if extent.segment in kept])
    head = snapshot.newest_head
    newest = head.newest if head else Revision(0)
    pack = await asyncio.to_thread(builder.to_bytes, newest=newest, summary=summary)
    await files.objects.put(final_pack_key(files.folder), pack)
    await _delete_segments(files, set(snapshot.segment_names) - kept)


def _live_extents(snapshot: Snapshot) -> FileExtents:
    return {key: snapshot.extents(key) for key in sorted(snapshot.file_keys())}


def _large_segments(extents: FileExtents) -> set[str]:
    block_bytes: Counter[str] = Counter()
    content_bytes: Counter[str] = Counter()
    for file_extents in extents.values():
        for extent in file_extents:
            block_bytes[extent.segment] += extent.block_bytes
            content_bytes[extent.segment] += extent.length
    large = {name for name, size in block_bytes.items() if size >= _LARGE_SEGMENT_BYTES}
    large |= {name for name, size in content_bytes.items() if size >= _LARGE_SEGMENT_CONTENT_BYTES}
    return large - {FINAL_PACK, PREVIEW}


async def _rewrite(
    files: RunFiles, snapshot: Snapshot, extents: FileExtents, names: Set[str]
) -> PackBuilder:
    """Return a builder with the live content of some packs."""

    async def fetch(name: str) -> bytes:
        pack = snapshot.contents.get(name) or await files.objects.get(files.pack_key(name))
        if not pack:
            raise StoreError(f"{files.pack_key(name)} was merged meanwhile")
        return pack

    contents = dict(zip(names, await map_concurrently(fetch, names), strict=True))

    def build() -> PackBuilder:
        builder = PackBuilder()
        for key, file_extents in extents.items():
            chosen = [extent for extent in file_extents if extent.segment in contents]
            if chosen:
                _add_joined(builder, key, chosen, contents)
        return builder

    return await asyncio.to_thread(build)


def _add_joined(
    builder: PackBuilder, key: str, extents: list[Extent], contents: dict[str, bytes]
) -> None:
    """Add a file's extents, with neighbours joined, because large blocks compress better."""
    revision = extents[0].revision
    start = extents[0].offset
    joined = b""
    for extent in extents:
        block = contents[extent.segment][extent.position : extent.position + extent.block_bytes]
        data = packs.decompress(extent, block)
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
