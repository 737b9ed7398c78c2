"""The files of one run, as the sum of all that holds parts of them.

    FOLDER.pack              what was there when the run last ended, and its summary
    FOLDER/segments/NAME     an immutable pack: one upload, or several that were merged
    a preview                a pack in a server's memory, with what is not stored yet
    FOLDER/KEY               a plain file, from store format 1

An extent says for itself where it belongs and which revision it is of. So it does no harm if two
packs have it, and they can be read in any order. That is what makes a repeated upload and a
compaction that was cut short safe.
"""

import asyncio
import hashlib
from bisect import bisect_right
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from dataclasses import dataclass, field

from kubedag.store import packs
from kubedag.store.files import StoredFile
from kubedag.store.objects import ObjectStore, map_concurrently
from kubedag.store.pack_reader import PackReader
from kubedag.store.packs import Extent, Head, PackIndex, Replica, Revision
from kubedag.store.readable import ReadableFile

FINAL_PACK = "(final)"
PREVIEW = "(preview)"
"""These two stand for a segment's name, where an extent lies in no segment."""
_MAX_RELOADS = 5
_INLINE_DECOMPRESSION_BYTES = 64 * 1024

FindPreview = Callable[[str, Replica | None], Awaitable[bytes | None]]
"""Takes a run's folder and the replica that took its last upload, and returns a pack, if any."""


def final_pack_key(folder: str) -> str:
    return f"{folder}.pack"


def segments_folder(folder: str) -> str:
    return f"{folder}/segments"


def segment_key(folder: str, name: str) -> str:
    return f"{segments_folder(folder)}/{name}"


async def write_segment(objects: ObjectStore, folder: str, pack: bytes) -> str:
    """Store a pack as a segment, and return its name. The name is a digest of its content."""
    name = hashlib.sha256(pack).hexdigest()[:24]
    await objects.put(segment_key(folder, name), pack)
    return name


@dataclass(slots=True)
class Snapshot:
    """The packs of a run at one moment."""

    segment_names: list[str]
    indexes: dict[str, PackIndex]
    """By segment name. A segment that the final pack refers to is known only through that."""
    contents: dict[str, bytes] = field(default_factory=dict)
    """The packs that are in memory as a whole."""

    @property
    def newest_head(self) -> Head | None:
        heads = [index.head for index in self.indexes.values()]
        return max(heads, key=lambda head: head.newest, default=None)

    def file_keys(self) -> set[str]:
        return {key for index in self.indexes.values() for key in index.extents}

    def subfolders(self, parent: str) -> set[str]:
        return {name for index in self.indexes.values() for name in index.folders.get(parent, ())}

    def extents(self, key: str) -> list[Extent]:
        """Return a file's live extents. Each names its pack, and a position from its start."""
        located = []
        for name, index in self.indexes.items():
            for extent in index.extents.get(key, ()):
                if not extent.segment:
                    position = index.blocks_start + extent.position
                    extent = extent._replace(segment=name, position=position)
                located.append(extent)
        return packs.live_extents(located)


