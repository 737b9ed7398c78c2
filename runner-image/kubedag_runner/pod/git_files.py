"""Fetches a DAG's files from Git: a `source` from its repository, a synced DAG's from the store."""

import asyncio
import os
import posixpath
import re
import tempfile
from pathlib import Path

from kubedag_runner.actions.package import LIMITS
from kubedag_runner.engine.session import Session
from kubedag_runner.engine.workspace import Workspace
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.requirements import static_scope
from kubedag_runner.pod.workspace_transfer import WorkspaceTransfer
from kubedag_runner.protocol.workspaces import DOWNLOAD_SYNCED_FILES
from kubedag_runner.system import bundles
from kubedag_runner.system.files import safe_join, walk
from kubedag_runner.system.network import network_variables
from kubedag_runner.system.threads import in_thread_uninterrupted
from kubedag_runner.workflow.inheritance import apply_inheritance
from kubedag_runner.workflow.origin import GitSource, SyncedSource


class GitFileFetcher:
    """Puts the files of each DAG that comes from Git in the workspace, once."""

    def __init__(self, session: Session, transfer: WorkspaceTransfer, workspace: Workspace) -> None:
        self._session = session
        self._transfer = transfer
        self._workspace = workspace
        self._lock = asyncio.Lock()
        self._fetched_dags: set[str] = set()

    async def fetch(self, definition: Definition) -> None:
        origin = definition.origin
        async with self._lock:
            if not origin or definition.name in self._fetched_dags:
                return
            try:
                if isinstance(origin, SyncedSource):
                    await self._fetch_from_store(definition, origin)
                else:
                    await self._fetch_from_repository(definition, origin)
            except KubedagError as error:
                cause = str(error).rstrip(".")
                raise KubedagError(
                    f'The files of "{definition.name}" cannot be had: {cause}.'
                ) from None
            self._fetched_dags.add(definition.name)

    async def _fetch_from_store(self, definition: Definition, synced: SyncedSource) -> None:
        self._session.commits[synced.file] = synced.commit
        tree, is_new = self._workspace.checkout_directory(synced.bundle)
        folder = posixpath.dirname(synced.file)
        self._workspace.assign_directory(definition, safe_join(tree, folder) if folder else tree)
        has_archive = re.fullmatch("[0-9a-f]{64}", synced.bundle)
        if is_new and has_archive:
            endpoint = DOWNLOAD_SYNCED_FILES.at(synced.bundle)
            async with self._transfer.download(endpoint, synced.bundle) as archive:
                await _unpack_missing_files(archive, tree)

    async def _fetch_from_repository(self, definition: Definition, source: GitSource) -> None:
        # The run has not started, so only the variables that need no command are known.
        workflow = apply_inheritance(
            definition.main, self._session.plan.base_workflow, is_root=True
        )
        process_env = self._session.host.process_env
        network = network_variables(process_env, static_scope(workflow).env, Path())
        remotes = self._session.git_remotes.with_secret(source.secret_name)
        remotes = remotes.with_network(_proxy_or_existing_file(network))
        commits = self._session.commits
        reference = source.reference
        if reference.text not in commits:
            commits[reference.text] = await remotes.resolve_commit(reference)
        commit = commits[reference.text]
        tree, is_new = self._workspace.checkout_directory(f"{commit}:{source.path}")
        self._workspace.assign_directory(definition, tree)
        if not is_new:
            return
        async with remotes.check_out(reference, commit, source.path, LIMITS) as checkout:
            paths = walk(checkout, lambda path: path.name == ".git")
            # Going through an archive applies the extractor's limits and its checks of links.
            with tempfile.NamedTemporaryFile() as file:
                archive = Path(file.name)
                await in_thread_uninterrupted(
                    lambda: bundles.pack(checkout, paths, archive, LIMITS)
                )
                await _unpack_missing_files(archive, tree)


def _proxy_or_existing_file(network: dict[str, str]) -> dict[str, str]:
    """Leave out what is not there yet: a value with a reference, or a file of this very source."""
    return {
        name: value
        for name, value in network.items()
        if "$" not in value and (name.upper().endswith("_PROXY") or os.path.isfile(value))
    }


async def _unpack_missing_files(archive: Path, tree: Path) -> None:
    """Unpack without overwriting. What is there already is inline, or an earlier attempt's."""
    await in_thread_uninterrupted(
        lambda: bundles.unpack(
            archive, tree, LIMITS, include=lambda path: not os.path.lexists(path)
        )
    )
