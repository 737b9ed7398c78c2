"""Limits what one pod stores, for records, workspaces and logs separately.

A runner keeps to the limits by itself, and says so. This is for a step that uses its token.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from kubedag.server.http.errors import HttpError
from kubedag_runner.protocol.uploads import PART_BYTES, WORKSPACE_ARCHIVE, Piece

_MAX_FILES_PER_POD = 1_000_000


class UploadQuota:
    """Counts the bytes that one pod has stored."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._used_bytes: Counter[str] = Counter()
        # By the hash of the key, which takes less memory than the key does.
        self._file_sizes: dict[int, int] = {}

    @contextmanager
    def charged(self, pieces: list[Piece]) -> Iterator[None]:
        """Refuse pieces with 413, or else count them once the block has stored them."""
        used_bytes = self._used_bytes.copy()
        new_sizes: dict[int, int] = {}
        for piece in pieces:
            file = hash(piece.key)
            size = new_sizes.get(file, self._file_sizes.get(file, 0))
            category = _category_of(piece)
            used_bytes[category] += _cost_of(piece, size)
            new_sizes[file] = max(size, piece.end)
            has_too_many_files = len(self._file_sizes) >= _MAX_FILES_PER_POD
            if used_bytes[category] > self._max_bytes or has_too_many_files:
                raise HttpError(413, f"The run has stored as many {category} as a run may.")
        yield
        self._used_bytes = used_bytes
        self._file_sizes |= new_sizes


def _cost_of(piece: Piece, file_size: int) -> int:
    """A piece that begins a part replaces the one before it there, so only its growth counts."""
    if piece.offset % PART_BYTES == 0:
        return max(0, piece.end - file_size)
    return len(piece.data)


def _category_of(piece: Piece) -> str:
    if piece.is_document:
        return "records"
    if piece.key.startswith("bundles/") or piece.key.endswith(WORKSPACE_ARCHIVE):
        return "workspaces"
    return "logs"
