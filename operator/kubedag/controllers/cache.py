"""The operator's copy of the cluster."""

from typing import Any

from kubedag.cluster import kinds
from kubedag.cluster.informer import Informer
from kubedag.resources.base import MANAGED_BY, NAMESPACE_LABEL, RUN_LABEL, Manifest
from kubedag.resources.dag import DAG
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.namespace import Namespace
from kubedag.resources.pod import Pod


def _as_is(manifest: Manifest) -> Manifest:
    return manifest | {"metadata": manifest["metadata"] | {"managedFields": None}}


class ClusterCache:
    def __init__(self) -> None:
        self.namespaces = Informer(kinds.NAMESPACES, Namespace.model_validate)
        self.core_namespaces = Informer(kinds.CORE_NAMESPACES, _as_is)
        self.dags = Informer(kinds.DAGS, DAG.for_cache)
        self.runs = Informer(kinds.RUNS, DAGRun.for_cache)
        self.pods = Informer(kinds.PODS, Pod.from_manifest, label_selector=RUN_LABEL)
        ours = ",".join([*(f"{key}={value}" for key, value in MANAGED_BY.items()), NAMESPACE_LABEL])
        self.access = {name: Informer(kind, _as_is, ours) for name, kind in kinds.ACCESS.items()}

    def tables(self) -> list[Informer[Any]]:
        own: list[Informer[Any]] = [self.namespaces, self.dags, self.runs]
        return [*own, self.core_namespaces, self.pods, *self.access.values()]
