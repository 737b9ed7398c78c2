"""Keeps each run's summary in the store in step with its DAGRun."""

import asyncio
from collections.abc import Callable
from weakref import WeakValueDictionary

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import WorkQueue
from kubedag.logs import set_log_context
from kubedag.resources.dagrun import DAGRun
from kubedag.server.runs.cache import CachedRun, RunCache, RunIdentity, parse_without_details
from kubedag.store.history import RunHistory
from kubedag.store.pack_reader import PackReader
from kubedag.store.run_files import FindPreview
from kubedag.store.summary import Summary, run_folder
from kubedag_runner.clock import Clock


class RunArchiver:
    """Watches the DAGRuns, and makes every change to the summaries in the run history.

    With a bucket, other replicas write the same summaries. Each replica follows every change, so
    whichever writes last writes the DAGRun's latest state.
    """

    def __init__(
        self,
        cluster: KubernetesClient,
        reader: PackReader,
        find_preview: FindPreview,
        create_queue: Callable[[], WorkQueue],
        clock: Clock,
    ) -> None:
        self._cluster = cluster
        self._reader = reader
        self._find_preview = find_preview
        self._queue = create_queue()
        self._verification_queue = create_queue()
        """After a restart it holds every finished run, and those must not delay a new one."""
        self._clock = clock
        self.runs = RunCache()
        self.runs.add_handler(self._on_run_change)
        self._deleted_runs: dict[str, CachedRun] = {}
        """By UID, the DAGRuns whose deletion is not in their summaries yet."""
        self._folder_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

        self.dagrun_deletion_handlers: list[Callable[[ObjectKey], None]] = []
        """Called with the key of its DAG, once the summary of a deleted DAGRun is final."""
        self.history_deletion_handlers: list[Callable[[str], None]] = []
        """Called with the namespace, when a run has been deleted from the store."""
        self.settlement_handlers: list[Callable[[Summary], None]] = []
        """Called with each settled summary that may not be compacted yet."""

    def history(self, namespace: str) -> RunHistory:
        return RunHistory(self._reader, namespace, self._find_preview)

    def lock(self, folder: str) -> asyncio.Lock:
        """Return the lock under which this replica changes a run's summary."""
        return self._folder_locks.setdefault(folder, asyncio.Lock())

    async def sync_from_cache(self, namespace: str, name: str) -> Summary | None:
        """Bring a run's summary up to date with its DAGRun, if the cache has that whole."""
        run = self.runs.get_whole(namespace, name)
        return await self._sync(run) if run else None

    async def sync_from_cluster(self, namespace: str, name: str) -> Summary | None:
        """Do the same with the API server's DAGRun. Without one, return None."""
        manifest = await self._cluster.get(kinds.RUNS, namespace, name)
        if not manifest:
            return None
        self.runs.update(manifest)
        return await self._sync(parse_without_details(manifest))

    async def _sync(self, run: DAGRun) -> Summary | None:
        folder = run_folder(run)
        async with self.lock(folder):
            # The DAGRun may have changed or been replaced during the wait for the lock.
            identity = self.runs.get_identity(run.namespace, run.name)
            if not identity or identity.folder != folder:
                return None
            run = self.runs.get_whole(run.namespace, run.name) or run
            summary = await self._save_summary(run, folder)
        if run.is_settled:
            self.runs.shrink(run)
        return summary

    async def delete_run(self, summary: Summary) -> None:
        """Delete a run from the cluster and from the store."""
        namespace = summary.namespace
        async with self.lock(summary.folder):
            manifest = await self._cluster.get(kinds.RUNS, namespace, summary.run_id)
            if manifest and manifest["metadata"]["uid"] == summary.uid:
                await self._cluster.delete(kinds.RUNS, namespace, summary.run_id, uid=summary.uid)
                self.runs.remove_for_good(manifest)
            await self._delete_from_store(summary)

    async def delete_unless_in_cluster(self, summary: Summary) -> None:
        """Delete a run from the store, unless it still has a DAGRun."""
        async with self.lock(summary.folder):
            if not self._has_dagrun(summary):
                await self._delete_from_store(summary)

    async def _delete_from_store(self, summary: Summary) -> None:
        await self.history(summary.namespace).delete(summary)
        for handler in self.history_deletion_handlers:
            handler(summary.namespace)

    async def settle_open_runs(self, namespace: str) -> None:
        """Catch up on what was left undone while the server was down.

        It ends the runs whose DAGRuns were deleted, and reports those that are not compacted.
        """
        history = self.history(namespace)
        for summary in await history.list_open():
            if summary.is_settled:
                self._report_if_settled(summary)
                continue
            if not self._has_dagrun(summary):
                await self.sync_from_cluster(namespace, summary.run_id)
            if self._has_dagrun(summary) or summary.uid in self._deleted_runs:
                continue
            async with self.lock(summary.folder):
                if await history.read_summary(summary.folder) == summary:
                    await self._save(summary.as_orphaned(self._clock.now()), summary)

    def _on_run_change(self, key: ObjectKey, old: CachedRun | None, new: CachedRun | None) -> None:
        old_uid = RunIdentity.of(old).uid if old else ""
        if old and (not new or RunIdentity.of(new).uid != old_uid):
            self._deleted_runs[old_uid] = old
            self._queue.add(self._archive_deletion, ObjectKey(key.namespace, old_uid))
        if isinstance(new, DAGRun):
            if new.is_settled or not isinstance(old, DAGRun) or _summary_differs(old, new):
                self._queue.add(self._archive_change, key)
        elif new and new != old:
            self._verification_queue.add(self._verify_settled_run, key)

    async def _archive_change(self, key: ObjectKey) -> None:
        set_log_context(namespace=key.namespace, run=key.name)
        await self.sync_from_cache(key.namespace, key.name)

    async def _verify_settled_run(self, key: ObjectKey) -> None:
        """Archive a run that ended while this server was not watching, unless the store has it."""
        run = self.runs.get_identity(*key)
        if not run:
            return
        stored = await self.history(key.namespace).read_summary(run.folder)
        is_current = (
            stored is not None
            and stored.is_settled
            and (stored.uid, stored.attempt, stored.phase) == (run.uid, run.attempt, run.phase)
        )
        if not is_current:
            await self.sync_from_cluster(key.namespace, key.name)

    async def _archive_deletion(self, key: ObjectKey) -> None:
        """Make the summary of a deleted DAGRun final. The key's name is the DAGRun's UID.

        A summary that is gone was deleted on purpose, and is not written again.
        """
        uid = key.name
        run = self._deleted_runs[uid]
        identity = RunIdentity.of(run)
        async with self.lock(identity.folder):
            stored = await self.history(key.namespace).read_summary(identity.folder)
            if stored and stored.uid == uid:
                last_state = Summary.from_run(run, stored) if isinstance(run, DAGRun) else stored
                summary = last_state.as_orphaned(self._clock.now())
                if summary != stored:
                    await self._save(summary, stored)
        del self._deleted_runs[uid]
        for handler in self.dagrun_deletion_handlers:
            handler(ObjectKey(key.namespace, identity.dag))

    async def _save_summary(self, run: DAGRun, folder: str) -> Summary:
        stored = await self.history(run.namespace).read_summary(folder)
        version = int(run.metadata.resource_version)
        if stored and stored.uid == run.metadata.uid and stored.as_of > version:
            # Another replica has seen a newer version of the DAGRun.
            return stored
        summary = Summary.from_run(run, stored)
        if summary != stored:
            summary = summary.replace(as_of=version)
            await self._save(summary, stored)
        return summary

    async def _save(self, summary: Summary, previous: Summary | None) -> None:
        await self.history(summary.namespace).save(summary, previous)
        self._report_if_settled(summary)

    def _report_if_settled(self, summary: Summary) -> None:
        if summary.is_settled:
            for handler in self.settlement_handlers:
                handler(summary)

    def _has_dagrun(self, summary: Summary) -> bool:
        run = self.runs.get_identity(summary.namespace, summary.run_id)
        return run is not None and run.folder == summary.folder


def _summary_differs(old: DAGRun, new: DAGRun) -> bool:
    old_summary = Summary.from_run(old)
    return Summary.from_run(new, old_summary) != old_summary
