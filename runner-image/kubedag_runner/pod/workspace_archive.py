"""Packs a pod's files into an archive, and unpacks such an archive in another pod.

It takes what the run has written to the directories that are lost with the pod. Volumes stay where
they are, and a file that holds a secret is never packed.
"""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from kubedag_runner.errors import KubedagError, describe_os_error
from kubedag_runner.pod import layout
from kubedag_runner.pod.environment import PodFilesystem
from kubedag_runner.protocol import uploads
from kubedag_runner.protocol.arguments import RunnerArguments
from kubedag_runner.system import bundles
from kubedag_runner.system.files import walk
from kubedag_runner.values.masking import Masker

MAX_FILES = 50_000
_ARCHIVE_SUFFIX = ".bundle"
_LOG_PATH = re.compile(r"/attempt_\d+/(steps|run\.log)$")


@dataclass(frozen=True, slots=True)
class Archive:
    """A packed archive on the pod's disk."""

    path: Path
    digest: str
    omitted_secret_files: list[Path] = field(default_factory=list)


class WorkspaceArchiver:
    """Decides which files travel between pods. Its methods block, and raise KubedagError."""

    def __init__(
        self,
        arguments: RunnerArguments,
        filesystem: PodFilesystem,
        masker: Masker,
        pod_started_at: float,
    ) -> None:
        self._filesystem = filesystem
        self._masker = masker
        self._pod_started_at = pod_started_at
        self._workspace = filesystem.local(layout.WORKSPACE)
        self._state = filesystem.local(layout.STATE)
        self._ephemeral_mounts = [
            filesystem.local(path) for path in arguments.ephemeral_directories
        ]
        # The mounts that no other run shares.
        self._private_mounts = list(self._ephemeral_mounts)
        if arguments.has_workspace_volume:
            self._private_mounts.append(self._workspace)
        max_bytes = arguments.store.max_workspace_bytes
        self._limits = bundles.ArchiveLimits(max_bytes + uploads.PART_BYTES, max_bytes, MAX_FILES)

    def pack_for_retry(self, *, with_logs: bool) -> Archive:
        """Pack all that would be lost with the pod. A file that holds a secret makes this fail."""

        def refuse(path: Path) -> None:
            raise KubedagError(f"{self._masker.mask_text(str(path))} holds a secret")

        return self._pack(self._ephemeral_mounts, on_secret=refuse, with_logs=with_logs)

    def pack_for_sub_dag(self, step_directory: Path) -> Archive:
        """Pack the workspace and the calling step's directory, without the files with a secret."""
        directories = [self._workspace]
        if not step_directory.is_relative_to(self._workspace):
            directories.append(step_directory)
        mounts = self._filesystem.mount_points()
        roots = [path for path in directories if _mount_of(path, mounts) in self._private_mounts]
        secret_files: list[Path] = []
        archive = self._pack(roots, on_secret=secret_files.append, with_logs=True)
        return Archive(archive.path, archive.digest, secret_files)

    def unpack_earlier_attempt(self, archive: Path) -> None:
        """Unpack over what is there, but not into a volume, which has kept its own files."""
        self._unpack(archive, self._ephemeral_mounts, overwrite=True)

    def unpack_caller_files(self, archive: Path) -> None:
        """Unpack what is not there yet, but not into a volume that other runs share."""
        self._unpack(archive, self._private_mounts, overwrite=False)

    def _unpack(self, archive: Path, target_mounts: list[Path], *, overwrite: bool) -> None:
        mounts = self._filesystem.mount_points()

        def should_write(target: Path) -> bool:
            if _mount_of(target, mounts) not in target_mounts:
                return False
            return overwrite or not os.path.lexists(target)

        root = self._filesystem.root
        try:
            bundles.unpack(
                archive, root, self._limits, allow_external_links=True, include=should_write
            )
        except KubedagError as error:
            raise KubedagError(f"The stored workspace cannot be used: {error}.") from None

    def _pack(
        self, roots: list[Path], *, on_secret: Callable[[Path], None], with_logs: bool
    ) -> Archive:
        descriptor, name = tempfile.mkstemp(_ARCHIVE_SUFFIX, dir=self._state)
        os.close(descriptor)
        archive = Path(name)
        paths = self._without_secrets(self._find_run_files(roots, with_logs), on_secret)
        try:
            bundles.pack(self._filesystem.root, paths, archive, self._limits)
        except (KubedagError, OSError) as error:
            archive.unlink()
            cause = describe_os_error(error) if isinstance(error, OSError) else str(error)
            raise KubedagError(cause.rstrip(".")) from None
        return Archive(archive, bundles.file_digest(archive))

    def _find_run_files(self, roots: list[Path], with_logs: bool) -> Iterator[Path]:
        """Yield what the run has written below `roots`, without entering another mount."""
        excluded = self._filesystem.mount_points()
        excluded.add(self._filesystem.local(layout.POD_CACHE))
        excluded.add(self._filesystem.local(layout.PERSISTENT_STATE))

        def is_excluded(path: Path) -> bool:
            is_archive = path.suffix == _ARCHIVE_SUFFIX and path.parent == self._state
            if is_archive or path in excluded:
                return True
            return not with_logs and self._is_log(path)

        for root in roots:
            for path in walk(root, is_excluded):
                # What is older came from the image, and the next pod has it too.
                is_new = path.lstat().st_ctime >= self._pod_started_at
                if is_new or path.is_relative_to(self._workspace):
                    yield path

    def _is_log(self, path: Path) -> bool:
        return path.is_relative_to(self._state) and bool(_LOG_PATH.search(str(path)))

    def _without_secrets(
        self, paths: Iterator[Path], on_secret: Callable[[Path], None]
    ) -> Iterator[Path]:
        for path in paths:
            if self._holds_secret(path):
                on_secret(path)
            else:
                yield path

    def _holds_secret(self, path: Path) -> bool:
        pattern = self._masker.pattern
        if not pattern or path.is_symlink() or not path.is_file():
            return False
        if path.stat().st_size > self._limits.unpacked:
            # Packing refuses such a file, so it is not worth reading.
            return False
        window = b""
        with path.open("rb") as file:
            while chunk := file.read(uploads.PART_BYTES):
                window += chunk
                if pattern.search(window):
                    return True
                # Keep the end that could be the beginning of a secret.
                window = window[self._masker.find_partial_secret(window) :]
        return False


def _mount_of(path: Path, mounts: set[Path]) -> Path | None:
    """Return the innermost mount point that holds `path`."""
    return next((parent for parent in (path, *path.parents) if parent in mounts), None)
