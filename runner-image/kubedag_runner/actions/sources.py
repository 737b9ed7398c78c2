"""Turns a reference to an action package into a bundle on disk.

Within one run and its retries, a version always means the same commit.
"""

import asyncio
import os
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from kubedag_runner.actions import package
from kubedag_runner.actions.package import LIMITS, Package
from kubedag_runner.actions.remote import GitRemotes
from kubedag_runner.loading.custom import SharedActions
from kubedag_runner.names import digest
from kubedag_runner.system.bundles import file_digest
from kubedag_runner.system.threads import in_thread_uninterrupted
from kubedag_runner.workflow.packages import PackageReference


class PackageSources:
    """Fetches, packs and caches the action packages of one run."""

    def __init__(
        self, remotes: GitRemotes, cache: Path, commits: dict[str, str], shared: SharedActions
    ) -> None:
        """Use `commits`, the run's pinned commits by `source@version`, and add new pins to it."""
        self._remotes = remotes
        self._cache = cache / "actions"
        self._commits = commits
        self._shared = shared
        self._locks: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._packages: dict[Path, Package] = {}

    async def pin(self, reference: PackageReference, network: Mapping[str, str]) -> str:
        """Return the commit that a reference means in this run. It is resolved only once."""
        key = f"{reference.source}@{reference.version}"
        async with self._locks[key]:
            if key not in self._commits:
                remotes = self._remotes.with_network(network)
                self._commits[key] = await remotes.resolve_commit(reference)
        return self._commits[key]

    async def bundle_from_git(
        self, reference: PackageReference, network: Mapping[str, str]
    ) -> Path:
        """Return the bundle of a package in Git, and fetch it unless it is in the cache."""
        commit = await self.pin(reference, network)
        bundle = self._cache / digest(reference.source)[:16] / f"{commit}.tar.gz"
        async with self._locks[commit]:
            if not bundle.exists():
                remotes = self._remotes.with_network(network)
                async with remotes.check_out(reference, commit, "", LIMITS) as folder:
                    await in_thread_uninterrupted(
                        lambda: _pack_atomically(folder, bundle.parent, bundle.name)
                    )
        return bundle

    async def bundle_from_folder(self, folder: Path, scratch: Path) -> Path:
        """Pack a local package as it is at this moment, and return its bundle in `scratch`.

        The bundle is named by its content, so an unchanged package is not validated again.
        """
        return await in_thread_uninterrupted(lambda: _pack_atomically(folder, scratch))

    def load(self, bundle: Path, workspace: Path) -> Package:
        """Return the package that a bundle has unpacked into a workspace. It is loaded once."""
        if bundle not in self._packages:
            self._packages[bundle] = package.load_package(workspace, self._shared)
        return self._packages[bundle]


def _pack_atomically(root: Path, destination: Path, name: str | None = None) -> Path:
    """Pack a package into the destination folder, under `name` or else under its digest.

    Another run may be reading the cache, so a bundle gets its name only when it is complete.
    """
    destination.mkdir(parents=True, exist_ok=True)
    descriptor, temporary_name = tempfile.mkstemp(prefix=".draft-", dir=destination)
    os.close(descriptor)
    temporary = Path(temporary_name)
    try:
        package.pack(root, temporary)
        return temporary.replace(destination / (name or f"{file_digest(temporary)}.tar.gz"))
    finally:
        temporary.unlink(missing_ok=True)
