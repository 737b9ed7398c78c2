"""Deletes the ConfigMap of a finished run, once its pod is gone and the store has its plan."""

from datetime import timedelta

from kubedag.cluster import kinds
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.controllers.context import OperatorContext
from kubedag.controllers.frozen_plans import FrozenPlans
from kubedag.resources.base import RUN_LABEL
from kubedag.resources.finished_run import FinishedRun
from kubedag.runs import freezing

_INTERVAL = timedelta(minutes=10)
_MIN_AGE = timedelta(minutes=5)
_SWEEP = ObjectKey("(plans)")
"""No namespace can have this name, so the calls to the server delay no run."""


class PlanCollector:
    """Lists the plans' ConfigMaps now and then. There are about as many as there are pods."""

    def __init__(self, context: OperatorContext) -> None:
        self._context = context
        self._cache = context.cache
        self._plans = FrozenPlans(context)

    def watch(self) -> None:
        """Only its timer wakes it."""

    def resync(self) -> None:
        self._context.queue.add(self._sweep, _SWEEP)

    async def _sweep(self, _key: ObjectKey) -> Requeue:
        for key in await self._list_runs_with_config_maps():
            run = self._find_collectable(key)
            if run and await self._plans.ensure_stored(run):
                # In the namespace's own queue, no retry can start between the check and the call.
                self._context.queue.add(self._delete_config_map, key)
        return Requeue(self._context.clock.now() + _INTERVAL)

    async def _list_runs_with_config_maps(self) -> list[ObjectKey]:
        keys = []
        pages = self._context.cluster.list_pages(
            kinds.CONFIG_MAPS, labels=RUN_LABEL, is_metadata_only=True
        )
        async for page in pages:
            for item in page["items"] or []:
                metadata = item["metadata"]
                key = ObjectKey(metadata["namespace"], metadata["labels"][RUN_LABEL])
                run = self._cache.runs.finished.get(*key)
                if run and metadata["name"] == freezing.child_name(run, "plan"):
                    keys.append(key)
        return keys

    def _find_collectable(self, key: ObjectKey) -> FinishedRun | None:
        run = self._cache.runs.finished.get(*key)
        if not run or not run.is_settled:
            return None
        has_pod = self._cache.pods.get(run.namespace, run.pod_name) is not None
        is_recent = self._context.clock.now() < run.finished_at + _MIN_AGE
        return None if has_pod or is_recent else run

    async def _delete_config_map(self, key: ObjectKey) -> None:
        run = self._find_collectable(key)
        if run:
            name = freezing.child_name(run, "plan")
            await self._context.cluster.delete(kinds.CONFIG_MAPS, run.namespace, name)
