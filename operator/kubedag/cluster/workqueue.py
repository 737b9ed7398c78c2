"""A work queue with retries and timers, which Kopf's event handlers lack.

Each namespace has a queue of its own, in which one item is processed at a time, so that two runs
cannot take one queue slot. The queues of different namespaces run concurrently, so that a busy or
broken namespace delays no other. An item that is added while it is already queued runs once.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import NamedTuple

from kubedag.cluster.errors import ApiError
from kubedag.cluster.keys import ObjectKey
from kubedag.logs import set_log_context
from kubedag_runner.clock import Clock, Timer
from kubedag_runner.system.supervisor import backoff_seconds, is_own_cancellation

_MAX_DELAY_SECONDS = 3600
"""Timers count monotonic time, so a long one is cut short to look at the wall clock again."""
_QUIET_CONFLICTS = 4
"""This many conflicts in a row are retried without a log line."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Requeue:
    """When to reconcile an object again. Without a time, only its next change does."""

    at: datetime | None = None
    errors: tuple[BaseException, ...] = ()
    """Those of stages that failed while others went on. They are retried with a backoff."""


Reconcile = Callable[[ObjectKey], Awaitable[Requeue | None]]
"""Brings one object to its desired state. If it raises, it is retried with a backoff."""


class WorkItem(NamedTuple):
    """One function to call for one object."""

    reconcile: Reconcile
    key: ObjectKey


class WorkQueue:
    """Calls reconcile functions, one at a time in each namespace.

    A new queue collects items and processes none until `start`, so that nothing is decided before
    the informers have listed the cluster. After `stop` it drops all items until the next `start`.
    """

    def __init__(self, clock: Clock, on_error: Callable[[WorkItem], None] | None = None) -> None:
        self._clock = clock
        self._on_error = on_error
        # The inner dict serves as an ordered set.
        self._queues: dict[str, dict[WorkItem, None]] = {}
        self._workers: set[asyncio.Task[None]] = set()
        self._timers: dict[WorkItem, Timer] = {}
        self._failures: dict[WorkItem, int] = {}
        self._started = asyncio.Event()
        self._is_stopped = False

    @property
    def is_idle(self) -> bool:
        """Whether no item is queued or running. Items that wait for a timer do not count."""
        return not self._queues

    def start(self) -> None:
        self._is_stopped = False
        self._started.set()

    async def stop(self) -> None:
        """Cancel the items that are running, and drop those that wait."""
        self._is_stopped = True
        for timer in self._timers.values():
            timer.cancel()
        for worker in self._workers:
            worker.cancel()
        await asyncio.gather(*self._workers, return_exceptions=True)
        self._queues.clear()
        self._timers.clear()
        self._failures.clear()

    def add(self, reconcile: Reconcile, key: ObjectKey) -> None:
        if self._is_stopped:
            return
        if key.namespace not in self._queues:
            self._queues[key.namespace] = {}
            worker = asyncio.create_task(self._drain(key.namespace))
            self._workers.add(worker)
            worker.add_done_callback(self._workers.discard)
        self._queues[key.namespace][WorkItem(reconcile, key)] = None

    def add_after(self, seconds: float, reconcile: Reconcile, key: ObjectKey) -> None:
        """Add an item later. This replaces the item's earlier timer."""
        if self._is_stopped:
            return
        item = WorkItem(reconcile, key)
        self._cancel_timer(item)
        delay = min(seconds, _MAX_DELAY_SECONDS)
        self._timers[item] = self._clock.call_later(delay, partial(self.add, reconcile, key))

    def _cancel_timer(self, item: WorkItem) -> None:
        timer = self._timers.pop(item, None)
        if timer:
            timer.cancel()

    async def _drain(self, namespace: str) -> None:
        await self._started.wait()
        queue = self._queues[namespace]
        while queue:
            item = next(iter(queue))
            del queue[item]
            self._cancel_timer(item)
            set_log_context(namespace=namespace)
            await self._process(item)
            # An item may finish without awaiting anything, so let the other namespaces run.
            await asyncio.sleep(0)
        del self._queues[namespace]

    async def _process(self, item: WorkItem) -> None:
        try:
            requeue = await item.reconcile(item.key) or Requeue()
        except (Exception, asyncio.CancelledError) as error:
            if is_own_cancellation(error):
                raise
            requeue = Requeue(errors=(error,))
        delay = self._next_delay(item, requeue)
        if delay is not None:
            self.add_after(delay, *item)

    def _next_delay(self, item: WorkItem, requeue: Requeue) -> float | None:
        """Return the seconds until the item runs again, or None if only a change wakes it."""
        requested = (requeue.at - self._clock.now()).total_seconds() if requeue.at else None
        if not requeue.errors:
            self._failures.pop(item, None)
            return requested
        backoff = backoff_seconds(self._record_failure(item, requeue.errors))
        # A timer that lies ahead keeps its time. One that is already due waits for the backoff,
        # or a write that keeps failing would be repeated without a pause.
        if requested is not None and 0 < requested < backoff:
            return requested
        return backoff

    def _record_failure(self, item: WorkItem, errors: tuple[BaseException, ...]) -> int:
        """Report the errors, and return how many times in a row the item has failed."""
        failures = self._failures.get(item, 0) + 1
        self._failures[item] = failures
        for error in errors:
            self._report(item, error, failures)
        return failures

    def _report(self, item: WorkItem, error: BaseException, failures: int) -> None:
        # Such an answer only means that a newer version of the object is on its way to the cache.
        is_stale_cache = isinstance(error, ApiError) and error.code in (404, 409)
        if is_stale_cache and failures <= _QUIET_CONFLICTS:
            return
        if self._on_error:
            self._on_error(item)
        is_bug = not isinstance(error, ApiError | OSError)
        _log.error("%s: %r", item.key, error, exc_info=error if is_bug else None)
