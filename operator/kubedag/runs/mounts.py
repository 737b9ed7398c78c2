"""Names a pod's volumes, so that a mount's name says whether a step's container gets it too."""

from kubedag.resources.base import Manifest
from kubedag.resources.volumes import Volume

INTERNAL_VOLUME_PREFIX = "volume-"
"""Begins the names of the volumes that kubedag adds for the runner."""
SCRATCH_VOLUME_NAME = "scratch"
SHARED_SECRET_VOLUME_NAME = "entrypoints"
"""No container mounts it. See `kubedag.server.runner_api.entrypoints`."""
_GIVEN_VOLUME_PREFIX = "given-"


def build_volumes(volumes: list[Volume]) -> tuple[list[Manifest], list[Manifest]]:
    """Return a pod's `volumes` and a container's `volumeMounts` for the volumes of settings.

    A claim that is mounted twice must still be one volume, or the pod never starts.
    """
    pod_volumes: dict[str, Manifest] = {}
    mounts = []
    for volume in volumes:
        identity = _identity(volume)
        name = f"{_GIVEN_VOLUME_PREFIX}{len(pod_volumes)}"
        pod_volume = pod_volumes.setdefault(identity, {"name": name} | volume.source())
        mounts.append(volume.mount(pod_volume["name"]))
    return list(pod_volumes.values()), mounts


def _identity(volume: Volume) -> str:
    """Return a text that two entries share if they mount one volume."""
    if volume.persistent_volume_claim:
        return f"claim {volume.persistent_volume_claim.claim_name}"
    if volume.volume_name:
        return f"name {volume.volume_name}"
    return f"path {volume.mount_path}"


def given_mounts(runner_mounts: list[Manifest]) -> list[Manifest]:
    """Return the mounts that come from settings or from admission, which every step gets."""
    return [
        mount
        for mount in runner_mounts
        if not mount["name"].startswith(INTERNAL_VOLUME_PREFIX)
        and mount["name"] != SCRATCH_VOLUME_NAME
    ]
