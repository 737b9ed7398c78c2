"""Carries a step's stdout or stderr to its log, the console, further files and its outputs."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

from kubedag_runner.records.console import LinePrefixer
from kubedag_runner.values.masking import MaskedStream, Masker
from kubedag_runner.workflow.policies import matches_expectation

_TAIL_BYTES = 2048
_MAX_LAST_LINE_CHARS = 300
_MAX_LINE_BYTES = 64 * 1024
_ANSI_ESCAPE = r"\x1b\[[0-?]*[ -/]*[@-~]"


class OutputStream:
    """A step's stdout or stderr. It masks secrets, and writes to the console and to files.

    Memory stays bounded however much passes through. Only `captured` and `observer` get the output
    without masking.
    """

    def __init__(
        self,
        masker: Masker,
        console_lines: LinePrefixer,
        paths: Sequence[str | Path],
        capture_limit: int,
        before_write: Callable[[], None],
    ) -> None:
        self._before_write = before_write
        self._masked_stream = MaskedStream(masker)
        self._console_lines = console_lines
        self._paths = paths
        self._capture_limit = capture_limit
        self._open_files: list[BinaryIO] = []
        self._tail = b""
        self._is_closed = False
        self.captured = bytearray()
        """The start of the output. It is one byte over the limit if the output was longer."""
        self.observer: Callable[[bytes], None] | None = None

    def write(self, data: bytes) -> None:
        """Take the next chunk of output."""
        if self._capture_limit and len(self.captured) <= self._capture_limit:
            self.captured += data[: self._capture_limit + 1 - len(self.captured)]
        if self.observer:
            self.observer(data)
        self._write_masked(self._masked_stream.feed(data))
        if self._is_closed:
            # This came from a process that the step left in the background. Nothing else would
            # close the files again.
            self._close_files()

    def close(self) -> None:
        """Write whatever is still buffered, and close the files."""
        self._is_closed = True
        try:
            self._write_masked(self._masked_stream.feed(b"", last=True))
            self._console_lines.close()
        finally:
            self._close_files()

    def last_line(self) -> str:
        """Return the last line without its colours, for use in a failure's message."""
        text = re.sub(_ANSI_ESCAPE, "", self._tail.decode(errors="replace"))
        _, _, line = text.strip().rpartition("\n")
        return line[-_MAX_LAST_LINE_CHARS:]

    def _write_masked(self, data: bytes) -> None:
        if not data:
            return
        self._tail = (self._tail + data[-_TAIL_BYTES:])[-_TAIL_BYTES:]
        self._console_lines.feed(data)
        self._before_write()
        if not self._open_files:
            self._open_files = [open(path, "ab") for path in self._paths]  # noqa: SIM115
        for file in self._open_files:
            file.write(data)
            file.flush()

    def _close_files(self) -> None:
        files = self._open_files
        self._open_files = []
        for file in files:
            file.close()


class LineMatcher:
    """Notices whether any line of a stream matches one of `continue_on.output`'s patterns."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._patterns = patterns
        self._partial_line = b""
        self._has_matched = False

    def feed(self, data: bytes) -> None:
        """Take the next chunk of output."""
        if self._has_matched:
            return
        *lines, partial_line = (self._partial_line + data).split(b"\n")
        self._partial_line = partial_line[-_MAX_LINE_BYTES:]
        self._has_matched = self._matches(lines)

    @property
    def has_matched(self) -> bool:
        """Whether a line has matched, counting a last line that has no line break."""
        if self._has_matched:
            return True
        return bool(self._partial_line) and self._matches([self._partial_line])

    def _matches(self, lines: list[bytes]) -> bool:
        texts = [line.decode(errors="replace") for line in lines]
        return any(matches_expectation(pattern, texts, whole=False) for pattern in self._patterns)
