"""Has each run's files compacted in the background, during the run and after it."""

from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import WorkQueue
from kubedag.server.locking.locks import Locks
from kubedag.server.runs.archiver import RunArchiver
from kubedag.store.run_files import segments_folder
from kubedag.store.summary import Summary

_LOCK_TIMEOUT_SECONDS = 30


class RunCompactor:
    """Queues compactions. In the keys of its work, the name is the run's folder."""

    def __init__(
        self, archiver: RunArchiver, locks: Locks, queue: WorkQueue, *, is_shared: bool
    ) -> None:
        """`is_shared` says that other replicas write to the same store."""
        self._archiver = archiver
        self._locks = locks
        self._queue = queue
        self._is_shared = is_shared
        archiver.settlement_handlers.append(self.compact_soon)

    def compact_soon(self, summary: Summary) -> None:
        """Turn a run into one pack if it has settled, or else merge its segments."""
        work = self._compact if summary.is_settled else self._merge
        self._queue.add(work, ObjectKey(summary.namespace, summary.folder))

    def compact_or_discard_soon(self, summary: Summary) -> None:
        """Deal with a segment that came late. Its run may have settled or been deleted since."""
        self._queue.add(self._compact_or_discard, ObjectKey(summary.namespace, summary.folder))

    async def _compact_or_discard(self, key: ObjectKey) -> None:
        history = self._archiver.history(key.namespace)
        summary = await history.read_summary(key.name)
        if summary:
            self.compact_soon(summary)
        else:
            await history.objects.delete_folder(segments_folder(key.name))

    async def _merge(self, key: ObjectKey) -> None:
        await self._archiver.history(key.namespace).merge_segments(key.name)

    async def _compact(self, key: ObjectKey) -> None:
        namespace, folder = key
        history = self._archiver.history(namespace)
        async with (
            self._locks.hold(f"compact {folder}", _LOCK_TIMEOUT_SECONDS),
            self._archiver.lock(folder),
        ):
            summary = await history.compact(folder, repairs_index=self._is_shared)
        if summary and self._is_shared:
            # The summary that another replica wrote for a retry just then may have been deleted.
            await self._archiver.sync_from_cache(namespace, summary.run_id)
