"""Carries a pod's files to another pod through the run store: to a retry, or to a sub-DAG.

`workspace_archive` decides which files travel. A run that succeeds at once needs neither that
module nor the protocol's models, so both are imported on first use.
"""

import asyncio
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from kubedag_runner.errors import KubedagError
from kubedag_runner.pod import layout
from kubedag_runner.pod.environment import PodFilesystem
from kubedag_runner.pod.server_client import ServerClient, ServerError
from kubedag_runner.pod.upload_batch import UploadBatch, encode_document
from kubedag_runner.protocol import uploads
from kubedag_runner.protocol.arguments import RunnerArguments
from kubedag_runner.protocol.endpoints import Endpoint
from kubedag_runner.records.record import Phase, RunRecord
from kubedag_runner.values.masking import Masker

if TYPE_CHECKING:
    from kubedag_runner.pod.workspace_archive import Archive, WorkspaceArchiver
    from kubedag_runner.protocol.workspaces import SavedWorkspaceInfo

_FILE_TIME_RESOLUTION_SECONDS = 0.02
"""The kernel stamps files from a coarse clock, which can be this far behind."""


class SavedWorkspace(NamedTuple):
    """What an attempt leaves for the next. After a success it has neither archive nor cause."""

    attempt: int
    archive: "Archive | None" = None
    loss_cause: str | None = None
    """Why the workspace could not be packed."""

    @property
    def is_lost(self) -> bool:
        return self.loss_cause is not None

    def add_to(self, batch: UploadBatch) -> None:
        """Add the archive, and the note by which the server finds it or learns why it has none."""
        folder = f"attempt_{self.attempt}"
        note = uploads.WorkspaceNote(digest="", cause=self.loss_cause or "")
        if self.archive:
            note["digest"] = self.archive.digest
            path = self.archive.path
            batch.add_file(f"{folder}/{uploads.WORKSPACE_ARCHIVE}", path, path.stat().st_size)
        # After a retry has succeeded, the empty note makes the server delete the older archives.
        if self.archive or self.is_lost or self.attempt > 1:
            batch.add_document(f"{folder}/{uploads.WORKSPACE_NOTE_FILE}", encode_document(note))


class WorkspaceTransfer:
    """Saves this pod's files for other pods, and fetches what other pods have saved for it."""

    def __init__(
        self,
        server: ServerClient,
        masker: Masker,
        arguments: RunnerArguments,
        filesystem: PodFilesystem,
    ) -> None:
        self._server = server
        self._masker = masker
        self._arguments = arguments
        self._filesystem = filesystem
        # This is compared with the times of files, so it is the kernel's time and not a `Clock`'s.
        self._pod_started_at = time.time() - _FILE_TIME_RESOLUTION_SECONDS
        self.was_restored = False
        """Whether this attempt goes on from the files of an earlier one."""

    @cached_property
    def _archiver(self) -> "WorkspaceArchiver":
        from kubedag_runner.pod.workspace_archive import WorkspaceArchiver

        return WorkspaceArchiver(
            self._arguments, self._filesystem, self._masker, self._pod_started_at
        )

    async def save(self, record: RunRecord, *, with_logs: bool) -> SavedWorkspace:
        """Pack what a retry needs to go on from here. The caller uploads it."""
        if record.phase is Phase.SUCCEEDED:
            return SavedWorkspace(record.attempt)
        try:
            archive = await asyncio.to_thread(self._archiver.pack_for_retry, with_logs=with_logs)
        except KubedagError as error:
            return SavedWorkspace(record.attempt, loss_cause=self._masker.mask_text(str(error)))
        return SavedWorkspace(record.attempt, archive)

    async def can_save(self) -> bool:
        """Return whether the files could be saved as they are now."""
        try:
            archive = await asyncio.to_thread(self._archiver.pack_for_retry, with_logs=False)
        except KubedagError:
            return False
        archive.path.unlink()
        return True

    async def restore(self) -> "SavedWorkspaceInfo":
        """Unpack what an earlier attempt has saved, if any, and return what the server knows."""
        from kubedag_runner.protocol import workspaces

        try:
            saved = await self._server.call(workspaces.GET_SAVED_WORKSPACE)
        except ServerError as error:
            raise KubedagError(f"The earlier attempt's files cannot be fetched: {error}") from None
        if saved.digest:
            async with self.download(workspaces.DOWNLOAD_SAVED_WORKSPACE, saved.digest) as archive:
                self._archiver.unpack_earlier_attempt(archive)
            self.was_restored = True
        return saved

    async def fetch_record(self) -> RunRecord | None:
        """Return what another pod has stored of this very attempt, if it stored anything."""
        from kubedag_runner.protocol import workspaces

        file = self._filesystem.local(layout.STATE, "stored-record.json")
        await self._server.download(workspaces.DOWNLOAD_RECORD, file)
        text = file.read_bytes()
        return RunRecord.from_json(text) if text else None

    async def pack_for_sub_dag(self, step_directory: Path) -> "Archive":
        try:
            return await asyncio.to_thread(self._archiver.pack_for_sub_dag, step_directory)
        except KubedagError as error:
            raise KubedagError(
                f"The workspace cannot be brought to the sub-DAG's pod: {error}. "
                "Keep large files on one of runner.volumes."
            ) from None

    async def fetch_caller_files(self) -> None:
        """Unpack the files of the run that has called this one."""
        async with self._download_from_caller() as archive:
            self._archiver.unpack_caller_files(archive)

    async def fetch_package(self) -> None:
        """Unpack the action that this pod is for into the workspace."""
        from kubedag_runner.actions.package import unpack

        async with self._download_from_caller() as archive:
            unpack(archive, self._filesystem.local(layout.WORKSPACE))

    @asynccontextmanager
    async def _download_from_caller(self) -> AsyncIterator[Path]:
        from kubedag_runner.protocol import workspaces

        try:
            files = await self._server.call(workspaces.GET_CALLER_FILES)
        except ServerError as error:
            raise KubedagError(f"The calling run's files cannot be fetched: {error}") from None
        async with self.download(workspaces.DOWNLOAD_CALLER_FILES, files.digest) as archive:
            yield archive

    @asynccontextmanager
    async def download(self, endpoint: Endpoint, digest: str) -> AsyncIterator[Path]:
        """Download an archive to a temporary file, and check it against its digest."""
        from kubedag_runner.system.bundles import file_digest

        with tempfile.NamedTemporaryFile(dir=self._filesystem.local(layout.STATE)) as file:
            archive = Path(file.name)
            try:
                await self._server.download(endpoint, archive)
            except ServerError as error:
                raise KubedagError(f"The stored files cannot be used: {error}.") from None
            if file_digest(archive) != digest:
                raise KubedagError(
                    "The stored files cannot be used: they do not match their digest."
                )
            yield archive
