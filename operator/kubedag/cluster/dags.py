"""Writes DAGs for their authors, and loses nobody's edit."""

from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError, KubernetesClient
from kubedag.cluster.informer import Informer
from kubedag.resources.base import API_VERSION, Manifest
from kubedag.resources.dag import DAG, TEXT
from kubedag_runner.errors import KubedagError

_TRIES = 5


class StaleEditError(KubedagError):
    def __init__(self) -> None:
        super().__init__("It has changed since you read it. Read it again, and redo your change.")


class DAGClient(Informer[DAG]):
    def __init__(self, cluster: KubernetesClient) -> None:
        super().__init__(kinds.DAGS, DAG.for_cache)
        self._cluster = cluster

    async def read(self, namespace: str, name: str) -> tuple[DAG | None, str]:
        """As it is now, with the text that it was last written from."""
        if not (manifest := await self._cluster.get(kinds.DAGS, namespace, name)):
            return None, ""
        return self._seen(manifest), manifest["metadata"].get("annotations", {}).get(TEXT, "")

    async def save(
        self,
        namespace: str,
        name: str,
        before: DAG | None,
        spec: Manifest,
        text: str | None,
        marks: dict[str, str] | None = None,
    ) -> DAG:
        """Raises Stale unless the DAG is still as `before`. A new status is no change."""
        added = (marks or {}) | ({TEXT: text} if text else {})
        if not before:
            metadata = {"name": name, "namespace": namespace, "annotations": added}
            manifest = {
                "apiVersion": API_VERSION,
                "kind": "DAG",
                "metadata": metadata,
                "spec": spec,
            }
            return self._seen(await self._cluster.create(kinds.DAGS, manifest))
        for _ in range(_TRIES):
            current = await self._cluster.get(kinds.DAGS, namespace, name)
            if not current or self._seen(current).version != before.version:
                break
            metadata = current["metadata"]
            kept = {k: v for k, v in metadata.get("annotations", {}).items() if k != TEXT}
            patch = [
                {
                    "op": "add",
                    "path": "/metadata/resourceVersion",
                    "value": metadata["resourceVersion"],
                },
                {"op": "add", "path": "/metadata/annotations", "value": kept | added},
                {"op": "add", "path": "/spec", "value": spec},
            ]
            try:
                return self._seen(await self._cluster.patch(kinds.DAGS, namespace, name, patch))
            except ApiError as error:
                if error.code != 409:
                    raise
        raise StaleEditError

    async def annotate(self, dag: DAG, marks: dict[str, str]) -> None:
        patch = {"metadata": {"annotations": marks}}
        self.update(await self._cluster.patch(kinds.DAGS, dag.namespace, dag.name, patch))

    async def delete(self, dag: DAG) -> None:
        current = await self._cluster.get(kinds.DAGS, dag.namespace, dag.name)
        if current and self._seen(current).version != dag.version:
            raise StaleEditError
        if current:
            await self._cluster.delete(kinds.DAGS, dag.namespace, dag.name, uid=dag.metadata.uid)
            self.remove(current)

    def _seen(self, manifest: Manifest) -> DAG:
        self.update(manifest)
        return DAG.for_cache(manifest)
