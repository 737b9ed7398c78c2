"""Leader election: only the replica that holds the Lease runs the reconcilers."""

import asyncio
import logging
from collections.abc import Callable

from kubedag.cluster.errors import ApiError
from kubedag.cluster.lease import RENEWAL_SECONDS
from kubedag.controllers.context import OperatorContext

_RETRY_SECONDS = 1
_log = logging.getLogger("kubedag")


class LeaderElector:
    """Starts the work queue when this replica gets the Lease, and stops it when it loses it."""

    def __init__(self, context: OperatorContext, resync: Callable[[], None]) -> None:
        """`resync` enqueues every object. It is called at the start of each term as leader."""
        self._context = context
        self._lease = context.leader_lease
        self._resync = resync
        self._term: asyncio.Task[None] | None = None

    async def run(self) -> None:
        """Compete for the Lease until cancelled, and then release it."""
        try:
            while True:
                await self._renew_or_step_down()
                if self._lease.is_held and not self._term:
                    self._term = self._context.supervisor.start("start leading", self._start_term)
                await self._context.clock.sleep(RENEWAL_SECONDS if self._term else _RETRY_SECONDS)
        finally:
            await self._end_term()
            await self._lease.release()

    async def _renew_or_step_down(self) -> None:
        was_held = self._lease.is_held
        try:
            await self._lease.acquire_or_renew()
        except ApiError as error:
            _log.warning("The leader's Lease cannot be reached: %s", error)
        # After any gap another replica may have led, so the term ends even if the Lease is back.
        was_held_throughout = was_held and self._lease.is_held
        if self._term and not was_held_throughout:
            _log.warning("This replica is no longer the leader.")
            await self._end_term()

    async def _start_term(self) -> None:
        """List the cluster afresh, so that no decision misses the last leader's writes."""
        while True:
            try:
                await self._context.cache_sync.relist()
                break
            except ApiError:
                await self._context.clock.sleep(_RETRY_SECONDS)
        _log.info("This replica is the leader.")
        self._context.queue.start()
        self._resync()

    async def _end_term(self) -> None:
        if self._term:
            self._term.cancel()
            self._term = None
        await self._context.queue.stop()
