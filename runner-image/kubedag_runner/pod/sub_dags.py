"""Runs a sub-DAG in a pod of its own.

The server creates its DAGRun, because only the control plane may say who has called a run.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from kubedag_runner.engine.session import PodCall
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import to_resource_name
from kubedag_runner.pod import layout
from kubedag_runner.pod.environment import PodEnvironment
from kubedag_runner.pod.retries import Reply
from kubedag_runner.pod.server_client import ServerClient, ServerError
from kubedag_runner.pod.upload_batch import UploadBatch, UploadError
from kubedag_runner.pod.workspace_transfer import WorkspaceTransfer
from kubedag_runner.protocol.sub_dags import (
    AWAIT_SUB_DAG,
    START_SUB_DAG,
    STOP_SUB_DAG,
    SubDAGRequest,
)
from kubedag_runner.records.record import RunRecord
from kubedag_runner.system.bundles import file_digest

_STOP_TIMEOUT_SECONDS = 3


class SubDAGLauncher:
    """Uploads the files for a sub-DAG, has the server start it, and waits for its record."""

    def __init__(
        self, server: ServerClient, transfer: WorkspaceTransfer, environment: PodEnvironment
    ) -> None:
        self._server = server
        self._transfer = transfer
        self._filesystem = environment.filesystem
        self._console = environment.console
        self._clock = environment.clock
        # The items of a fan-out pack the same bytes, and one batch sends those only once.
        self._batch = UploadBatch(server)
        self._start_lock = asyncio.Lock()

    async def run(self, call: PodCall, on_created: Callable[[str], None]) -> RunRecord:
        """Run the sub-DAG to its end. `on_created` gets the DAGRun's name. Cancelling stops it."""
        definition = call.target.definition
        if definition.source.directory and not call.package:
            raise KubedagError(
                f'"{definition.name}" is a part of an action, and only the whole action can have '
                "its own pod."
            )
        request = None
        try:
            # One at a time, because the items of a fan-out are numbered as they are created.
            async with self._start_lock:
                digest = await self._upload_files(call)
                request = self._build_request(call, digest)
                started = await self._server.call(START_SUB_DAG.at(call.run_id), request)
                on_created(started.name)
            self._console.print_message(
                f"--- {call.target.name} runs in its own pod, as dagrun/{started.name}"
            )
            return await self._wait_for_record(started.name)
        except ServerError as error:
            raise KubedagError(f"The sub-DAG cannot run in its own pod: {error}") from None
        except asyncio.CancelledError:
            if request:
                await self._stop(call, request)
            raise

    def _build_request(self, call: PodCall, digest: str) -> SubDAGRequest:
        name = call.target.definition.name
        if call.package:
            name = f"action-{name}"
            directory = layout.WORKSPACE
        else:
            directory = self._filesystem.in_pod(call.directory)
        # The server validates it, and its refusal becomes the step's error.
        return SubDAGRequest.model_construct(
            dag=to_resource_name(name),
            document=call.target.document,
            params=call.arguments.values,
            params_json=call.arguments.json,
            item=call.item,
            selector=call.selector,
            directory=directory,
            bundle=digest,
            may_reuse=self._transfer.was_restored,
            is_package=call.package is not None,
            commits=call.commits,
        )

    async def _wait_for_record(self, name: str) -> RunRecord:
        while True:
            # The server holds each call for a while, so this loop needs no pause.
            result = await self._server.call(AWAIT_SUB_DAG.at(name))
            if result.record:
                return result.record

    async def _stop(self, call: PodCall, request: SubDAGRequest) -> None:
        # Failing this, the operator stops it once this run has ended.
        with suppress(ServerError, TimeoutError):
            async with self._clock.timeout(_STOP_TIMEOUT_SECONDS):
                await self._server.call(STOP_SUB_DAG.at(call.run_id), request)

    async def _upload_files(self, call: PodCall) -> str:
        """Store the action's package or the caller's files, and return the archive's digest."""
        if call.package:
            digest = file_digest(call.package)
            await self._upload_archive(call.package, digest)
            return digest
        archive = await self._transfer.pack_for_sub_dag(call.directory)
        try:
            await self._upload_archive(archive.path, archive.digest)
        finally:
            archive.path.unlink()
        if archive.omitted_secret_files:
            count = len(archive.omitted_secret_files)
            self._console.print_message(f"--- {count} file(s) hold a secret, and stay in this pod")
        return archive.digest

    async def _upload_archive(self, archive: Path, digest: str) -> None:
        def upload_once() -> Reply:
            try:
                self._batch.add_file(f"bundles/{digest}", archive, archive.stat().st_size)
                self._batch.flush()
            except UploadError as error:
                return error.reply
            return Reply(200, None)

        try:
            await self._server.retry(upload_once)
        except ServerError as error:
            raise KubedagError(f"The sub-DAG's files cannot be stored: {error}") from None
