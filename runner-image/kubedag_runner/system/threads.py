"""Runs blocking calls that may wait for a long time, each in a thread of its own.

asyncio's pool has few threads and is joined at exit, so a handful of such calls would stall every
other, and a stop would hang. These threads are daemons, which nothing waits for.
"""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


async def in_thread(function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """Run a function in a new daemon thread. Cancelling abandons the thread."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function(*args, **kwargs))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)


async def in_thread_uninterrupted(function: Callable[[], T]) -> T:
    """Run a function in a thread, and let it finish before a cancellation takes effect.

    Use it for a call that creates or removes something.
    """
    task = asyncio.ensure_future(in_thread(function))
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        await asyncio.wait([task])
        task.exception()  # Retrieve any error, so that asyncio does not log it.
        raise


def call_on_event_loop(sink: Callable[[bytes], None]) -> Callable[[bytes], None]:
    """Wrap a sink so that another thread can call it.

    The thread blocks until the sink has run, so a fast writer cannot fill the memory.
    """
    loop = asyncio.get_running_loop()

    async def deliver(data: bytes) -> None:
        sink(data)

    return lambda data: asyncio.run_coroutine_threadsafe(deliver(data), loop).result()
