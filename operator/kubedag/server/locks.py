"""One holder at a time for a name, among all replicas of the server."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from socket import gethostname
from weakref import WeakValueDictionary

from kubedag.cluster.client import ApiError, KubernetesClient
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.lease import RENEWAL_SECONDS, Lease
from kubedag.server.http.errors import HttpError
from kubedag.settings import Settings
from kubedag_runner.clock import Clock
from kubedag_runner.names import digest


class Locks:
    def __init__(self, cluster: KubernetesClient, settings: Settings) -> None:
        self._cluster, self._settings = cluster, settings
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    @asynccontextmanager
    async def holding(self, name: str, patience: float) -> AsyncIterator[None]:
        async with AsyncExitStack() as held:
            try:
                async with asyncio.timeout(patience):
                    await held.enter_async_context(self._locks.setdefault(name, asyncio.Lock()))
                    # Always with a bucket, because an upgrade then overlaps two replicas.
                    if self._settings.s3.bucket:
                        await held.enter_async_context(self._leased(name))
            except TimeoutError:
                raise HttpError(
                    409, "It is busy with another request. Try again when that has ended.", "busy"
                ) from None
            yield

    @asynccontextmanager
    async def _leased(self, name: str) -> AsyncIterator[None]:
        lease = Lease(
            self._cluster,
            ObjectKey(self._settings.namespace, f"kubedag-lock-{digest(name)[:16]}"),
            gethostname(),
            Clock(),
        )
        while not await lease.acquire_or_renew():
            await asyncio.sleep(0.25)

        async def renew() -> None:
            while lease.is_held:
                await asyncio.sleep(RENEWAL_SECONDS)
                with suppress(ApiError):
                    await lease.acquire_or_renew()

        renewing = asyncio.create_task(renew())
        try:
            yield
        finally:
            renewing.cancel()
            await lease.release()
