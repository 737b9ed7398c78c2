"""Writes DAGs on behalf of their authors, without overwriting anyone else's edit."""

from http import HTTPStatus

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.errors import ApiError
from kubedag.cluster.informer import Informer
from kubedag.resources.base import API_VERSION, Manifest
from kubedag.resources.dag import DAG, TEXT_ANNOTATION
from kubedag_runner.errors import KubedagError

_MAX_CONFLICTS = 5


class StaleEditError(KubedagError):
    """The object has changed since the version that an edit was based on."""

    def __init__(self) -> None:
        super().__init__("It has changed since you read it. Read it again, and redo your change.")


class DAGClient(Informer[DAG]):
    """An informer of DAGs that also writes them. Its cache shows each write at once."""

    def __init__(self, cluster: KubernetesClient) -> None:
        super().__init__(kinds.DAGS, DAG.for_cache)
        self._cluster = cluster

    async def read(self, namespace: str, name: str) -> tuple[DAG | None, str]:
        """Fetch a DAG from the API server, with the YAML text that it was last written from."""
        manifest = await self._cluster.get(kinds.DAGS, namespace, name)
        if not manifest:
            return None, ""
        text = manifest["metadata"].get("annotations", {}).get(TEXT_ANNOTATION, "")
        return self._cache_and_parse(manifest), text

    async def save(
        self,
        namespace: str,
        name: str,
        before: DAG | None,
        spec: Manifest,
        text: str | None,
        annotations: dict[str, str] | None = None,
    ) -> DAG:
        """Create a DAG if `before` is None, and otherwise replace its spec and its text.

        Raises StaleEditError if the DAG has changed since `before`. A new status is no change.
        """
        annotations = dict(annotations or {})
        if text:
            annotations[TEXT_ANNOTATION] = text
        if before:
            return await self._replace(before, spec, annotations)
        manifest = {
            "apiVersion": API_VERSION,
            "kind": "DAG",
            "metadata": {"name": name, "namespace": namespace, "annotations": annotations},
            "spec": spec,
        }
        return self._cache_and_parse(await self._cluster.create(kinds.DAGS, manifest))

    async def _replace(self, before: DAG, spec: Manifest, annotations: dict[str, str]) -> DAG:
        for _ in range(_MAX_CONFLICTS):
            current = await self._cluster.get(kinds.DAGS, before.namespace, before.name)
            if not current or self._cache_and_parse(current).version != before.version:
                raise StaleEditError
            kept_annotations = dict(current["metadata"].get("annotations", {}))
            kept_annotations.pop(TEXT_ANNOTATION, None)
            new_values = {
                "/metadata/resourceVersion": current["metadata"]["resourceVersion"],
                "/metadata/annotations": kept_annotations | annotations,
                "/spec": spec,
            }
            patch = [{"op": "add", "path": path, "value": new_values[path]} for path in new_values]
            try:
                saved = await self._cluster.patch(kinds.DAGS, before.namespace, before.name, patch)
            except ApiError as error:
                # The conflict may be with a write of the status, so read the DAG again.
                if error.code != HTTPStatus.CONFLICT:
                    raise
            else:
                return self._cache_and_parse(saved)
        raise StaleEditError

    async def annotate(self, dag: DAG, annotations: dict[str, str]) -> None:
        patch = {"metadata": {"annotations": annotations}}
        self.update(await self._cluster.patch(kinds.DAGS, dag.namespace, dag.name, patch))

    async def delete(self, dag: DAG) -> None:
        """Delete a DAG. Raises StaleEditError if it has changed since `dag` was read."""
        current = await self._cluster.get(kinds.DAGS, dag.namespace, dag.name)
        if not current:
            return
        if self._cache_and_parse(current).version != dag.version:
            raise StaleEditError
        await self._cluster.delete(kinds.DAGS, dag.namespace, dag.name, uid=dag.metadata.uid)
        self.remove(current)

    def _cache_and_parse(self, manifest: Manifest) -> DAG:
        self.update(manifest)
        return DAG.for_cache(manifest)
