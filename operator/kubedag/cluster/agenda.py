"""The work that is due. Kopf's event handlers are never retried and have no timers; this has both.

Each namespace has a lane in which one object is reconciled at a time, so that two runs cannot take
one queue slot. Lanes go side by side, so that a busy or broken namespace holds up no other.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import NamedTuple

from kubedag import logs
from kubedag.cluster.client import ApiError

Reconcile = Callable[[str, str], Awaitable[datetime | None]]
"""Takes a namespace and a name, and returns when to look again."""

_LONGEST_SLEEP = 3600
_FIRST_BACKOFF = 0.1
_LONGEST_BACKOFF = 20
_log = logging.getLogger(__name__)


class Task(NamedTuple):
    reconcile: Reconcile
    namespace: str
    name: str


class Agenda:
    def __init__(self, on_error: Callable[[Task], None] = lambda _: None) -> None:
        self._lanes: dict[str, dict[Task, None]] = {}
        self._workers: set[asyncio.Task[None]] = set()
        self._timers: dict[Task, asyncio.TimerHandle] = {}
        self._failures: dict[Task, int] = {}
        self._is_open, self._is_closed, self._on_error = asyncio.Event(), False, on_error

    def open(self) -> None:
        """Nothing is decided before the whole cluster has been seen."""
        self._is_closed = False
        self._is_open.set()

    async def close(self) -> None:
        """Drops all work, and takes none until it is opened."""
        self._is_closed = True
        for timer in self._timers.values():
            timer.cancel()
        for worker in self._workers:
            worker.cancel()
        await asyncio.gather(*self._workers, return_exceptions=True)
        self._lanes, self._timers, self._failures = {}, {}, {}

    def add(self, reconcile: Reconcile, namespace: str, name: str = "") -> None:
        if self._is_closed:
            return
        if namespace not in self._lanes:
            self._lanes[namespace] = {}
            worker = asyncio.create_task(self._work(namespace))
            self._workers.add(worker)
            worker.add_done_callback(self._workers.discard)
        self._lanes[namespace][Task(reconcile, namespace, name)] = None

    async def _work(self, namespace: str) -> None:
        await self._is_open.wait()
        lane = self._lanes[namespace]
        while lane:
            task = next(iter(lane))
            del lane[task]
            if timer := self._timers.pop(task, None):
                timer.cancel()
            logs.set_log_context(namespace=namespace.partition("/")[0])
            if (pause := await self._attempt(task)) is not None:
                loop = asyncio.get_running_loop()
                self._timers[task] = loop.call_later(min(pause, _LONGEST_SLEEP), self.add, *task)
            await asyncio.sleep(0)
        del self._lanes[namespace]

    async def _attempt(self, task: Task) -> float | None:
        """The seconds until the task is due again."""
        try:
            again = await task.reconcile(task.namespace, task.name)
        except Exception as error:
            failures = self._failures[task] = self._failures.get(task, 0) + 1
            # A conflict only means that a newer version is on its way.
            if not (isinstance(error, ApiError) and error.code in (404, 409) and failures < 5):
                self._on_error(task)
                is_ours = not isinstance(error, ApiError | OSError)
                _log.error("%s/%s: %r", task.namespace, task.name, error, exc_info=is_ours)
            return min(_FIRST_BACKOFF * 2.0 ** min(failures, 20), _LONGEST_BACKOFF)
        self._failures.pop(task, None)
        return (again - datetime.now(UTC)).total_seconds() if again else None
