"""Git repositories as a run sees them: through the namespace's mirror and with its credentials."""

import re
import tempfile
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.bundles import Limits
from kubedag_runner.system.git import Credentials, Git, environment
from kubedag_runner.workflow.packages import PackageRules, Reference, is_commit

_PROTOCOLS = "git:http:https:ssh:file"


@dataclass(frozen=True, slots=True)
class GitRemotes:
    rules: PackageRules
    credentials: Callable[[str], Credentials]
    """By a Secret's name."""
    env: Mapping[str, str]

    def using(self, secret: str) -> "GitRemotes":
        """With this Secret for every repository, if one is named."""
        return (
            replace(self, rules=replace(self.rules, credentials={"*": secret})) if secret else self
        )

    @asynccontextmanager
    async def _clone(self, reference: Reference) -> AsyncIterator[tuple[Git, Path]]:
        """An empty one, whose `origin` is the reference's repository."""
        url, secret = self.rules.url_of(reference), self.rules.secret_for(reference)
        login = self.credentials(secret) if secret else Credentials()
        with (
            tempfile.TemporaryDirectory(prefix="kubedag-") as folder,
            environment(url, login, _PROTOCOLS) as env,
        ):
            git = Git(Path(folder), {**self.env, **env})
            try:
                await git("init", "--quiet")
                await git("remote", "add", "origin", url)
                yield git, Path(folder)
            except KubedagError as error:
                raise KubedagError(f"{reference.text} cannot be fetched. {error}") from None

    async def commit_of(self, reference: Reference) -> str:
        """A tag wins over a branch of the same name, as in Git."""
        if is_commit(version := reference.version):
            return version
        names = [
            f"refs/tags/{version}^{{}}",
            f"refs/tags/{version}",
            f"refs/heads/{version}",
            version,
        ]
        async with self._clone(reference) as (git, _):
            listed = dict(
                line.split("\t")[::-1]
                for line in (await git("ls-remote", "origin", *names)).splitlines()
            )
            commit = next((listed[name] for name in names if name in listed), None)
            if not commit and re.fullmatch("[0-9a-f]{7,}", version):
                await git("fetch", "--quiet", "--filter=tree:0", "origin")
                commit = await git.commit_of(version)
            if not commit:
                raise KubedagError(f'It has no tag, branch or commit "{version}".')
            return commit

    @asynccontextmanager
    async def fetched(
        self, reference: Reference, commit: str, *options: str
    ) -> AsyncIterator[tuple[Git, Path]]:
        async with self._clone(reference) as (git, folder):
            try:
                await git("fetch", "--quiet", "--depth=1", *options, "origin", commit)
            except KubedagError as error:
                # An older server gives out only what a branch or a tag points to.
                if "unadvertised" not in str(error):
                    raise
                await git("fetch", "--quiet", "--tags", "origin")
            yield git, folder


async def check_out(git: Git, commit: str, folder: str, limits: Limits) -> None:
    """One folder of a commit, as the top of the clone. Its size is known before any is written."""
    if not await git.entries(commit, folder, limits):
        raise KubedagError(f'The commit {commit[:12]} has no files in "{folder or "."}".')
    await git("read-tree", "--reset", "-u", f"{commit}:{folder}")
