"""Fills a volume with finished runs, as the server's own code writes them, but with no syncs."""

import asyncio
from itertools import islice

from tests.bench.simulation import InlineExecutor
from tests.store.memory import MemoryStore
from tests.store.summaries import history_of


def fill_volume(folder, summaries):
    async def fill():
        asyncio.get_running_loop().set_default_executor(InlineExecutor())
        remaining = iter(summaries)
        while batch := list(islice(remaining, 1000)):
            objects = MemoryStore()
            for summary in batch:
                history = history_of(objects, summary.namespace)
                await history.save(summary, None)
                await history.compact(summary.folder)
            for key, data in objects.content.items():
                path = folder / key
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(data)

    asyncio.run(fill())
