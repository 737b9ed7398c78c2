"""Runs the work whose cost a tenant decides in threads, and shares those threads fairly.

Validating a large DAG takes seconds of CPU time. On the event loop that would stop every other
namespace, the webhooks and the renewal of the leader's Lease.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import ParamSpec, TypeVar
from weakref import WeakValueDictionary

P = ParamSpec("P")
T = TypeVar("T")

_MAX_THREADS = 16
_MAX_THREADS_PER_NAMESPACE = 2

# A pool of its own, because the event loop's default pool also resolves host names.
_pool = ThreadPoolExecutor(_MAX_THREADS, thread_name_prefix="tenant-work")
_limits: WeakValueDictionary[str, asyncio.Semaphore] = WeakValueDictionary()


async def run_off_loop(
    namespace: str, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
) -> T:
    """Call a function in a thread, on behalf of a namespace.

    A namespace gets only a few of the threads, so a flood of large DAGs delays no other namespace.
    """
    limit = _limits.setdefault(namespace, asyncio.Semaphore(_MAX_THREADS_PER_NAMESPACE))
    call = partial(function, *args, **kwargs)
    async with limit:
        return await asyncio.get_running_loop().run_in_executor(_pool, copy_context().run, call)
