"""Sends files to the store in batches, and remembers how much of each has arrived."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from kubedag_runner.pod.kubernetes_api import Reply
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.records.shipment import MAX_DOCUMENT, MAX_PIECES, PART, Piece, encode

_BATCH = 4 * PART


class UploadError(Exception):
    def __init__(self, reply: Reply) -> None:
        super().__init__(reply.cause)
        self.reply = reply


class UploadBatch:
    """Its methods block, and raise Undelivered. What was not confirmed is then simply sent
    again."""

    def __init__(self, store: ServerClient) -> None:
        self._store = store
        self._arrived: dict[str, int] = {}
        """By key: a file's length, or a document's hash."""
        self._pieces: list[Piece] = []
        self._marks: dict[str, int] = {}
        self._size = 0
        self._room = store.settings.max_run_bytes
        self._granted: dict[str, int] = {}
        self.is_cut = False
        """Whether anything was left out for its size."""

    def grant(self, key: str, size: int) -> int:
        """How much of a file fits in what the run may store."""
        before = self._granted.get(key, 0)
        if size > before:
            more = min(size - before, self._room)
            self._granted[key], self._room = before + more, self._room - more
            self.is_cut |= before + more < size
        return min(size, self._granted.get(key, 0))

    def add_log(self, key: str, path: str) -> None:
        with suppress(OSError):
            self.add_file(key, Path(path), self.grant(key, os.stat(path).st_size))

    def add_file(self, key: str, path: Path, size: int) -> None:
        """A file that can only grow."""
        arrived = self._marks.get(key, self._arrived.get(key, 0))
        if size > arrived:
            with path.open("rb") as file:
                for start in range(arrived - arrived % PART, size, PART):
                    file.seek(start)
                    data = file.read(min(PART, size - start))
                    self._add(Piece(key, start // PART, data), start + len(data))

    def add_stream(self, key: str, chunks: Iterable[bytes]) -> int:
        """Returns its length. It is read again from the start unless all of it has arrived."""
        if key in self._arrived:
            return self._arrived[key]
        held, part = b"", 0
        for chunk in chunks:
            held += chunk
            while len(held) > PART:
                self._add(Piece(key, part, held[:PART]), None)
                held, part = held[PART:], part + 1
        self._add(Piece(key, part, held), size := part * PART + len(held))
        return size

    def add_document(self, key: str, content: Any) -> None:
        data = content if isinstance(content, bytes) else as_document(content)
        if len(data) > MAX_DOCUMENT:
            self.is_cut = True
        elif self._arrived.get(key) != hash(data):
            self._add(Piece(key, 0, data), hash(data))

    def _add(self, piece: Piece, mark: int | None) -> None:
        self._pieces.append(piece)
        self._marks |= {} if mark is None else {piece.key: mark}
        self._size += len(piece.data)
        if self._size >= _BATCH or len(self._pieces) >= MAX_PIECES:
            self.flush()

    def flush(self) -> None:
        pieces, marks = self._pieces, self._marks
        self._pieces, self._marks, self._size = [], {}, 0
        if pieces and not (reply := self._store.send("POST", "files", encode(pieces))).is_ok:
            raise UploadError(reply)
        self._arrived |= marks


def as_document(content: Any) -> bytes:
    # Python escapes the stray bytes of a file's name in a way that other readers of JSON refuse.
    return json.dumps(content, ensure_ascii=False).encode(errors="replace")
