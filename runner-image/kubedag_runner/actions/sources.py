"""From a reference to a bundle. Within one run, and its retries, a version means one commit."""

import asyncio
import os
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from kubedag_runner.actions import package
from kubedag_runner.actions.package import LIMITS, Package
from kubedag_runner.actions.remote import GitRemotes, check_out
from kubedag_runner.loading.custom import Shared
from kubedag_runner.names import digest
from kubedag_runner.system.bundles import digest_of
from kubedag_runner.system.threads import in_thread_uninterrupted
from kubedag_runner.workflow.packages import Reference


class PackageSources:
    def __init__(
        self, remotes: GitRemotes, cache: Path, commits: dict[str, str], shared: Shared
    ) -> None:
        """`commits` is the run's record of them, by source and version, and is added to."""
        self._remotes, self._cache, self._commits, self._shared = (
            remotes,
            cache / "actions",
            commits,
            shared,
        )
        self._turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._packages: dict[Path, Package] = {}

    async def pin(self, reference: Reference) -> str:
        key = f"{reference.source}@{reference.version}"
        async with self._turns[key]:
            if key not in self._commits:
                self._commits[key] = await self._remotes.commit_of(reference)
        return self._commits[key]

    async def from_git(self, reference: Reference) -> Path:
        commit = await self.pin(reference)
        bundle = self._cache / digest(reference.source)[:16] / f"{commit}.tar.gz"
        async with self._turns[commit]:
            if not bundle.exists():
                async with self._remotes.fetched(reference, commit) as (git, folder):
                    await check_out(git, commit, "", LIMITS)
                    await in_thread_uninterrupted(
                        lambda: _pack(folder, bundle.parent, lambda _: bundle)
                    )
        return bundle

    async def from_folder(self, folder: Path, scratch: Path) -> Path:
        """As it is now. It is named by its content, so an unchanged one is not checked again."""
        return await in_thread_uninterrupted(
            lambda: _pack(folder, scratch, lambda draft: scratch / f"{digest_of(draft)}.tar.gz")
        )

    def package(self, bundle: Path, workspace: Path) -> Package:
        if bundle not in self._packages:
            self._packages[bundle] = package.load_package(workspace, self._shared)
        return self._packages[bundle]


def _pack(root: Path, folder: Path, final: Callable[[Path], Path]) -> Path:
    """Another run may be reading the cache, so a bundle gets its name only when it is whole."""
    folder.mkdir(parents=True, exist_ok=True)
    descriptor, name = tempfile.mkstemp(prefix=".draft-", dir=folder)
    os.close(descriptor)
    try:
        package.pack(root, Path(name))
        return Path(name).replace(final(Path(name)))
    finally:
        Path(name).unlink(missing_ok=True)
