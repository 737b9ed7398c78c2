"""Holds a function in its worker thread, to show that the event loop goes on without it."""

import threading
from contextlib import asynccontextmanager

from tests.envtest.clock import until


class HeldFunction:
    """Replaces a module's function with one that blocks its thread until it is released."""

    def __init__(self, monkeypatch, module, function):
        self._is_called = False
        self._release = threading.Event()

        def held(*arguments, **options):
            # Blocking the event loop would hang the test, since the test runs on it too.
            assert threading.current_thread() is not threading.main_thread()
            self._is_called = True
            self._release.wait()
            return function(*arguments, **options)

        monkeypatch.setattr(module, function.__name__, held)

    @asynccontextmanager
    async def blocking(self):
        """Wait until the function is called, and release it when the block ends."""
        try:
            await until(lambda: self._is_called)
            yield
        finally:
            self._release.set()
