"""A clock that a test moves, and a way to wait for a condition."""

import asyncio
import inspect
import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

from kubedag_runner.clock import Clock


async def until(check, timeout=30):
    """Return the check's first true result. An AssertionError counts as not yet.

    The check may be asynchronous. The timeout only ends a test that would otherwise hang.
    """
    deadline = time.monotonic() + timeout
    while True:
        try:
            result = check()
            if inspect.isawaitable(result):
                result = await result
            assert result, f"still {result!r} after {timeout} s"
            return result
        except AssertionError:
            if time.monotonic() > deadline:
                raise
        await asyncio.sleep(0.02)


class _Timer:
    def __init__(self, clock, due, callback):
        self.due = due
        self._clock = clock
        self._callback = callback
        self._handle = None

    def schedule(self):
        if self._handle:
            self._handle.cancel()
        delay = max(self.due - self._clock.monotonic(), 0)
        self._handle = asyncio.get_running_loop().call_later(delay, self._fire)

    def _fire(self):
        self._clock.timers.discard(self)
        self._callback()

    def cancel(self):
        self._clock.timers.discard(self)
        self._handle.cancel()


class ManualClock(Clock):
    """The real time plus an offset, which `advance` raises.

    It keeps ticking between advances, because the API server stamps objects with the real time.
    """

    def __init__(self):
        self._offset = 0.0
        self.timers = set()

    def advance(self, seconds=0, **duration):
        """Jump ahead, as in `advance(5)` or `advance(days=2)`. The timers that are due then fire."""
        self._offset += timedelta(seconds=seconds, **duration).total_seconds()
        for timer in sorted(self.timers, key=lambda timer: timer.due):
            timer.schedule()

    def advance_to(self, moment):
        self.advance((moment - self.now()).total_seconds())

    async def advance_until(self, check, step=1):
        """Wait for a condition as `until` does, and advance by `step` seconds after each look."""

        async def check_then_advance():
            try:
                result = check()
                result = await result if inspect.isawaitable(result) else result
                assert result, f"still {result!r}"
            except AssertionError:
                self.advance(step)
                raise
            return result

        return await until(check_then_advance)

    def now(self):
        return datetime.now(UTC) + timedelta(seconds=self._offset)

    def monotonic(self):
        return time.monotonic() + self._offset

    def call_later(self, seconds, callback):
        timer = _Timer(self, self.monotonic() + seconds, callback)
        self.timers.add(timer)
        timer.schedule()
        return timer

    async def sleep(self, seconds):
        elapsed = asyncio.Event()
        timer = self.call_later(seconds, elapsed.set)
        try:
            await elapsed.wait()
        finally:
            timer.cancel()

    @asynccontextmanager
    async def timeout(self, seconds):
        async with asyncio.timeout(None) as timeout:
            timer = self.call_later(seconds, lambda: timeout.reschedule(0))
            try:
                yield timeout
            finally:
                timer.cancel()
