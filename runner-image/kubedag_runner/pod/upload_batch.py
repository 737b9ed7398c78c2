"""Sends files to the run store in batches, and remembers how much of each has been stored."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from kubedag_runner.pod.retries import Reply
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.protocol.endpoints import UPLOAD_FILES
from kubedag_runner.protocol.uploads import (
    MAX_DOCUMENT_BYTES,
    MAX_PIECES,
    PART_BYTES,
    Piece,
    encode,
)

_FLUSH_BYTES = 4 * PART_BYTES
"""A batch is sent as soon as it holds this many bytes."""


class UploadError(Exception):
    """The server has not confirmed a batch."""

    def __init__(self, reply: Reply) -> None:
        super().__init__(reply.message)
        self.reply = reply


class UploadBatch:
    """Collects the pieces that the store lacks, and sends them when it is full or is flushed.

    Its methods block, and raise UploadError. The caller then adds the same files again, and only
    what the server has not confirmed is sent again.
    """

    def __init__(self, server: ServerClient) -> None:
        self._server = server
        self._pieces: list[Piece] = []
        self._batch_bytes = 0
        # A file's version is its length, and a document's is its hash.
        self._stored_versions: dict[str, int] = {}
        self._pending_versions: dict[str, int] = {}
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

    def add_file(self, key: str, path: Path, size: int) -> None:
        """Add the new parts among the first `size` bytes of a file that can only grow."""
        known_size = self._pending_versions.get(key, self._stored_versions.get(key, 0))
        if size <= known_size:
            return
        first_offset = known_size - known_size % PART_BYTES
        with path.open("rb") as file:
            for offset in range(first_offset, size, PART_BYTES):
                file.seek(offset)
                data = file.read(min(PART_BYTES, size - offset))
                self._add_piece(Piece(key, offset // PART_BYTES, data), version=offset + len(data))

    def add_stream(self, key: str, chunks: Iterable[bytes]) -> int:
        """Add a stream and return its length. It is read from the start until all is stored."""
        if key in self._stored_versions:
            return self._stored_versions[key]
        buffer = b""
        part = 0
        for chunk in chunks:
            buffer += chunk
            while len(buffer) > PART_BYTES:
                self._add_piece(Piece(key, part, buffer[:PART_BYTES]), version=None)
                buffer = buffer[PART_BYTES:]
                part += 1
        size = part * PART_BYTES + len(buffer)
        self._add_piece(Piece(key, part, buffer), version=size)
        return size

    def add_document(self, key: str, data: bytes) -> None:
        """Add a document, unless the store has it as it is."""
        if len(data) > MAX_DOCUMENT_BYTES:
            self.has_hit_size_limit = True
        elif self._stored_versions.get(key) != hash(data):
            self._add_piece(Piece(key, 0, data), version=hash(data))

    def _add_piece(self, piece: Piece, version: int | None) -> None:
        """Queue a piece. Its file has `version` in the store once the piece is confirmed."""
        self._pieces.append(piece)
        if version is not None:
            self._pending_versions[piece.key] = version
        self._batch_bytes += len(piece.data)
        if self._batch_bytes >= _FLUSH_BYTES or len(self._pieces) >= MAX_PIECES:
            self.flush()

    def flush(self) -> None:
        """Send the queued pieces in one request. The batch is empty afterwards, even on failure."""
        pieces = self._pieces
        versions = self._pending_versions
        self._pieces = []
        self._pending_versions = {}
        self._batch_bytes = 0
        if not pieces:
            return
        reply = self._server.send(UPLOAD_FILES.method, UPLOAD_FILES.path, encode(pieces))
        if not reply.is_ok:
            raise UploadError(reply)
        self._stored_versions |= versions


def encode_document(content: object) -> bytes:
    # Python escapes the stray bytes of a file's name in a way that other readers of JSON refuse.
    return json.dumps(content, ensure_ascii=False).encode(errors="replace")
