"""Deletes the workspace's PersistentVolumeClaim once its run has succeeded.

A run that did not succeed keeps its claim for a retry, until the garbage collector deletes it along
with the DAGRun.
"""

from kubedag.cluster import kinds
from kubedag.cluster.keys import ObjectKey
from kubedag.controllers.context import OperatorContext
from kubedag.resources.dagrun import DAGRun
from kubedag_runner.records.record import Phase


class VolumeClaimReconciler:
    """Deletes claims that are no longer needed.

    Its key is the claim's, not the run's. So a deletion that failed is still retried after the run
    has started another attempt, with another claim.
    """

    def __init__(self, context: OperatorContext) -> None:
        self._context = context

    def watch(self) -> None:
        """Wake when a run that has a claim succeeds."""
        self._context.cache.runs.add_handler(self._on_run_change)

    def resync(self) -> None:
        for run in self._context.cache.runs.list_all():
            self._enqueue(_unneeded_claim(run))

    def _on_run_change(self, _key: ObjectKey, old: DAGRun | None, new: DAGRun | None) -> None:
        claim = _unneeded_claim(new)
        if claim != _unneeded_claim(old):
            self._enqueue(claim)

    def _enqueue(self, claim: ObjectKey | None) -> None:
        if claim:
            self._context.queue.add(self.reconcile, claim)

    async def reconcile(self, key: ObjectKey) -> None:
        # A new leader checks every succeeded run. Reading first keeps that free of writes.
        claim = await self._context.cluster.get(kinds.VOLUME_CLAIMS, *key)
        if claim and not claim["metadata"].get("deletionTimestamp"):
            await self._context.cluster.delete(kinds.VOLUME_CLAIMS, key.namespace, key.name)


def _unneeded_claim(run: DAGRun | None) -> ObjectKey | None:
    if not run or not run.status.volume_name:
        return None
    has_succeeded = run.is_finished and run.status.phase == Phase.SUCCEEDED.value
    return ObjectKey(run.namespace, run.status.volume_name) if has_succeeded else None
