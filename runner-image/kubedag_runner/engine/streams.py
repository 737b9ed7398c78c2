"""Carries a step's stdout or stderr to its log, the console, further files and its outputs."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

from kubedag_runner.records.console import Lines
from kubedag_runner.values.masking import MaskedStream, Masker
from kubedag_runner.workflow.policies import matches

_TAIL = 2048
_LONGEST_LINE = 64 * 1024


class Stream:
    """Memory stays bounded however much passes through. Only the captured copy is not masked."""

    def __init__(
        self, masker: Masker, lines: Lines, files: Sequence[str | Path], capture: int = 0
    ) -> None:
        self._mask, self._lines, self._paths = MaskedStream(masker), lines, files
        self._files: list[BinaryIO] = []
        self._capture = capture
        self._closed = False
        self.captured = bytearray()
        """Holds one byte more than was asked for where the stream was longer."""
        self.tail = b""
        self.watch: Callable[[bytes], None] | None = None

    def write(self, data: bytes) -> None:
        if self._capture and len(self.captured) <= self._capture:
            self.captured += data[: self._capture + 1 - len(self.captured)]
        if self.watch:
            self.watch(data)
        self._pass_on(self._mask.feed(data))
        if self._closed:
            # From a process that the step left in the background.
            self._release()

    def close(self) -> None:
        self._closed = True
        try:
            self._pass_on(self._mask.feed(b"", last=True))
            self._lines.close()
        finally:
            self._release()

    def last_line(self) -> str:
        """Without its colours, because it goes into a message."""
        text = re.sub(r"\x1b\[[0-?]*[ -/]*[@-~]", "", self.tail.decode(errors="replace"))
        return text.strip().rpartition("\n")[2][-300:]

    def _pass_on(self, data: bytes) -> None:
        if data:
            self.tail = (self.tail + data[-_TAIL:])[-_TAIL:]
            self._lines.feed(data)
            self._files = self._files or [open(path, "ab") for path in self._paths]  # noqa: SIM115
            for file in self._files:
                file.write(data)
                file.flush()

    def _release(self) -> None:
        files, self._files = self._files, []
        for file in files:
            file.close()


class LineWatch:
    """Notices whether any line of a stream holds one of some patterns."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._patterns, self._held = patterns, b""
        self._found = False

    def feed(self, data: bytes) -> None:
        if not self._found:
            *lines, held = (self._held + data).split(b"\n")
            self._held = held[-_LONGEST_LINE:]
            self._found = any(map(self._matches, lines))

    def _matches(self, line: bytes) -> bool:
        text = line.decode(errors="replace")
        return any(matches(pattern, text, whole=False) for pattern in self._patterns)

    @property
    def found(self) -> bool:
        return self._found or (bool(self._held) and self._matches(self._held))
