"""Hands out the pod's spare volumes to containers that mount a part of a volume.

An ephemeral container cannot mount a `subPath`. It mounts a whole spare volume instead, and a
`DirectoryMirror` copies the files in and out.
"""

import asyncio
import os
from collections.abc import Mapping
from dataclasses import replace

from kubedag_runner.containers.in_pods import SPARE_VOLUMES, PodContainerSpec
from kubedag_runner.errors import KubedagError
from kubedag_runner.pod.environment import PodFilesystem
from kubedag_runner.pod.mirror import DirectoryMirror
from kubedag_runner.system.threads import in_thread_uninterrupted


class SpareVolumePool:
    """Lends spare volumes, and makes a container wait while too few are free."""

    def __init__(self, is_whole_volume: Mapping[str, bool], filesystem: PodFilesystem) -> None:
        self._is_whole_volume = is_whole_volume
        self._filesystem = filesystem
        self._free_volumes = list(SPARE_VOLUMES)
        self._volumes_released = asyncio.Condition()

    async def acquire(
        self, spec: PodContainerSpec
    ) -> tuple[PodContainerSpec, list[DirectoryMirror]]:
        """Return the spec with whole volumes only, and the mirrors that stand in for the rest."""
        partial = [mount for mount in spec.mounts if not self._is_whole_volume.get(mount.source)]
        for mount in partial:
            self._ensure_directory(mount.source)
        if len(partial) > len(SPARE_VOLUMES):
            raise KubedagError(f"container.volumes: the limit is {len(SPARE_VOLUMES)}.")
        async with self._volumes_released:
            await self._volumes_released.wait_for(lambda: len(self._free_volumes) >= len(partial))
            spare_of = {mount: self._free_volumes.pop() for mount in partial}
        mounts = [mount._replace(source=spare_of.get(mount, mount.source)) for mount in spec.mounts]
        local = self._filesystem.local
        mirrors = [
            DirectoryMirror(local(mount.source), local(spare), mount.read_only)
            for mount, spare in spare_of.items()
        ]
        return replace(spec, mounts=mounts), mirrors

    async def release(self, mirrors: list[DirectoryMirror], *, copy_out: bool) -> None:
        """Empty the mirrors' volumes for reuse, with `copy_out` after bringing back the changes."""
        if not mirrors:
            return

        def empty_volumes() -> None:
            for mirror in mirrors:
                if copy_out:
                    mirror.copy_out()
                mirror.clear()

        await in_thread_uninterrupted(empty_volumes)
        async with self._volumes_released:
            for mirror in mirrors:
                self._free_volumes.append(self._filesystem.in_pod(mirror.spare_volume))
            self._volumes_released.notify_all()

    def _ensure_directory(self, source: str) -> None:
        path = self._filesystem.local(source)
        if os.path.isfile(path):
            raise KubedagError(
                f"container.volumes: {source} is a single file that was not foreseen when the "
                "pod started. Mount its directory instead."
            )
        os.makedirs(path, exist_ok=True)
