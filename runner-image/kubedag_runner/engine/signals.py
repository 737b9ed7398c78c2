"""Turns a signal into a stop."""

import asyncio
import signal
from contextlib import suppress

from kubedag_runner.engine.run import Run


class StopController:
    """The first stop lets the handlers run. Each further one cuts short what is running then."""

    def __init__(self) -> None:
        self._task: asyncio.Task[object] | None = None
        self.requested = False

    def listen(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if signal.getsignal(number) is not signal.SIG_IGN or number == signal.SIGTERM:
                asyncio.get_running_loop().add_signal_handler(number, self.stop)

    def stop(self) -> None:
        self.requested = True
        if self._task:
            # After the task's first turn, so that it has begun and can close its record.
            asyncio.get_running_loop().call_soon(self._task.cancel)

    async def supervise(self, run: Run) -> None:
        self._task = asyncio.create_task(run.execute())
        if self.requested:
            self.stop()
        with suppress(asyncio.CancelledError):
            await self._task
