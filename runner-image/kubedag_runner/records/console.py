"""Shows a run as plain lines. Each line of output carries its step's name."""

import os
import select
from collections.abc import Callable
from contextlib import suppress

from kubedag_runner.records.record import Phase, RunRecord, StepRecord, seconds_between

_LONGEST_LINE = 64 * 1024


def elapsed(start: str, end: str) -> str:
    if not start:
        return ""
    seconds = max(0, seconds_between(start, end))
    if seconds < 60 and "." not in start:  # Kubernetes keeps whole seconds.
        return f"{seconds:.0f}s" if seconds >= 1 else "<1s"
    if seconds < 1:
        return f"{seconds * 1000:.0f}ms"
    if seconds < 60:
        return f"{seconds:.1f}s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}m{rest:02}s" if minutes < 60 else f"{minutes // 60}h{minutes % 60:02}m"


def summary(record: StepRecord | RunRecord) -> str:
    """`failed in 2.1s: exit code 1`."""
    if record.phase is Phase.RUNNING:
        return record.message or "started"
    words = record.phase.word.replace("_", " ")
    if record.started_at and record.phase is not Phase.SKIPPED:
        words += f" in {elapsed(record.started_at, record.finished_at)}"
    return f"{words}: {record.message}" if record.message else words


def printable(label: str) -> str:
    return label if label.isprintable() else "".join(c if c.isprintable() else " " for c in label)


def is_within(label: str, step: str) -> bool:
    """Whether a label is that step's, or that of a step in its sub-DAGs or its loop."""
    return f"{label}/".startswith((f"{step}/", f"{step}["))


class Lines:
    """Puts a label before each line of a stream, and never lets half a line through."""

    def __init__(self, label: str, write: Callable[[bytes], None]) -> None:
        self._prefix = f"[{printable(label)}] ".encode(errors="replace")
        self._write = write
        self._held = b""

    def feed(self, data: bytes) -> None:
        whole, newline, self._held = (self._held + data).rpartition(b"\n")
        if newline:
            self._write(self._prefix + whole.replace(b"\n", b"\n" + self._prefix) + b"\n")
        if len(self._held) > _LONGEST_LINE:
            self.close()

    def close(self) -> None:
        if self._held:
            self._write(self._prefix + self._held + b"\n")
            self._held = b""


class Console:
    """Steps' stdout goes to one descriptor. Their stderr and the run's progress go to the other."""

    def __init__(self, stdout: int = 1, stderr: int = 2) -> None:
        self._stdout, self._stderr = stdout, stderr

    def lines(self, label: str, is_error: bool) -> Lines:
        return Lines(label, lambda data: self.write(data, is_error))

    def write(self, data: bytes, is_error: bool) -> None:
        descriptor = self._stderr if is_error else self._stdout
        rest = memoryview(data)
        # A reader that has gone away, such as `head`, must not fail the run.
        with suppress(OSError):
            while rest:
                try:
                    rest = rest[os.write(descriptor, rest) :]
                except BlockingIOError:
                    select.select([], [descriptor], [])

    def say(self, text: str) -> None:
        self.write(f"{text}\n".encode(errors="replace"), is_error=True)

    def step_changed(self, label: str, step: StepRecord) -> None:
        self.say(f"--- {printable(label)} {summary(step)}")

    def run_changed(self, run: RunRecord) -> None:
        self.say(f"=== {run.namespace}/{run.dag} {run.run_id} {summary(run)}")
