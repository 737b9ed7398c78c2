"""Runs background tasks, and restarts those that crash.

A bare `asyncio.create_task` loses its exception, so a watch or an uploader could end without a
trace. Every task that must live as long as its process is started through a `Supervisor`.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Self

from kubedag_runner.clock import Clock

Job = Callable[[], Awaitable[object]]

_FIRST_BACKOFF_SECONDS = 0.1
_MAX_BACKOFF_SECONDS = 20
_CRASH_LOOP_THRESHOLD = 8
"""A task is in a crash loop after this many crashes in a row, which take about 25 seconds."""
_STABLE_SECONDS = 60
"""A task that has run for this long has recovered from its earlier crashes."""

_log = logging.getLogger(__name__)


def backoff_seconds(failures: int) -> float:
    """Return the pause after this many failures in a row. It doubles each time, up to a limit."""
    exponent = min(failures, 20)
    return min(_FIRST_BACKOFF_SECONDS * 2.0**exponent, _MAX_BACKOFF_SECONDS)


def is_own_cancellation(error: BaseException) -> bool:
    """Whether an error means that the current task is being cancelled.

    Awaiting another task that was cancelled raises CancelledError too, and that is a crash.
    """
    task = asyncio.current_task()
    return isinstance(error, asyncio.CancelledError) and task is not None and task.cancelling() > 0


class Supervisor:
    """Owns background tasks. Leaving it as a context manager cancels them all."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._tasks: set[asyncio.Task[None]] = set()
        self._crashes: dict[str, int] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await self.stop()

    def start(self, name: str, job: Job) -> asyncio.Task[None]:
        """Run `job` in the background, and again after each crash, until it returns."""
        task = asyncio.create_task(self._run_until_done(name, job), name=name)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def stop(self) -> None:
        """Cancel every task, and wait until each has ended."""
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def crash_looping(self) -> list[str]:
        """Return the tasks that restarts have not cured. A health check fails on any."""
        return [name for name, count in self._crashes.items() if count >= _CRASH_LOOP_THRESHOLD]

    async def _run_until_done(self, name: str, job: Job) -> None:
        def forget_crashes() -> None:
            self._crashes.pop(name, None)

        try:
            while True:
                recovery = self._clock.call_later(_STABLE_SECONDS, forget_crashes)
                try:
                    await job()
                    return
                except (Exception, asyncio.CancelledError) as error:
                    if is_own_cancellation(error):
                        raise
                    _log.exception('The background task "%s" crashed, and is restarted.', name)
                finally:
                    recovery.cancel()
                self._crashes[name] = self._crashes.get(name, 0) + 1
                await self._clock.sleep(backoff_seconds(self._crashes[name]))
        finally:
            forget_crashes()
