"""Changes a resource's spec without losing anyone's edit.

A resourceVersion also moves when the operator writes a status, which is no conflict. So the version
that callers hold is the spec's own: the generation.
"""

from typing import Annotated

from pydantic import Field

from kubedag.cluster.client import ApiError, KubernetesClient
from kubedag.cluster.dags import StaleEditError
from kubedag.cluster.kinds import Kind
from kubedag.resources.base import Manifest, Metadata

Version = Annotated[
    str, Field(max_length=64, description="As it was read. If it is stale the answer is 409.")
]


def version_of(metadata: Metadata) -> str:
    return f"{metadata.uid[:8]}.{metadata.generation}"


def check_version(current: Manifest, version: str) -> None:
    if version not in ("", version_of(Metadata.model_validate(current["metadata"]))):
        raise StaleEditError


async def replace_spec(
    cluster: KubernetesClient, kind: Kind, current: Manifest, spec: Manifest
) -> Manifest:
    """Unless it has changed since `current` was read."""
    metadata = Metadata.model_validate(current["metadata"])
    patch = [
        {"op": "test", "path": "/metadata/uid", "value": metadata.uid},
        {"op": "test", "path": "/metadata/generation", "value": metadata.generation},
        {"op": "add", "path": "/spec", "value": spec},
    ]
    try:
        return await cluster.patch(kind, metadata.namespace, metadata.name, patch)
    except ApiError as error:
        if error.code == 422 and (
            now := await cluster.get(kind, metadata.namespace, metadata.name)
        ):
            check_version(now, version_of(metadata))
        raise
