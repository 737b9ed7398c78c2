"""Asks the server how full the run store is, for the metrics."""

from datetime import timedelta

from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.controllers.context import OperatorContext

_INTERVAL = timedelta(minutes=1)
_WHOLE_STORE = ObjectKey("(store usage)")
"""No namespace can have this name, so the calls to the server delay no run."""


class StoreUsagePoller:
    """Keeps `Metrics.store_usage` current. While the server is down, there is none."""

    def __init__(self, context: OperatorContext) -> None:
        self._context = context

    def watch(self) -> None:
        """Only its timer wakes it."""

    def resync(self) -> None:
        self._context.queue.add_after(_INTERVAL.total_seconds(), self._poll, _WHOLE_STORE)

    async def _poll(self, _key: ObjectKey) -> Requeue:
        self._context.metrics.store_usage = await self._context.server.store_usage()
        return Requeue(self._context.clock.now() + _INTERVAL)
