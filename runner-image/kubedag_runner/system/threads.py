"""Blocking calls that may wait for long.

asyncio's pool has few threads and is waited for at exit, so a handful of such calls would stall
every other, and a stop would hang. Each of these gets a thread that nobody waits for.
"""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


async def in_thread(call: Callable[P, T], /, *arguments: P.args, **options: P.kwargs) -> T:
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(call(*arguments, **options))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return await asyncio.wrap_future(future)


async def in_thread_uninterrupted(call: Callable[[], T]) -> T:
    """For a call that makes or removes something: a cancellation waits for it."""
    work = asyncio.ensure_future(in_thread(call))
    try:
        return await asyncio.shield(work)
    except asyncio.CancelledError:
        await asyncio.wait([work])
        work.exception()
        raise


def call_on_event_loop(sink: Callable[[bytes], None]) -> Callable[[bytes], None]:
    """A sink that a thread may call. It waits, so a fast writer cannot fill the memory."""
    loop = asyncio.get_running_loop()

    async def deliver(data: bytes) -> None:
        sink(data)

    return lambda data: asyncio.run_coroutine_threadsafe(deliver(data), loop).result()
