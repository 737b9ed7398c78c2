"""Changes a Namespace's spec without losing anyone's edit.

A resourceVersion also moves when the operator writes a status, which is no conflict. So the version
that callers hold is the spec's own: the generation.
"""

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.dags import StaleEditError
from kubedag.cluster.errors import ApiError
from kubedag.resources.base import Manifest, Metadata


def spec_version(metadata: Metadata) -> str:
    """Return a version that changes with the spec, and when the object is created again."""
    return f"{metadata.uid[:8]}.{metadata.generation}"


def check_version(metadata: Metadata, expected_version: str) -> None:
    """Raise StaleEditError unless the spec has this version. An empty one matches any."""
    if expected_version and expected_version != spec_version(metadata):
        raise StaleEditError


async def replace_spec(cluster: KubernetesClient, metadata: Metadata, spec: Manifest) -> Manifest:
    """Replace a Namespace's spec. Raises StaleEditError if it changed since `metadata` was read."""
    patch = [
        {"op": "test", "path": "/metadata/uid", "value": metadata.uid},
        {"op": "test", "path": "/metadata/generation", "value": metadata.generation},
        {"op": "add", "path": "/spec", "value": spec},
    ]
    try:
        return await cluster.patch(kinds.NAMESPACES, "", metadata.name, patch)
    except ApiError as error:
        if error.code == 422:
            # A failed test and an invalid spec get the same status, so find out which it was.
            current = await cluster.get(kinds.NAMESPACES, "", metadata.name)
            if current:
                check_version(Metadata.model_validate(current["metadata"]), spec_version(metadata))
        raise
