"""Shows live progress on a terminal: finished steps scroll by, above one status line."""

import asyncio
import os
import shutil
import time

from kubedag.cli.views import colorize
from kubedag_runner.records.console import Console, printable, summarize
from kubedag_runner.records.record import Phase, RunRecord, StepRecord

_STDOUT = 1
_STDERR = 2
_SPINNER = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏"
_PHASE_SYMBOLS = {
    Phase.SUCCEEDED: "✓",
    Phase.PARTIALLY_SUCCEEDED: "!",
    Phase.FAILED: "✗",
    Phase.RUNNING: "↻",
}
_CLEAR_LINE = b"\r\x1b[K"
_FRAME_SECONDS = 0.1


def create_console(output_format: str) -> Console:
    """Return a live console on a terminal, and a plain one elsewhere.

    With `-o json` or `-o yaml`, stdout is kept for the result, so the steps' output goes to stderr.
    """
    step_stdout = _STDOUT if output_format == "table" else _STDERR
    can_redraw = os.isatty(_STDERR) and os.environ.get("TERM") != "dumb"
    return LiveConsole(step_stdout) if can_redraw else Console(step_stdout)


class LiveConsole(Console):
    """A console that keeps redrawing a status line with the steps that are running."""

    def __init__(self, stdout: int) -> None:
        super().__init__(stdout)
        self._active_run: RunRecord | None = None
        self._started_at = 0.0
        self._running_steps: dict[str, None] = {}
        """The steps' labels, as a set that keeps its order."""
        self._is_status_line_drawn = False

    def write(self, data: bytes, is_error: bool) -> None:
        if self._is_status_line_drawn:
            self._is_status_line_drawn = False
            super().write(_CLEAR_LINE, is_error=True)
        super().write(data, is_error)

    def show_step(self, label: str, step: StepRecord) -> None:
        if step.phase is Phase.RUNNING:
            self._running_steps[label] = None
        else:
            self._running_steps.pop(label, None)
        # A start shows only in the status line. A retry has a message, and gets a line of its own.
        if step.phase is not Phase.RUNNING or step.message:
            symbol = colorize(_PHASE_SYMBOLS.get(step.phase, "-"), step.phase)
            self.print_message(f"{symbol} {printable(label)} {colorize(summarize(step))}")

    def show_run(self, run: RunRecord) -> None:
        if run.phase.is_final:
            self._active_run = None
            self.print_message(f"\n{run.dag} {colorize(summarize(run), run.phase)}")
        else:
            self._active_run = run
            self._started_at = time.monotonic()
            self.print_message(f"{run.dag} {colorize(run.run_id)}\n")
            self._draw_status_line(run)

    def _draw_status_line(self, run: RunRecord) -> None:
        """Draw the line and schedule the next frame, for as long as `run` is the active run."""
        if self._active_run is not run:
            return
        seconds = time.monotonic() - self._started_at
        spinner = _SPINNER[int(seconds / _FRAME_SECONDS) % len(_SPINNER)]
        finished_steps = sum(step.phase.is_final for step in run.steps)
        progress = f"{finished_steps}/{len(run.steps)}  " if run.steps else ""
        line = f"{spinner} {progress}{seconds:.0f}s  {', '.join(self._running_steps)}"
        # A line that wraps could not be cleared again.
        line = printable(line[: shutil.get_terminal_size().columns - 1])
        self.write(colorize(line, Phase.RUNNING).encode(errors="replace"), is_error=True)
        self._is_status_line_drawn = True
        asyncio.get_running_loop().call_later(_FRAME_SECONDS, self._draw_status_line, run)
