"""Stops a run when the process gets SIGTERM, SIGINT or SIGHUP."""

import asyncio
import signal
from contextlib import suppress

from kubedag_runner.engine.run import Run


class StopController:
    """Executes a run, and cancels it on request.

    The first stop ends the steps and lets the handlers run. Each further stop cuts short whatever
    is running at that moment.
    """

    def __init__(self) -> None:
        self._run_task: asyncio.Task[object] | None = None
        self._run: Run | None = None
        self.is_stop_requested = False

    def install_signal_handlers(self) -> None:
        """Install the signal handlers. SIGINT and SIGHUP stay ignored if they are, as by nohup."""
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self.stop)
        for number in (signal.SIGINT, signal.SIGHUP):
            if signal.getsignal(number) is not signal.SIG_IGN:
                loop.add_signal_handler(number, self.stop)

    def stop(self) -> None:
        """Stop the current run, or the next one as soon as it starts."""
        self.is_stop_requested = True
        if self._run and self._run_task:
            self._run.session.is_stop_requested = True
            # A task that is cancelled before it has started runs no code, so it would leave no
            # record. `call_soon` lets it start first.
            asyncio.get_running_loop().call_soon(self._run_task.cancel)

    async def execute(self, run: Run) -> None:
        """Execute a run until it ends or is stopped. The result is left in `run.record`."""
        self._run = run
        self._run_task = asyncio.create_task(run.execute())
        if self.is_stop_requested:
            self.stop()
        with suppress(asyncio.CancelledError):
            await self._run_task
