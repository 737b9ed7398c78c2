"""Deletes the workspace's PersistentVolumeClaim once its run has succeeded.

A run that did not succeed keeps its claim for a retry, until the garbage collector deletes it along
with the DAGRun.
"""

from datetime import timedelta

from kubedag.cluster import kinds
from kubedag.cluster.keys import ObjectKey
from kubedag.controllers.context import OperatorContext
from kubedag.resources.finished_run import FinishedRun

_RESYNC_WINDOW = timedelta(days=1)
"""A new leader checks the claims of the runs that succeeded within this time."""


class VolumeClaimReconciler:
    """Deletes claims that are no longer needed.

    Its key is the claim's, not the run's. So a deletion that failed is still retried after the run
    has started another attempt, with another claim.
    """

    def __init__(self, context: OperatorContext) -> None:
        self._context = context

    def watch(self) -> None:
        """Wake when a run that has a claim succeeds."""
        self._context.cache.runs.finished.add_handler(self._on_run_change)

    def resync(self) -> None:
        cutoff = self._context.clock.now() - _RESYNC_WINDOW
        for run in self._context.cache.runs.finished.list_all():
            if run.finished_at >= cutoff:
                self._enqueue(_unneeded_claim(run))

    def _on_run_change(
        self, _key: ObjectKey, old: FinishedRun | None, new: FinishedRun | None
    ) -> None:
        claim = _unneeded_claim(new)
        if claim != _unneeded_claim(old):
            self._enqueue(claim)

    def _enqueue(self, claim: ObjectKey | None) -> None:
        if claim:
            self._context.queue.add(self.reconcile, claim)

    async def reconcile(self, key: ObjectKey) -> None:
        # Reading first keeps a new leader's check free of writes.
        claim = await self._context.cluster.get(kinds.VOLUME_CLAIMS, *key)
        if claim and not claim["metadata"].get("deletionTimestamp"):
            await self._context.cluster.delete(kinds.VOLUME_CLAIMS, key.namespace, key.name)


def _unneeded_claim(run: FinishedRun | None) -> ObjectKey | None:
    if run and run.volume_name and run.has_succeeded:
        return ObjectKey(run.namespace, run.volume_name)
    return None
