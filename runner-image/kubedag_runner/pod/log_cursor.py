"""Reads a container's log over several streams, and passes each byte on once.

The kubelet rotates a log and then serves only the new file, so a position in bytes does not last. A
line's time does. Kubernetes starts a stream at a whole second, so the cursor remembers how much it
has had of each line of the last second.
"""

import re
from collections import Counter
from collections.abc import Callable

_SECOND_CHARS = len("2030-01-31T12:00:00")
_MAX_TIMESTAMP_BYTES = 64
_TIMESTAMP = re.compile(rb"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d+(Z|[-+]\d\d:\d\d)")
"""A line that begins with anything else is the kubelet's own message, and not the container's."""

_LineId = tuple[bytes, int]
"""A line's time, and how many lines before it in the stream have that very time."""


class LogCursor:
    """Strips the times from a log, and drops what an earlier stream has delivered."""

    def __init__(self, on_gap: Callable[[], None]) -> None:
        self._on_gap = on_gap
        self._delivered_bytes: dict[_LineId, int] = {}
        self._newest_time = b""
        self._may_have_gap = False
        self.begin_stream(may_have_missed_lines=False)

    @property
    def since(self) -> str:
        """The time at which the next stream must start, or "" for the start of the log."""
        if not self._newest_time:
            return ""
        _, fraction = self._newest_time.decode().split(".")
        zone = fraction.lstrip("0123456789")
        return self._newest_time[:_SECOND_CHARS].decode() + zone

    def begin_stream(self, *, may_have_missed_lines: bool) -> None:
        """Call this before each stream. Lines can be missed while no stream is open, or lags."""
        self._may_have_gap |= may_have_missed_lines and bool(self._newest_time)
        self._occurrences: Counter[bytes] = Counter()
        self._timestamp = b""
        self._line: _LineId | None = None
        self._line_offset = 0
        self._is_containers_line = False

    def feed(self, chunk: bytes) -> bytes:
        """Take the next chunk of the stream, and return the output in it that is new."""
        *whole_lines, rest = chunk.split(b"\n")
        output = [self._feed_line_part(line + b"\n") for line in whole_lines]
        output.append(self._feed_line_part(rest))
        return b"".join(output)

    def _feed_line_part(self, part: bytes) -> bytes:
        if self._line is None:
            time, space, part = (self._timestamp + part).partition(b" ")
            if not space:
                self._timestamp = b"" if time.endswith(b"\n") else time[:_MAX_TIMESTAMP_BYTES]
                return b""
            self._timestamp = b""
            self._line = self._begin_line(time)
            self._line_offset = 0
        delivered = self._delivered_bytes.get(self._line, 0)
        new_output = part[max(0, delivered - self._line_offset) :]
        self._line_offset += len(part)
        self._delivered_bytes[self._line] = max(delivered, self._line_offset)
        if part.endswith(b"\n"):
            self._line = None
        return new_output if self._is_containers_line else b""

    def _begin_line(self, time: bytes) -> _LineId:
        self._is_containers_line = bool(_TIMESTAMP.fullmatch(time))
        line = (time, self._occurrences[time])
        if self._is_containers_line:
            self._check_for_gap(line)
            if time[:_SECOND_CHARS] > self._newest_time[:_SECOND_CHARS]:
                self._delivered_bytes.clear()
                self._occurrences.clear()
            self._newest_time = max(self._newest_time, time)
        self._occurrences[time] += 1
        return line

    def _check_for_gap(self, line: _LineId) -> None:
        """A stream that starts with a known line is from the same file, and so has no gap."""
        if self._may_have_gap and line not in self._delivered_bytes:
            self._on_gap()
        self._may_have_gap = False
