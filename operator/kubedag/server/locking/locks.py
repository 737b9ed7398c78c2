"""Gives a name one holder at a time, among all replicas of the server.

Within a replica an `asyncio.Lock` decides, and between replicas a Kubernetes Lease. A holder that
loses its Lease is interrupted, because another replica may then take the lock.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from socket import gethostname
from weakref import WeakValueDictionary

from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.errors import ApiError
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.lease import RENEWAL_SECONDS, Lease
from kubedag.server.http.errors import HttpError
from kubedag.settings import Settings
from kubedag_runner.clock import Clock
from kubedag_runner.names import digest
from kubedag_runner.system.supervisor import Supervisor

_ACQUIRE_POLL_SECONDS = 0.25
_log = logging.getLogger(__name__)


class Locks:
    """Named locks, such as one for a namespace's git sync and one for each conversation."""

    def __init__(
        self, cluster: KubernetesClient, settings: Settings, supervisor: Supervisor, clock: Clock
    ) -> None:
        self._cluster = cluster
        self._namespace = settings.namespace
        # With a bucket even a single replica needs Leases, because an upgrade overlaps two.
        self._needs_leases = bool(settings.s3.bucket)
        self._supervisor = supervisor
        self._clock = clock
        self._local_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    @asynccontextmanager
    async def hold(self, name: str, timeout_seconds: float) -> AsyncIterator[None]:
        """Run a block as the only holder of a name.

        Raises HttpError: 409 if the lock is not free within the timeout, and 503 if it is lost
        while the block runs.
        """
        local_lock = self._local_locks.setdefault(name, asyncio.Lock())
        async with AsyncExitStack() as stack:
            try:
                async with self._clock.timeout(timeout_seconds):
                    await stack.enter_async_context(local_lock)
                    lease = await self._acquire_lease(name) if self._needs_leases else None
            except TimeoutError:
                raise HttpError(
                    409, "It is busy with another request. Try again when that has ended.", "busy"
                ) from None
            if lease:
                stack.push_async_callback(lease.release)
                await stack.enter_async_context(self._interrupt_when_lost(name, lease))
            yield

    async def _acquire_lease(self, name: str) -> Lease:
        key = ObjectKey(self._namespace, f"kubedag-lock-{digest(name)[:16]}")
        lease = Lease(self._cluster, key, gethostname(), self._clock)
        while not await lease.acquire_or_renew():
            await self._clock.sleep(_ACQUIRE_POLL_SECONDS)
        return lease

    @asynccontextmanager
    async def _interrupt_when_lost(self, name: str, lease: Lease) -> AsyncIterator[None]:
        """Renew a Lease while a block runs, and cancel the block if the Lease is lost."""
        # A timeout with no deadline is asyncio's way to cancel a block rather than a whole task.
        interruption = asyncio.timeout(None)
        try:
            async with interruption:
                renew = partial(self._renew_until_lost, lease, interruption)
                renewal = self._supervisor.start(f"renew the lock {name}", renew)
                try:
                    yield
                finally:
                    renewal.cancel()
        except TimeoutError:
            if not interruption.expired():
                raise
            _log.error('The Lease of the lock "%s" was lost, so its holder was stopped.', name)
            raise HttpError(
                503, "The server lost its lock in Kubernetes, and stopped the work. Try again."
            ) from None

    async def _renew_until_lost(self, lease: Lease, interruption: asyncio.Timeout) -> None:
        while lease.is_held:
            await self._clock.sleep(RENEWAL_SECONDS)
            # One that ran out during the sleep may have had another holder since.
            if lease.is_held:
                with suppress(ApiError):
                    await lease.acquire_or_renew()
        interruption.reschedule(asyncio.get_running_loop().time())
