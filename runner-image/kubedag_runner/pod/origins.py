"""Brings a DAG's files from Git: its `source` from the repository, a synced one's from the
store."""

import asyncio
import os
import posixpath
import re
import tempfile
from pathlib import Path

from kubedag_runner.actions.package import LIMITS
from kubedag_runner.actions.remote import check_out
from kubedag_runner.engine.session import Session
from kubedag_runner.engine.workspace import Workspace
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.pod.workspace_transfer import WorkspaceTransfer
from kubedag_runner.system import bundles
from kubedag_runner.system.files import inside, walk
from kubedag_runner.system.threads import in_thread_uninterrupted
from kubedag_runner.workflow.origin import GitSource, Synced


class Origins:
    def __init__(self, session: Session, luggage: WorkspaceTransfer, workspace: Workspace) -> None:
        self._session, self._luggage, self._workspace = session, luggage, workspace
        self._turn = asyncio.Lock()
        self._brought: set[str] = set()

    async def bring(self, definition: Definition) -> None:
        async with self._turn:
            if definition.name in self._brought or not (origin := definition.origin):
                return
            try:
                if isinstance(origin, Synced):
                    await self._from_store(definition, origin)
                else:
                    await self._from_repository(definition, origin)
            except KubedagError as error:
                cause = str(error).rstrip(".")
                raise KubedagError(
                    f'The files of "{definition.name}" cannot be had: {cause}.'
                ) from None
            self._brought.add(definition.name)

    async def _from_store(self, definition: Definition, synced: Synced) -> None:
        self._session.commits[synced.file] = synced.commit
        tree, is_new = self._workspace.tree_for(synced.bundle)
        folder = posixpath.dirname(synced.file)
        self._workspace.place(definition, inside(tree, folder) if folder else tree)
        if is_new and re.fullmatch("[0-9a-f]{64}", synced.bundle):
            async with self._luggage.downloaded(
                f"synced/{synced.bundle}", synced.bundle
            ) as archive:
                await _unpack(archive, tree)

    async def _from_repository(self, definition: Definition, source: GitSource) -> None:
        remotes, commits = self._session.remotes.using(source.secret_name), self._session.commits
        reference = source.reference
        if reference.text not in commits:
            commits[reference.text] = await remotes.commit_of(reference)
        commit = commits[reference.text]
        tree, is_new = self._workspace.tree_for(f"{commit}:{source.path}")
        self._workspace.place(definition, tree)
        if not is_new:
            return
        async with remotes.fetched(reference, commit) as (git, folder):
            await check_out(git, commit, source.path, LIMITS)
            paths = walk(folder, lambda path: path.name == ".git")
            with tempfile.NamedTemporaryFile() as archive:
                await in_thread_uninterrupted(
                    lambda: bundles.pack(folder, paths, Path(archive.name), LIMITS)
                )
                await _unpack(Path(archive.name), tree)


async def _unpack(archive: Path, tree: Path) -> None:
    """What is there already is inline, or an earlier attempt's."""
    await in_thread_uninterrupted(
        lambda: bundles.unpack(archive, tree, LIMITS, wants=lambda path: not os.path.lexists(path))
    )
