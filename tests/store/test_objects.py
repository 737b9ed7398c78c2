import asyncio

import pytest

from kubedag.store.objects import StoreError, map_concurrently


async def test_no_concurrent_call_outlives_the_failure_of_another():
    has_failed = asyncio.Event()
    ended = []

    async def call(number):
        if number == 0:
            has_failed.set()
            raise StoreError("full")
        await has_failed.wait()
        for _ in range(10):
            await asyncio.sleep(0)
        ended.append(number)

    with pytest.raises(StoreError, match="full"):
        await map_concurrently(call, range(3))
    assert ended == [1, 2]
