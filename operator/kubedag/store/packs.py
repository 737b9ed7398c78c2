"""The pack: one object that holds compressed parts of several files. It is a stored format.

    the head      one line of JSON
    the index     a zlib stream of JSON, which lists the extents of each file
    the blocks    a zlib stream for each extent

An extent is at most a MiB of one file, so a reader fetches and decompresses only what it needs.
"""

import hashlib
import json
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from pydantic import ValidationError

from kubedag.resources.base import ApiModel
from kubedag_runner.errors import KubedagError

FORMAT_VERSION = 2
MAX_EXTENT_BYTES = 1024 * 1024
_FAST_COMPRESSION = 1
_DEFAULT_COMPRESSION = 6
_FAST_ABOVE_BYTES = 256 * 1024


class Revision(NamedTuple):
    """Orders the versions of a file. Only the extents of its highest revision count."""

    writer: int
    """Grows with each pod of a run."""
    sequence: int = 0
    """The number of that pod's upload. It is 0 for a file that only grows."""


class Extent(NamedTuple):
    """A range of a file's bytes, and where its block lies."""

    offset: int
    length: int
    line_breaks: int
    writer: int
    sequence: int
    segment: str
    """The name of the segment that holds the block, or "" for the pack that lists the extent."""
    position: int
    """Where the block begins, from the start of the blocks. In a segment, from its own start."""
    block_bytes: int
    checksum: int

    @property
    def end(self) -> int:
        return self.offset + self.length

    @property
    def revision(self) -> Revision:
        return Revision(self.writer, self.sequence)


class Replica(ApiModel):
    """How to ask one replica of the server for what it holds in memory."""

    address: str
    token: str


class Head(ApiModel):
    """The first line of a pack."""

    version: int
    index_bytes: int
    index_digest: str
    newest: Revision = Revision(0)
    """The newest upload whose content is in the pack."""
    follows: int = 0
    """For a preview, the sequence number of the stored upload that it goes on from."""
    level: int = 0
    """How often the content has been merged."""
    receiver: Replica | None = None
    """The replica that took the newest upload, and so may have a preview of the next."""
    summary: dict[str, Any] | None = None


@dataclass(frozen=True)
class PackIndex:
    """A pack without its blocks."""

    head: Head
    blocks_start: int
    extents: dict[str, list[Extent]]

    @property
    def extent_count(self) -> int:
        return sum(map(len, self.extents.values()))

    @cached_property
    def folders(self) -> dict[str, list[str]]:
        """The names of the folders that hold a file, by the folder in which they lie."""
        folders: dict[str, list[str]] = {}
        for path in {key.rpartition("/")[0] for key in self.extents}:
            parent, _, name = path.rpartition("/")
            folders.setdefault(parent, []).append(name)
        return folders


class PackBuilder:
    """Collects files, and writes them as a pack. Its methods compress, so they take CPU time."""

    def __init__(self) -> None:
        self._extents: dict[str, list[Extent]] = {}
        self._blocks = bytearray()

    def add(self, key: str, offset: int, data: bytes, revision: Revision) -> None:
        """Add bytes of a file. Without any, the file is empty from this revision on."""
        for start in range(0, max(len(data), 1), MAX_EXTENT_BYTES):
            content = data[start : start + MAX_EXTENT_BYTES]
            block = zlib.compress(content, _compression_level(key, content))
            extent = Extent(
                offset=offset + start,
                length=len(content),
                line_breaks=content.count(b"\n"),
                writer=revision.writer,
                sequence=revision.sequence,
                segment="",
                position=len(self._blocks),
                block_bytes=len(block),
                checksum=zlib.crc32(block),
            )
            self.add_extents(key, [extent])
            self._blocks += block

    def add_extents(self, key: str, extents: Iterable[Extent]) -> None:
        """List extents whose blocks stay where they are."""
        self._extents.setdefault(key, []).extend(extents)

    def to_bytes(self, **head_fields: Any) -> bytes:
        index = zlib.compress(json.dumps(self._extents, separators=(",", ":")).encode())
        head = Head(
            version=FORMAT_VERSION,
            index_bytes=len(index),
            index_digest=hashlib.sha256(index).hexdigest()[:24],
            **head_fields,
        )
        first_line = json.dumps(head.to_manifest(), separators=(",", ":")).encode()
        return b"".join([first_line, b"\n", index, self._blocks])


def _compression_level(key: str, content: bytes) -> int:
    if key.endswith(".gz") or key.startswith("bundles/"):
        return zlib.Z_NO_COMPRESSION
    return _FAST_COMPRESSION if len(content) > _FAST_ABOVE_BYTES else _DEFAULT_COMPRESSION


def parse_head(line: bytes) -> Head:
    """Parse a pack's first line. Raises KubedagError if it is damaged or of a newer format."""
    try:
        data = json.loads(line)
        if data["version"] > FORMAT_VERSION:
            raise KubedagError("The run was stored by a newer kubedag. Upgrade to read it.")
        return Head.model_validate(data)
    except (ValueError, TypeError, LookupError, ValidationError):
        raise damage_error() from None


def parse_index(start_of_pack: bytes) -> PackIndex:
    """Parse a pack's head and index. Raises KubedagError if they are damaged."""
    line, _, rest = start_of_pack.partition(b"\n")
    head = parse_head(line)
    try:
        listed = json.loads(zlib.decompress(rest[: head.index_bytes]))
        extents = {key: [Extent(*row) for row in rows] for key, rows in listed.items()}
    except (zlib.error, ValueError, TypeError):
        raise damage_error() from None
    return PackIndex(head, len(line) + 1 + head.index_bytes, extents)


def decompress(extent: Extent, block: bytes | None) -> bytes | None:
    """Return an extent's bytes, or None if this is not its block."""
    if block is None or zlib.crc32(block) != extent.checksum:
        return None
    return zlib.decompress(block)


def live_extents(extents: list[Extent]) -> list[Extent]:
    """Return those of a file's extents that a reader needs, in order. Neighbours may overlap."""
    if len(extents) < 2:
        return extents
    revision = max(extent.revision for extent in extents)
    current = [extent for extent in extents if extent.revision == revision]
    needed: list[Extent] = []
    for extent in sorted(current, key=lambda item: (item.offset, -item.length, item.segment)):
        if not needed or extent.end > needed[-1].end:
            needed.append(extent)
    return needed


def damage_error() -> KubedagError:
    return KubedagError("The run's files in the store are damaged.")
