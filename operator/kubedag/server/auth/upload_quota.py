"""Limits what one pod stores, for records, workspaces and logs separately.

A runner keeps to the limits by itself, and says so. This is for a step that uses its token.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from kubedag.server.http.errors import HttpError
from kubedag_runner.protocol.uploads import WORKSPACE_ARCHIVE, Piece

_MAX_FRAGMENTS_PER_POD = 300_000
"""Each file is one, and so is each piece after a gap. A reader holds them all in memory."""
_CATEGORY_COUNT = 3
_BYTES_BETWEEN_MEASUREMENTS = 64 * 1024 * 1024


class UploadQuota:
    """Counts the bytes that one pod has stored."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._used_bytes: Counter[str] = Counter()
        # By the hash of the key, which takes less memory than the key does.
        self._file_sizes: dict[int, int] = {}
        self._fragments = 0
        self._unmeasured_bytes = 0

    @contextmanager
    def charged(self, pieces: list[Piece]) -> Iterator[None]:
        """Refuse pieces with 413, or else count them once the block has stored them."""
        used_bytes = self._used_bytes.copy()
        fragments = self._fragments
        new_sizes: dict[int, int] = {}
        for piece in pieces:
            file = hash(piece.key)
            size = new_sizes.get(file, self._file_sizes.get(file))
            if size is None or piece.offset > size:
                fragments += 1
            new_sizes[file] = max(size or 0, piece.end)
            category = _category_of(piece)
            used_bytes[category] += min(len(piece.data), new_sizes[file] - (size or 0))
            if used_bytes[category] > self._max_bytes:
                raise HttpError(413, f"The run has stored as many {category} as a run may.")
        if fragments > _MAX_FRAGMENTS_PER_POD:
            raise HttpError(413, f"A run may store {_MAX_FRAGMENTS_PER_POD:,} files.")
        yield
        self._used_bytes = used_bytes
        self._file_sizes |= new_sizes
        self._fragments = fragments
        self._unmeasured_bytes += sum(len(piece.data) for piece in pieces)

    @property
    def is_measurement_due(self) -> bool:
        """Bytes that are sent again count nothing above, but can stay in a large segment."""
        return self._unmeasured_bytes >= min(_BYTES_BETWEEN_MEASUREMENTS, self._max_bytes)

    def check_measurement(self, segment_bytes: int, attempt: int) -> None:
        """Refuse with 413 if the run's segments take more than all its pods may have stored."""
        if segment_bytes > self._max_bytes * _CATEGORY_COUNT * attempt:
            raise HttpError(413, "The run takes as much of the store as a run may.")
        self._unmeasured_bytes = 0


def _category_of(piece: Piece) -> str:
    if piece.is_document:
        return "records"
    if piece.key.startswith("bundles/") or piece.key.endswith(WORKSPACE_ARCHIVE):
        return "workspaces"
    return "logs"
