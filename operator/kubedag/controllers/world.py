"""The operator's copy of the cluster."""

from typing import Any

from kubedag.cluster import kinds
from kubedag.cluster.table import Table
from kubedag.resources.base import MANAGED_BY, NAMESPACE_LABEL, RUN_LABEL, Manifest
from kubedag.resources.dag import DAG
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.namespace import Namespace
from kubedag.resources.pod import Pod


def _as_is(manifest: Manifest) -> Manifest:
    return manifest | {"metadata": manifest["metadata"] | {"managedFields": None}}


class World:
    def __init__(self) -> None:
        self.namespaces = Table(kinds.NAMESPACES, Namespace.model_validate)
        self.core_namespaces = Table(kinds.CORE_NAMESPACES, _as_is)
        self.dags = Table(kinds.DAGS, DAG.slimmed)
        self.runs = Table(kinds.RUNS, DAGRun.leniently)
        self.pods = Table(kinds.PODS, Pod.from_manifest, labels=RUN_LABEL)
        ours = ",".join([*(f"{key}={value}" for key, value in MANAGED_BY.items()), NAMESPACE_LABEL])
        self.access = {name: Table(kind, _as_is, ours) for name, kind in kinds.ACCESS.items()}

    def tables(self) -> list[Table[Any]]:
        own: list[Table[Any]] = [self.namespaces, self.dags, self.runs]
        return [*own, self.core_namespaces, self.pods, *self.access.values()]
