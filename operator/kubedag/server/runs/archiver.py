"""Keeps each run's summary in the store in step with its DAGRun."""

import asyncio
from collections.abc import Callable
from weakref import WeakValueDictionary

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.informer import Informer
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import WorkQueue
from kubedag.logs import set_log_context
from kubedag.resources.base import Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.store.history import RunHistory
from kubedag.store.objects import ObjectStore
from kubedag.store.summary import Summary, run_folder
from kubedag_runner.clock import Clock

_UNCACHED_STATUS_FIELDS = ("steps", "outputs")


class RunArchiver:
    """Watches the DAGRuns, and makes every change to the summaries in the run history.

    With `is_shared`, other replicas write the same summaries. Each replica follows every change, so
    whichever writes last writes the DAGRun's latest state.
    """

    def __init__(
        self,
        cluster: KubernetesClient,
        objects: ObjectStore,
        queue: WorkQueue,
        clock: Clock,
        *,
        is_shared: bool,
    ) -> None:
        self._cluster = cluster
        self._objects = objects
        self._queue = queue
        self._clock = clock
        self._is_shared = is_shared
        self.runs = Informer(kinds.RUNS, _parse_for_cache)
        self.runs.add_handler(self._on_run_change)
        self._deleted_runs: dict[str, DAGRun] = {}
        """By UID, the DAGRuns whose deletion is not in their summaries yet."""
        self._deletion_handlers: list[Callable[[DAGRun], None]] = []
        self._folder_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def add_deletion_handler(self, handler: Callable[[DAGRun], None]) -> None:
        """Call `handler` with each deleted DAGRun, once its summary is final."""
        self._deletion_handlers.append(handler)

    def history(self, namespace: str) -> RunHistory:
        return RunHistory(self._objects, namespace)

    async def sync_from_cache(self, namespace: str, name: str) -> Summary | None:
        """Bring a run's summary up to date with its cached DAGRun. Without one, return None."""
        run = self.runs.get(namespace, name)
        if not run:
            return None
        folder = run_folder(run)
        async with self._lock(folder):
            # The DAGRun may have changed or been replaced during the wait for the lock.
            run = self.runs.get(namespace, name)
            if not run or run_folder(run) != folder:
                return None
            return await self._save_summary(run, folder)

    async def sync_from_cluster(self, namespace: str, name: str) -> Summary | None:
        """Do as `record`, but ask the API server for the DAGRun, because the cache may lag."""
        manifest = await self._cluster.get(kinds.RUNS, namespace, name)
        if not manifest:
            return None
        self.runs.update(manifest)
        return await self.sync_from_cache(namespace, name)

    async def delete_run(self, summary: Summary) -> None:
        """Delete a run from the cluster and from the store."""
        namespace = summary.namespace
        async with self._lock(summary.folder):
            manifest = await self._cluster.get(kinds.RUNS, namespace, summary.run_id)
            if manifest and manifest["metadata"]["uid"] == summary.uid:
                await self._cluster.delete(kinds.RUNS, namespace, summary.run_id, uid=summary.uid)
                self.runs.remove(manifest)
            await self.history(namespace).delete(summary)

    async def delete_unless_in_cluster(self, summary: Summary) -> None:
        """Delete a run from the store, unless it still has a DAGRun."""
        async with self._lock(summary.folder):
            if not self._has_dagrun(summary):
                await self.history(summary.namespace).delete(summary)

    async def settle_orphans(self, namespace: str) -> None:
        """End the summaries of the runs whose DAGRuns were deleted while the server was down."""
        history = self.history(namespace)
        for summary in await history.list_unsettled():
            if not self._has_dagrun(summary):
                await self.sync_from_cluster(namespace, summary.run_id)
            if self._has_dagrun(summary) or summary.uid in self._deleted_runs:
                continue
            async with self._lock(summary.folder):
                if await history.read_summary(summary.folder) == summary:
                    await history.save(summary.as_orphaned(self._clock.now()), summary)

    def _on_run_change(self, key: ObjectKey, old: DAGRun | None, new: DAGRun | None) -> None:
        if old and (not new or new.metadata.uid != old.metadata.uid):
            uid = old.metadata.uid
            self._deleted_runs[uid] = old
            self._queue.add(self._archive_deletion, ObjectKey(key.namespace, uid))
        if new and (not old or _summary_differs(old, new)):
            self._queue.add(self._archive_change, key)

    async def _archive_change(self, key: ObjectKey) -> None:
        set_log_context(namespace=key.namespace, run=key.name)
        summary = await self.sync_from_cache(key.namespace, key.name)
        if summary and summary.is_settled and self._is_shared:
            await self.history(key.namespace).repair_index(summary)

    async def _archive_deletion(self, key: ObjectKey) -> None:
        """Make the summary of a deleted DAGRun final. The key's name is the DAGRun's UID.

        A summary that is gone was deleted on purpose, and is not written again.
        """
        uid = key.name
        run = self._deleted_runs[uid]
        history = self.history(key.namespace)
        folder = run_folder(run)
        async with self._lock(folder):
            stored = await history.read_summary(folder)
            if stored and stored.uid == uid:
                summary = Summary.from_run(run, stored).as_orphaned(self._clock.now())
                if summary != stored:
                    await history.save(summary, stored)
        del self._deleted_runs[uid]
        for handler in self._deletion_handlers:
            handler(run)

    async def _save_summary(self, run: DAGRun, folder: str) -> Summary:
        history = self.history(run.namespace)
        stored = await history.read_summary(folder)
        version = int(run.metadata.resource_version)
        if stored and stored.uid == run.metadata.uid and stored.as_of > version:
            # Another replica has seen a newer version of the DAGRun.
            return stored
        summary = Summary.from_run(run, stored)
        if summary != stored:
            summary = summary.replace(as_of=version)
            await history.save(summary, stored)
        return summary

    def _has_dagrun(self, summary: Summary) -> bool:
        run = self.runs.get(summary.namespace, summary.run_id)
        return run is not None and run_folder(run) == summary.folder

    def _lock(self, folder: str) -> asyncio.Lock:
        return self._folder_locks.setdefault(folder, asyncio.Lock())


def _parse_for_cache(manifest: Manifest) -> DAGRun:
    """Parse a DAGRun without the large parts of its status, which no summary needs."""
    status = manifest.get("status", {})
    status = {key: value for key, value in status.items() if key not in _UNCACHED_STATUS_FIELDS}
    return DAGRun.for_cache(manifest | {"status": status})


def _summary_differs(old: DAGRun, new: DAGRun) -> bool:
    old_summary = Summary.from_run(old)
    return Summary.from_run(new, old_summary) != old_summary
