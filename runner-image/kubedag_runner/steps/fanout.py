"""Runs one piece of work for each item, a few at a time."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from kubedag_runner.errors import KubedagError
from kubedag_runner.workflow.step import MAX_ITEMS

T = TypeVar("T")
R = TypeVar("R")


def check_size(items: Sequence[object]) -> None:
    if len(items) > MAX_ITEMS:
        raise KubedagError(f"The fan-out has {len(items):,} items, and the limit is {MAX_ITEMS:,}.")


async def fan_out(items: Sequence[T], at_once: int, work: Callable[[T], Awaitable[R]]) -> list[R]:
    """The results, in the items' order. An error or a stop starts no further item."""
    pending = iter(enumerate(items))
    results: dict[int, R] = {}

    async def worker() -> None:
        for index, item in pending:
            results[index] = await work(item)

    try:
        async with asyncio.TaskGroup() as workers:
            for _ in range(min(at_once, len(items))):
                workers.create_task(worker())
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    return [results[index] for index in range(len(items))]
