"""The upload protocol: how a pod sends its run's files to the run store.

Object storage cannot append. So a file is sent and stored in parts of a fixed size, and its last
part is sent again as it grows. Sending a part twice changes nothing, so each byte is stored once.

The body of an upload is one line of JSON, which lists the key, the part number and the length of
each piece, and then the bytes of those pieces.
"""

import json
import posixpath
import re
from collections.abc import Iterator
from typing import NamedTuple, TypedDict

from kubedag_runner.errors import KubedagError
from kubedag_runner.records.record import RunRecord, StepRecord

PART_BYTES = 1024 * 1024
"""The length of every part of a file but its last."""
MAX_DOCUMENT_BYTES = 24 * PART_BYTES
MAX_BODY_BYTES = MAX_DOCUMENT_BYTES + 8 * PART_BYTES
"""The largest body of one upload."""
MAX_PIECES = 1000
_MAX_PARTS_PER_FILE = 10**6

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
        | steps/{_NUMBERED_NAME}\.(?:out|err) | artifacts/{_NUMBERED_NAME} )""",
    re.VERBOSE | re.ASCII,
)
"""Matches every key that a pod may write in its run's folder. No tenant's text becomes a path."""


class Piece(NamedTuple):
    """One part of one file."""

    key: str
    part: int
    data: bytes

    @property
    def is_document(self) -> bool:
        """Whether this is a JSON file, which is replaced whole, after the files it refers to."""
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


def encode(pieces: list[Piece]) -> bytes:
    """Return the body of an upload."""
    headers = [[piece.key, piece.part, len(piece.data)] for piece in pieces]
    contents = [piece.data for piece in pieces]
    return b"".join([json.dumps(headers).encode(), b"\n", *contents])


def decode(body: bytes) -> Iterator[Piece]:
    """Yield the pieces in the body of an upload, and raise KubedagError at the first bad one."""
    position = body.find(b"\n") + 1
    for header in _parse_headers(body[:position]):
        match header:
            case [str(key), int(part), int(size)] if KEY_PATTERN.fullmatch(key):
                piece = Piece(key, part, body[position : position + size])
            case _:
                raise KubedagError("A piece names no file of a run.")
        if len(piece.data) != size or not _is_within_limits(piece):
            raise KubedagError(f"The piece of {key} has a wrong size or number.")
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
        return piece.part == 0 and len(piece.data) <= MAX_DOCUMENT_BYTES
    return 0 <= piece.part < _MAX_PARTS_PER_FILE and len(piece.data) <= PART_BYTES


def log_key(record: RunRecord, step: StepRecord) -> str:
    """Return the key of a step's logs in the run's folder, without `.out` or `.err`.

    The key is the same where `log_dir` has moved the log.
    """
    path = posixpath.normpath(posixpath.join(f"attempt_{record.attempt}", step.log))
    return "/".join(path.split("/")[-3:])
