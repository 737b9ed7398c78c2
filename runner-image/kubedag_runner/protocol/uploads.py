"""The upload protocol: how a pod sends its run's files to the run store.

The body of an upload is one line of JSON, which lists the key, the offset and the length of each
piece, and then the bytes of those pieces. Sending a piece twice changes nothing.

Each stored upload is one object in the store. So a pod that prints slowly has its output stored
only every `STORE_INTERVAL_SECONDS`. In between it sends previews: all that is not stored yet, which
the server keeps in memory for those who follow the log. The answer says whether an upload was
stored, and the pod sends each byte again until one was.

A runner of release 0.1.0 and `kubedag migrate` give part numbers in place of offsets.
"""

import json
import posixpath
import re
from collections.abc import Iterator
from typing import NamedTuple, TypedDict

from kubedag_runner.errors import KubedagError
from kubedag_runner.records.record import RunRecord, StepRecord

PART_BYTES = 1024 * 1024
"""The most that a piece holds, unless it is a document."""
STORE_INTERVAL_SECONDS = 12
MAX_PREVIEW_BYTES = 256 * 1024
STORE_FULL = "store_full"
"""The code of the error with which the server refuses an upload for lack of space."""
MAX_DOCUMENT_BYTES = 24 * PART_BYTES
MAX_BODY_BYTES = MAX_DOCUMENT_BYTES + 8 * PART_BYTES
"""The largest body of one upload."""
MAX_PIECES = 1000
_MAX_OFFSET = 2**40

PLAN_FILE = "plan.json"
ARTIFACTS_FILE = "artifacts.json"
WORKSPACE_ARCHIVE = "workspace.tar.gz"
WORKSPACE_NOTE_FILE = "workspace.json"
SUB_RUN_ID_PATTERN = r"[0-9a-f]{16}"

_NUMBERED_NAME = r"[0-9]{1,9}-[\w-]{1,40}"
KEY_PATTERN = re.compile(
    rf"""plan\.json | bundles/[0-9a-f]{{64}}
    | (?P<child>children/{SUB_RUN_ID_PATTERN}/)? attempt_(?P<attempt>[1-9][0-9]{{0,8}})/
      (?: (?:status|artifacts|workspace)\.json | run\.log | workspace\.tar\.gz
        | steps/{_NUMBERED_NAME}\.(?:out|err|times) | artifacts/{_NUMBERED_NAME} )""",
    re.VERBOSE | re.ASCII,
)
"""Matches every key that a pod may write in its run's folder. No tenant's text becomes a path."""


class Piece(NamedTuple):
    """A range of one file's bytes."""

    key: str
    offset: int
    data: bytes

    @property
    def end(self) -> int:
        return self.offset + len(self.data)

    @property
    def is_document(self) -> bool:
        """Whether this is a JSON file, which is replaced whole. Any other file only grows."""
        return self.key.endswith(".json")


class ArtifactEntry(TypedDict):
    """One item of the list in `artifacts.json`."""

    path: str
    key: str
    size: int


class WorkspaceNote(TypedDict):
    """The content of `workspace.json`. Both fields are empty if the attempt succeeded."""

    digest: str
    cause: str
    """Why the workspace was not saved."""


def encode(pieces: list[Piece], offset_unit: int = 1) -> bytes:
    """Return the body of an upload. With `PART_BYTES` as the unit, it has part numbers."""
    headers = [[piece.key, piece.offset // offset_unit, len(piece.data)] for piece in pieces]
    contents = [piece.data for piece in pieces]
    return b"".join([json.dumps(headers).encode(), b"\n", *contents])


def decode(body: bytes, offset_unit: int = 1) -> Iterator[Piece]:
    """Yield the pieces in the body of an upload, and raise KubedagError at the first bad one."""
    position = body.find(b"\n") + 1
    for header in _parse_headers(body[:position]):
        match header:
            case [str(key), int(offset), int(size)] if KEY_PATTERN.fullmatch(key):
                piece = Piece(key, offset * offset_unit, body[position : position + size])
            case _:
                raise KubedagError("A piece names no file of a run.")
        if len(piece.data) != size or not _is_within_limits(piece):
            raise KubedagError(f"The piece of {key} has a wrong size or offset.")
        position += size
        yield piece


def _parse_headers(line: bytes) -> list[object]:
    try:
        headers = json.loads(line)
    except (ValueError, RecursionError):
        headers = None
    if not isinstance(headers, list) or len(headers) > MAX_PIECES:
        raise KubedagError(f"An upload begins with a list of at most {MAX_PIECES} pieces.")
    return headers


def _is_within_limits(piece: Piece) -> bool:
    if piece.is_document:
        return piece.offset == 0 and len(piece.data) <= MAX_DOCUMENT_BYTES
    return 0 <= piece.offset < _MAX_OFFSET and len(piece.data) <= PART_BYTES


def log_key(record: RunRecord, step: StepRecord) -> str:
    """Return the key of a step's logs in the run's folder, without `.out` or `.err`.

    The key is the same where `log_dir` has moved the log.
    """
    path = posixpath.normpath(posixpath.join(f"attempt_{record.attempt}", step.log))
    return "/".join(path.split("/")[-3:])