class RunFiles:
    """Reads one run's files as they were at its first read. Make a new one to see later writes."""

    def __init__(
        self, reader: PackReader, folder: str, find_preview: FindPreview | None = None
    ) -> None:
        self.objects = reader.objects
        self.folder = folder
        self._reader = reader
        self._find_preview = find_preview
        self._snapshot: Snapshot | None = None
        self._loading = asyncio.Lock()

    def file(self, key: str) -> "RunFile":
        return RunFile(self, key)

    async def list_folders(self, parent: str) -> set[str]:
        """Return the names of the folders directly inside one of the run's."""
        names = (await self.snapshot()).subfolders(parent)
        plain_folders = await self.objects.list_folders(f"{self.folder}/{parent}")
        return names | {folder.rpartition("/")[2] for folder in plain_folders}

    async def snapshot(self) -> Snapshot:
        async with self._loading:
            for _ in range(_MAX_RELOADS):
                self._snapshot = self._snapshot or await self._load()
                if self._snapshot:
                    return self._snapshot
        raise packs.damage_error()

    def reload(self) -> None:
        self._snapshot = None

    async def read_extent(self, snapshot: Snapshot, extent: Extent) -> bytes | None:
        """Return an extent's bytes, or None if a compaction has moved them since the snapshot."""
        block = await self.read_pack_range(
            snapshot, extent.segment, extent.position, extent.block_bytes
        )
        if extent.length <= _INLINE_DECOMPRESSION_BYTES:
            return packs.decompress(extent, block)
        return await asyncio.to_thread(packs.decompress, extent, block)

    async def read_pack_range(
        self, snapshot: Snapshot, name: str, start: int, length: int
    ) -> bytes | None:
        if name in snapshot.contents:
            return snapshot.contents[name][start : start + length]
        return await self.objects.get_range(self.pack_key(name), start, length)

    def pack_key(self, name: str) -> str:
        return final_pack_key(self.folder) if name == FINAL_PACK else segment_key(self.folder, name)

    async def _load(self) -> Snapshot | None:
        """Read the indexes. Return None if a segment went away meanwhile."""
        # A compaction writes the final pack and then deletes segments. Reading in the opposite
        # order therefore finds each extent in at least one of them.
        names = [name async for name in self.objects.list_keys(segments_folder(self.folder))]
        indexes = {}
        unknown_names = set(names)
        final = await self._reader.read_index(final_pack_key(self.folder), is_immutable=False)
        if final:
            indexes[FINAL_PACK] = final
            if names:
                unknown_names -= referenced_segments(final.extents.values())

        async def read_segment(name: str) -> bool:
            index = await self._reader.read_index(self.pack_key(name), is_immutable=True)
            if index:
                indexes[name] = index
            return index is not None

        if not all(await map_concurrently(read_segment, unknown_names)):
            return None
        snapshot = Snapshot(names, indexes)
        await self._add_preview(snapshot)
        return snapshot

    async def _add_preview(self, snapshot: Snapshot) -> None:
        stored = snapshot.newest_head
        if not stored or not self._find_preview:
            return
        pack = await self._find_preview(self.folder, stored.receiver)
        if not pack:
            return
        index = packs.parse_index(pack)
        # Otherwise it could show a step as finished while a part of its log is missing.
        is_contiguous = stored.newest >= Revision(index.head.newest.writer, index.head.follows)
        if is_contiguous:
            snapshot.indexes[PREVIEW] = index
            snapshot.contents[PREVIEW] = pack


def referenced_segments(extents_of_files: Iterable[list[Extent]]) -> set[str]:
    return {extent.segment for extents in extents_of_files for extent in extents}


@dataclass(frozen=True, slots=True)
class RunFile(ReadableFile):
    """One file of a run. It ends at its first gap, because parts can arrive out of order."""

    files: RunFiles
    key: str

    async def size(self) -> int:
        extents = (await self.files.snapshot()).extents(self.key)
        size = 0 if _starts_in_a_pack(extents) else await self._plain_file.size()
        for extent in extents:
            if extent.offset > size:
                break
            size = max(size, extent.end)
        return size

    async def read(self, start: int = 0) -> AsyncGenerator[bytes]:
        position = start
        for _ in range(_MAX_RELOADS):
            snapshot = await self.files.snapshot()
            extents = snapshot.extents(self.key)
            if not _starts_in_a_pack(extents):
                async for plain_data in self._plain_file.read(position):
                    position += len(plain_data)
                    yield plain_data
            first = bisect_right(extents, position, key=lambda extent: extent.end)
            for extent in extents[first:]:
                if extent.offset > position:
                    return
                data = await self.files.read_extent(snapshot, extent)
                if data is None:
                    break
                yield data[position - extent.offset :]
                position = extent.end
            else:
                return
            self.files.reload()
        raise packs.damage_error()

    async def _skip_towards_line(self, line_index: int) -> tuple[int, int]:
        offset = 0
        lines_to_skip = line_index
        for extent in (await self.files.snapshot()).extents(self.key):
            if extent.offset != offset or extent.line_breaks >= lines_to_skip:
                break
            offset = extent.end
            lines_to_skip -= extent.line_breaks
        return offset, lines_to_skip

    @property
    def _plain_file(self) -> StoredFile:
        """The file in format 1. If a run spans an upgrade, it is only the beginning."""
        return StoredFile(self.files.objects, f"{self.files.folder}/{self.key}")


def _starts_in_a_pack(extents: list[Extent]) -> bool:
    return bool(extents) and extents[0].offset == 0
