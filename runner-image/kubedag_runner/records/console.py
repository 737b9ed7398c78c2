"""Shows a run as plain lines of text. Each line of a step's output carries the step's name."""

import os
import select
from collections.abc import Callable
from contextlib import suppress

from kubedag_runner.records.record import Phase, RunRecord, StepRecord, seconds_between

_MAX_LINE_BYTES = 64 * 1024


def format_duration(start: str, end: str) -> str:
    """Format the time between two timestamps, such as `2.1s`. An empty `end` means the present."""
    if not start:
        return ""
    seconds = max(0, seconds_between(start, end))
    # Kubernetes keeps only whole seconds, so a fraction would be false precision.
    has_whole_seconds_only = "." not in start
    if seconds < 1:
        return "<1s" if has_whole_seconds_only else f"{seconds * 1000:.0f}ms"
    if seconds < 60:
        return f"{seconds:.0f}s" if has_whole_seconds_only else f"{seconds:.1f}s"
    minutes, remaining_seconds = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes}m{remaining_seconds:02}s"
    hours, remaining_minutes = divmod(minutes, 60)
    return f"{hours}h{remaining_minutes:02}m"


def summarize(record: StepRecord | RunRecord) -> str:
    """Describe a step or a run in a few words, such as `failed in 2.1s: exit code 1`."""
    if record.phase is Phase.RUNNING:
        return record.message or "started"
    text = record.phase.word.replace("_", " ")
    if record.started_at and record.phase is not Phase.SKIPPED:
        text += f" in {format_duration(record.started_at, record.finished_at)}"
    return f"{text}: {record.message}" if record.message else text


def printable(text: str) -> str:
    """Replace control characters with spaces, so that the text cannot move a terminal's cursor."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else " " for character in text)


def is_within_step(label: str, step: str) -> bool:
    """Return whether a label is that of `step`, or of a step in its sub-DAGs or its loop."""
    return f"{label}/".startswith((f"{step}/", f"{step}["))


class LinePrefixer:
    """Puts a label before each line of a stream.

    It writes only whole lines, so that the output of parallel steps does not mix within a line.
    """

    def __init__(self, label: str, write: Callable[[bytes], None]) -> None:
        self._prefix = f"[{printable(label)}] ".encode(errors="replace") if label else b""
        self._write = write
        self._partial_line = b""

    def feed(self, data: bytes) -> None:
        """Take the next chunk of output. A line that grows too long is broken."""
        whole_lines, newline, self._partial_line = (self._partial_line + data).rpartition(b"\n")
        if newline:
            self._write(self._prefix + whole_lines.replace(b"\n", b"\n" + self._prefix) + b"\n")
        if len(self._partial_line) > _MAX_LINE_BYTES:
            self.close()

    def close(self) -> None:
        """Write the last line, if it had no line break."""
        if self._partial_line:
            self._write(self._prefix + self._partial_line + b"\n")
            self._partial_line = b""


class Console:
    """Writes the steps' stdout to one descriptor, and their stderr and the progress to another."""

    def __init__(self, stdout: int = 1, stderr: int = 2) -> None:
        self._stdout = stdout
        self._stderr = stderr

    def line_writer(self, label: str, is_error: bool) -> LinePrefixer:
        """Return a writer for one stream of one step."""
        return LinePrefixer(label, lambda data: self.write(data, is_error))

    def write(self, data: bytes, is_error: bool) -> None:
        """Write all of `data`, and wait for a descriptor that is not ready to take it."""
        descriptor = self._stderr if is_error else self._stdout
        unwritten = memoryview(data)
        # A reader that has gone away, such as `head`, must not fail the run.
        with suppress(OSError):
            while unwritten:
                try:
                    written_bytes = os.write(descriptor, unwritten)
                    unwritten = unwritten[written_bytes:]
                except BlockingIOError:
                    select.select([], [descriptor], [])

    def print_message(self, text: str) -> None:
        """Print one line of the runner's own."""
        self.write(f"{text}\n".encode(errors="replace"), is_error=True)

    def show_step(self, label: str, step: StepRecord) -> None:
        """Show that a step has started, is about to be retried, or has ended."""
        self.print_message(f"--- {printable(label)} {summarize(step)}")

    def show_run(self, run: RunRecord) -> None:
        """Show that the run has started or ended."""
        self.print_message(f"=== {run.namespace}/{run.dag} {run.run_id} {summarize(run)}")
