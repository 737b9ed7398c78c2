"""A step's timeline, which says when it printed, and in which order to stdout and to stderr.

The two logs stay plain files. Beside them lies a list of marks, which is a stored format. A mark
is written just before the output that it is for, and holds the time and the sizes of both logs.
"""

import os
import struct
import time
from collections.abc import Iterator
from typing import NamedTuple

TIMELINE_SUFFIX = ".times"
LOG_SUFFIXES = (".out", ".err", TIMELINE_SUFFIX)
_MARK = struct.Struct(">QQQ")
MARK_BYTES = _MARK.size
_RESOLUTION_MICROSECONDS = 1000


class Mark(NamedTuple):
    """What lies beyond these sizes, up to the next mark's, was printed at this time."""

    unix_microseconds: int
    stdout_bytes: int
    stderr_bytes: int


def parse_marks(data: bytes) -> Iterator[Mark]:
    """Yield the whole marks in a part of a timeline that begins at one."""
    whole_bytes = len(data) - len(data) % MARK_BYTES
    return map(Mark._make, _MARK.iter_unpack(data[:whole_bytes]))


class TimelineWriter:
    """Appends to one step's timeline."""

    def __init__(self, log_prefix: str) -> None:
        self._log_prefix = log_prefix
        self._last_stream = ""
        self._last_time = 0

    def mark(self, stream: str) -> None:
        """Note that this stream is about to be written. Output in one millisecond shares a mark."""
        now = time.time_ns() // 1000
        is_same_moment = 0 <= now - self._last_time < _RESOLUTION_MICROSECONDS
        if stream == self._last_stream and is_same_moment:
            return
        self._last_stream = stream
        self._last_time = now
        mark = _MARK.pack(now, self._size(".out"), self._size(".err"))
        with open(self._log_prefix + TIMELINE_SUFFIX, "ab", buffering=0) as timeline:
            timeline.write(mark)

    def _size(self, suffix: str) -> int:
        try:
            return os.stat(self._log_prefix + suffix).st_size
        except FileNotFoundError:
            return 0
