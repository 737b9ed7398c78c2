"""The operator's informers: its in-memory copy of every kind that it watches."""

from typing import Any

import kopf

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.informer import Informer
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import WorkQueue
from kubedag.resources.base import MANAGED_BY, NAMESPACE_LABEL, RUN_LABEL, Manifest
from kubedag.resources.dag import DAG
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.finished_run import FINISHED_SELECTOR, UNFINISHED_SELECTOR, FinishedRun
from kubedag.resources.namespace import Namespace
from kubedag.resources.pod import Pod
from kubedag.scheduling.finished_runs import FinishedRunIndex

_RELIST_DELAY_SECONDS = 5
"""How long after the last object of Kopf's own list the cache lists again."""
_RELIST_INTERVAL_SECONDS = 600
# Two keys, so that neither timer replaces the other.
_AFTER_KOPF_LIST = ObjectKey("", "after a list")
_PERIODIC = ObjectKey("", "periodic")


class RunInformer(Informer[DAGRun]):
    """The unfinished DAGRuns. Kopf watches only these, and `finished` has a watch of its own.

    So a run that finishes looks deleted here, and one that is retried looks new. Since the two
    watches are not in step, a run can be in neither informer for a moment.
    """

    def __init__(self) -> None:
        super().__init__(kinds.RUNS, DAGRun.for_cache, field_selector=UNFINISHED_SELECTOR)
        self.finished = Informer(
            kinds.RUNS, FinishedRun.from_manifest, field_selector=FINISHED_SELECTOR
        )

    def update(self, manifest: Manifest) -> None:
        """Put a run into the informer that it belongs to, and take it out of the other."""
        metadata = manifest["metadata"]
        if manifest.get("status", {}).get("finishedAt"):
            self.finished.update(manifest)
            self.remove(manifest)
            return
        super().update(manifest)
        if self.finished.get(metadata["namespace"], metadata["name"]):
            self.finished.remove(manifest)

    def get_any(self, namespace: str, name: str) -> DAGRun | FinishedRun | None:
        return self.get(namespace, name) or self.finished.get(namespace, name)


class ClusterCache:
    """One informer for each kind. Kopf's event handlers feed them."""

    def __init__(self) -> None:
        self.namespaces = Informer(kinds.NAMESPACES, Namespace.model_validate)
        self.core_namespaces = Informer(kinds.CORE_NAMESPACES, _without_managed_fields)
        self.dags = Informer(kinds.DAGS, DAG.for_cache)
        self.runs = RunInformer()
        self.finished_runs = FinishedRunIndex()
        self.runs.finished.add_handler(lambda _key, old, new: self.finished_runs.replace(old, new))
        self.pods = Informer(kinds.PODS, Pod.from_manifest, label_selector=RUN_LABEL)
        managed_labels = [f"{key}={value}" for key, value in MANAGED_BY.items()]
        managed_selector = ",".join([*managed_labels, NAMESPACE_LABEL])
        self.rbac = {
            kind.plural: Informer(kind, _without_managed_fields, managed_selector)
            for kind in kinds.RBAC.values()
        }
        """The service accounts, roles and bindings that the operator made, by resource name."""

    def informers(self) -> list[Informer[Any]]:
        """Return the informers that Kopf feeds."""
        return [
            self.namespaces,
            self.dags,
            self.runs,
            self.core_namespaces,
            self.pods,
            *self.rbac.values(),
        ]

    def parent_of(self, run: DAGRun) -> DAGRun | None:
        """Return the run whose step called this sub-DAG run, if that very run still goes on."""
        call = run.sub_dag_call
        if not call:
            return None
        parent = self.runs.get(run.namespace, call.parent)
        if parent and parent.metadata.uid == call.parent_uid:
            return parent
        return None


def _without_managed_fields(manifest: Manifest) -> Manifest:
    return manifest | {"metadata": manifest["metadata"] | {"managedFields": None}}


class CacheSync:
    """Keeps the cache equal to the cluster, from Kopf's events and from lists of its own.

    After a broken watch Kopf lists again, but says nothing of what was deleted meanwhile. Only a
    list that is compared with the cache finds that.
    """

    def __init__(self, cache: ClusterCache, cluster: KubernetesClient, queue: WorkQueue) -> None:
        self._cache = cache
        self._cluster = cluster
        self._queue = queue

    def apply(self, informer: Informer[Any], event: kopf.RawEvent) -> None:
        informer.apply(event)
        is_from_list = event["type"] is None
        if is_from_list:
            self._queue.add_after(_RELIST_DELAY_SECONDS, self._relist_and_repeat, _AFTER_KOPF_LIST)

    async def relist(self) -> None:
        for informer in self._cache.informers():
            await informer.relist(self._cluster)

    async def _relist_and_repeat(self, _key: ObjectKey) -> None:
        await self.relist()
        self._queue.add_after(_RELIST_INTERVAL_SECONDS, self._relist_and_repeat, _PERIODIC)
