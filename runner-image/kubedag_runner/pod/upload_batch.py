"""Sends files to the run store in batches, and remembers how much of each has been stored."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from kubedag_runner.pod.retries import Reply
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.protocol.uploads import (
    MAX_DOCUMENT_BYTES,
    MAX_PIECES,
    MAX_PREVIEW_BYTES,
    PART_BYTES,
    STORE_FULL,
    Piece,
    encode,
)
from kubedag_runner.records.timeline import LOG_SUFFIXES

_FLUSH_BYTES = 4 * PART_BYTES
"""A batch is sent as soon as it holds this many bytes."""


class UploadError(Exception):
    """The server has not confirmed a batch."""

    def __init__(self, reply: Reply) -> None:
        super().__init__(reply.message)
        self.reply = reply

    @property
    def is_store_full(self) -> bool:
        return isinstance(self.reply.body, dict) and self.reply.body.get("code") == STORE_FULL


class UploadBatch:
    """Collects the pieces that the store lacks, and sends them when it is full or is flushed.

    Its methods block, and raise UploadError. The caller then adds the same files again, and only
    what the server has not stored is sent again.
    """

    def __init__(self, server: ServerClient) -> None:
        self._server = server
        self._pieces: list[Piece] = []
        self._batch_bytes = 0
        # A file's version is its length, and a document's is its hash.
        self._stored_versions: dict[str, int] = {}
        self._pending_versions: dict[str, int] = {}
        self._previewed_versions: dict[str, int] = {}
        self.last_stored_sequence = 0
        """The number of the last upload that the server has stored."""
        self._free_bytes = server.settings.max_run_bytes
        self._reserved_bytes: dict[str, int] = {}
        self.has_hit_size_limit = False
        """Whether anything was left out because of a size limit."""

    def reserve(self, key: str, size: int) -> int:
        """Count a file against what the run may store, and return how many of its bytes fit."""
        reserved = self._reserved_bytes.get(key, 0)
        if size <= reserved:
            return size
        growth = min(size - reserved, self._free_bytes)
        self._free_bytes -= growth
        reserved += growth
        self._reserved_bytes[key] = reserved
        if reserved < size:
            self.has_hit_size_limit = True
        return reserved

    def add_log(self, key: str, path: str) -> None:
        """Add what is new in a log, as far as it fits. A step that printed nothing has no file."""
        with suppress(OSError):
            size = self.reserve(key, os.stat(path).st_size)
            self.add_file(key, Path(path), size)

    def add_step_logs(self, key: str, path: str) -> None:
        """Add a step's logs, with at least as much of its timeline as they need."""
        sizes = {}
        for suffix in LOG_SUFFIXES:
            with suppress(OSError):
                sizes[suffix] = os.stat(path + suffix).st_size
        # The timeline was measured last, and is sent first.
        for suffix, size in reversed(sizes.items()):
            with suppress(OSError):
                self.add_file(key + suffix, Path(path + suffix), self.reserve(key + suffix, size))

    def add_file(self, key: str, path: Path, size: int) -> None:
        """Add what is new among the first `size` bytes of a file that can only grow."""
        known_size = self._pending_versions.get(key, self._stored_versions.get(key, 0))
        if size <= known_size:
            return
        with path.open("rb") as file:
            for offset in range(known_size, size, PART_BYTES):
                file.seek(offset)
                data = file.read(min(PART_BYTES, size - offset))
                self._add_piece(Piece(key, offset, data), version=offset + len(data))

    def add_stream(self, key: str, chunks: Iterable[bytes]) -> int:
        """Add a stream and return its length. It is read from the start until all is stored."""
        if key in self._stored_versions:
            return self._stored_versions[key]
        buffer = b""
        offset = 0
        for chunk in chunks:
            buffer += chunk
            while len(buffer) > PART_BYTES:
                self._add_piece(Piece(key, offset, buffer[:PART_BYTES]), version=None)
                buffer = buffer[PART_BYTES:]
                offset += PART_BYTES
        size = offset + len(buffer)
        self._add_piece(Piece(key, offset, buffer), version=size)
        return size

    def add_document(self, key: str, data: bytes) -> None:
        """Add a document, unless the store has it as it is."""
        if len(data) > MAX_DOCUMENT_BYTES:
            self.has_hit_size_limit = True
        elif self._stored_versions.get(key) != hash(data):
            self._add_piece(Piece(key, 0, data), version=hash(data))

    def _add_piece(self, piece: Piece, version: int | None) -> None:
        """Queue a piece. Its file has `version` in the store once the piece is stored."""
        self._pieces.append(piece)
        if version is not None:
            self._pending_versions[piece.key] = version
        self._batch_bytes += len(piece.data)
        if self._batch_bytes >= _FLUSH_BYTES or len(self._pieces) >= MAX_PIECES:
            self.flush()

    def flush(self, *, may_preview: bool = False) -> bool:
        """Send the queued pieces in one request. The batch is empty afterwards, even on failure.

        With `may_preview`, a small batch is sent as a preview, unless the last one was the same.
        Returns whether all is stored.
        """
        pieces = self._pieces
        versions = self._pending_versions
        is_preview = may_preview and self._batch_bytes <= MAX_PREVIEW_BYTES
        self._pieces = []
        self._pending_versions = {}
        self._batch_bytes = 0
        if not pieces or (is_preview and versions == self._previewed_versions):
            return not pieces
        follows = self.last_stored_sequence if is_preview else None
        sequence, reply = self._server.upload(encode(pieces), follows)
        if not reply.is_ok:
            raise UploadError(reply)
        if not reply.body["stored"]:
            self._previewed_versions = versions
            return False
        self._stored_versions |= versions
        self.last_stored_sequence = sequence
        return True


def encode_document(content: object) -> bytes:
    # Python escapes the stray bytes of a file's name in a way that other readers of JSON refuse.
    return json.dumps(content, ensure_ascii=False).encode(errors="replace")
