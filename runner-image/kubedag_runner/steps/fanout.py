"""Runs one piece of work for each item of `parallel` or `foreach`, a few at a time."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from kubedag_runner.errors import KubedagError
from kubedag_runner.workflow.step import MAX_ITEMS

Item = TypeVar("Item")
Result = TypeVar("Result")


def check_item_count(items: Sequence[object]) -> None:
    """Fail if a fan-out has more items than the limit."""
    if len(items) > MAX_ITEMS:
        raise KubedagError(f"The fan-out has {len(items):,} items, and the limit is {MAX_ITEMS:,}.")


async def fan_out(
    items: Sequence[Item], max_concurrent: int, work: Callable[[Item], Awaitable[Result]]
) -> list[Result]:
    """Return the result of `work` for each item, in the items' order.

    An error or a stop cancels the items that are running, and starts no further one.
    """
    # The workers share this iterator, so each item is taken once.
    pending = enumerate(items)
    results: dict[int, Result] = {}

    async def worker() -> None:
        for index, item in pending:
            results[index] = await work(item)

    try:
        async with asyncio.TaskGroup() as workers:
            for _ in range(min(max_concurrent, len(items))):
                workers.create_task(worker())
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    return [results[index] for index in range(len(items))]
