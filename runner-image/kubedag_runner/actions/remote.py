"""Fetches Git repositories for a run, through the namespace's mirror and with its credentials."""

import re
import tempfile
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.system import lfs
from kubedag_runner.system.bundles import ArchiveLimits
from kubedag_runner.system.git import Credentials, Git, git_environment
from kubedag_runner.workflow.packages import PackageReference, PackageRules, is_commit

_ALLOWED_PROTOCOLS = "git:http:https:ssh:file"


@dataclass(frozen=True, slots=True)
class GitRemotes:
    """Resolves versions and fetches commits under one namespace's rules."""

    rules: PackageRules
    credentials: Callable[[str], Credentials]
    """Reads the credentials in the Secret of a given name."""
    env: Mapping[str, str]
    warn: Callable[[str], None]

    def with_network(self, network: Mapping[str, str]) -> "GitRemotes":
        """Return remotes that use a workflow's own proxy and certificate authorities."""
        return replace(self, env={**self.env, **network})

    def with_secret(self, secret_name: str) -> "GitRemotes":
        """Return remotes that use this Secret for every repository, if one is named."""
        if not secret_name:
            return self
        return replace(self, rules=replace(self.rules, credentials={"*": secret_name}))

    async def resolve_commit(self, reference: PackageReference) -> str:
        """Resolve a reference's version to a full commit ID."""
        version = reference.version
        if is_commit(version):
            return version
        async with self._temporary_repository(reference) as (git, _):
            commit = await _resolve_remote_ref(git, version)
            may_be_short_commit = re.fullmatch("[0-9a-f]{7,}", version)
            if not commit and may_be_short_commit:
                await git("fetch", "--quiet", "--filter=tree:0", "origin")
                commit = await git.resolve_commit(version)
            if not commit:
                raise KubedagError(f'It has no tag, branch or commit "{version}".')
            return commit

    @asynccontextmanager
    async def check_out(
        self, reference: PackageReference, commit: str, folder: str, limits: ArchiveLimits
    ) -> AsyncIterator[Path]:
        """Yield a temporary working tree whose root is one folder of a commit.

        Its size is checked against the limits before any file is written.
        """
        async with self.fetch_commit(reference, commit) as (git, root):
            entries = await git.list_tree(commit, folder, limits)
            if not entries:
                raise KubedagError(f'The commit {commit[:12]} has no files in "{folder or "."}".')
            await git("read-tree", "--reset", "-u", f"{commit}:{folder}")
            # A step would read a pointer as if it were the data.
            for path in lfs.find_lfs_pointers(root, entries):
                (root / path).unlink()
                self.warn(f"{path} of {reference.text} {lfs.LEFT_OUT}")
            for path, entry in entries.items():
                if entry.is_submodule:
                    self.warn(f"{path} of {reference.text} is a submodule, and is left out.")
            yield root

    @asynccontextmanager
    async def fetch_commit(
        self, reference: PackageReference, commit: str, *fetch_options: str
    ) -> AsyncIterator[tuple[Git, Path]]:
        """Fetch one commit into a temporary repository, and yield its Git and its folder."""
        async with self._temporary_repository(reference) as (git, folder):
            try:
                await git("fetch", "--quiet", "--depth=1", *fetch_options, "origin", commit)
            except KubedagError as error:
                # An older server gives out only what a branch or a tag points to.
                if "unadvertised" not in str(error):
                    raise
                await git("fetch", "--quiet", "--tags", "origin")
            yield git, folder

    @asynccontextmanager
    async def _temporary_repository(
        self, reference: PackageReference
    ) -> AsyncIterator[tuple[Git, Path]]:
        """Create an empty repository whose `origin` is the reference's repository."""
        url = self.rules.fetch_url(reference)
        secret_name = self.rules.secret_for(reference)
        credentials = self.credentials(secret_name) if secret_name else Credentials()
        with (
            tempfile.TemporaryDirectory(prefix="kubedag-") as folder,
            git_environment(url, credentials, _ALLOWED_PROTOCOLS) as env,
        ):
            git = Git(Path(folder), {**self.env, **env})
            try:
                await git("init", "--quiet")
                await git("remote", "add", "origin", url)
                yield git, Path(folder)
            except KubedagError as error:
                raise KubedagError(f"{reference.text} cannot be fetched. {error}") from None


async def _resolve_remote_ref(git: Git, name: str) -> str | None:
    """Return the commit of a tag or a branch of `origin`. As in Git, a tag takes precedence."""
    # `^{}` is the commit that an annotated tag points to.
    refs = [f"refs/tags/{name}^{{}}", f"refs/tags/{name}", f"refs/heads/{name}", name]
    listing = await git("ls-remote", "origin", *refs)
    commits = {}
    for line in listing.splitlines():
        commit, ref = line.split("\t")
        commits[ref] = commit
    return next((commits[ref] for ref in refs if ref in commits), None)
