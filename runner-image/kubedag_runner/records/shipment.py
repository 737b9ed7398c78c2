"""What a pod sends to the run store. Runner and server both rest on this.

Object storage cannot append. So a file travels and is kept in parts of a fixed size, and the last
part is sent again as it grows. Sending anything twice changes nothing, so each byte arrives once.
"""

import json
import posixpath
import re
from collections.abc import Iterator
from typing import NamedTuple

from kubedag_runner.errors import KubedagError
from kubedag_runner.records.record import RunRecord, StepRecord

AUDIENCE = "kubedag-store"
"""Of the pod's token for the store. Neither Kubernetes nor the REST API takes that token."""
PART = 1024 * 1024
MAX_DOCUMENT = 24 * PART
MAX_BATCH = MAX_DOCUMENT + 8 * PART
MAX_PIECES = 1000

PLAN = "plan.json"
ARTIFACTS = "artifacts.json"
WORKSPACE = "workspace.tar.gz"
WORKSPACE_NOTE = "workspace.json"
SUB_RUN_ID = r"[0-9a-f]{16}"

_NAME = r"[0-9]{1,9}-[\w-]{1,40}"
KEY = re.compile(
    rf"""plan\.json | bundles/[0-9a-f]{{64}}
    | (?P<child>children/{SUB_RUN_ID}/)? attempt_(?P<attempt>[1-9][0-9]{{0,8}})/
      (?: (?:status|artifacts|workspace)\.json | run\.log | workspace\.tar\.gz
        | steps/{_NAME}\.(?:out|err) | artifacts/{_NAME} )""",
    re.VERBOSE | re.ASCII,
)
"""All that a pod can write, from its run's folder. No text of a tenant's becomes a path."""


class Piece(NamedTuple):
    key: str
    part: int
    data: bytes

    @property
    def is_document(self) -> bool:
        """A document is replaced as a whole, after the files that it speaks of."""
        return self.key.endswith(".json")


def encode(pieces: list[Piece]) -> bytes:
    headers = [[piece.key, piece.part, len(piece.data)] for piece in pieces]
    return b"".join([json.dumps(headers).encode(), b"\n", *(piece.data for piece in pieces)])


def decode(body: bytes) -> Iterator[Piece]:
    position = body.find(b"\n") + 1
    try:
        headers = json.loads(body[:position])
    except (ValueError, RecursionError):
        headers = None
    if not isinstance(headers, list) or len(headers) > MAX_PIECES:
        raise KubedagError(f"A shipment begins with a list of at most {MAX_PIECES} pieces.")
    for header in headers:
        match header:
            case [str(key), int(part), int(size)] if KEY.fullmatch(key):
                piece = Piece(key, part, body[position : position + size])
            case _:
                raise KubedagError("A piece names no file of a run.")
        most_parts, most_bytes = (1, MAX_DOCUMENT) if piece.is_document else (10**6, PART)
        if len(piece.data) != size or size > most_bytes or not 0 <= part < most_parts:
            raise KubedagError(f"The piece of {key} has a wrong size or number.")
        position += size
        yield piece


def log_key(record: RunRecord, step: StepRecord) -> str:
    """From the run's folder, without a suffix. It is the same where `log_dir` moved the log."""
    path = posixpath.normpath(posixpath.join(f"attempt_{record.attempt}", step.log))
    return "/".join(path.split("/")[-3:])
