"""Live progress: finished steps scroll by, above one line that shows what is running."""

import asyncio
import os
import shutil
import time

from kubedag.cli.views import paint
from kubedag_runner.records.console import Console, printable, summary
from kubedag_runner.records.record import Phase, RunRecord, StepRecord

_SPINNER = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏"
_MARKS = {
    Phase.SUCCEEDED: "✓",
    Phase.PARTIALLY_SUCCEEDED: "!",
    Phase.FAILED: "✗",
    Phase.RUNNING: "↻",
}
_CLEAR_LINE = b"\r\x1b[K"
_FRAME = 0.1


def console_for_this_terminal(*, keeps_stdout_free: bool) -> Console:
    kind = LiveConsole if os.isatty(2) and os.environ.get("TERM") != "dumb" else Console
    return kind(stdout=2 if keeps_stdout_free else 1)


class LiveConsole(Console):
    def __init__(self, stdout: int) -> None:
        super().__init__(stdout)
        self._run: RunRecord | None = None
        self._running: dict[str, None] = {}
        self._started = 0.0
        self._is_drawn = False

    def write(self, data: bytes, is_error: bool) -> None:
        if self._is_drawn:
            self._is_drawn = False
            super().write(_CLEAR_LINE, is_error=True)
        super().write(data, is_error)

    def step_changed(self, label: str, step: StepRecord) -> None:
        if step.phase is Phase.RUNNING:
            self._running[label] = None
        else:
            self._running.pop(label, None)
        if step.phase is not Phase.RUNNING or step.message:
            mark = paint(_MARKS.get(step.phase, "-"), step.phase)
            self.say(f"{mark} {printable(label)} {paint(summary(step))}")

    def run_changed(self, run: RunRecord) -> None:
        if run.phase.is_final:
            self._run = None
            self.say(f"\n{run.dag} {paint(summary(run), run.phase)}")
        else:
            self._run, self._started = run, time.monotonic()
            self.say(f"{run.dag} {paint(run.run_id)}\n")
            self._draw(run)

    def _draw(self, run: RunRecord) -> None:
        if self._run is not run:
            return
        seconds = time.monotonic() - self._started
        done = sum(step.phase.is_final for step in run.steps)
        spinner = _SPINNER[int(seconds / _FRAME) % len(_SPINNER)]
        count = f"{done}/{len(run.steps)}  " if run.steps else ""
        line = f"{spinner} {count}{seconds:.0f}s  {', '.join(self._running)}"
        line = printable(line[: shutil.get_terminal_size().columns - 1])
        self.write(paint(line, Phase.RUNNING).encode(errors="replace"), is_error=True)
        self._is_drawn = True
        asyncio.get_running_loop().call_later(_FRAME, self._draw, run)
