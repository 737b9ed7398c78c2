"""Runs a sub-DAG in a pod of its own. The server makes its DAGRun, as only it may vouch for one."""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from kubedag_runner.engine.session import PodCall
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import resource_name
from kubedag_runner.pod import layout
from kubedag_runner.pod.kubernetes_api import Reply, retry_with_backoff
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.pod.upload_batch import UploadBatch, UploadError
from kubedag_runner.pod.workspace_transfer import WorkspaceTransfer
from kubedag_runner.records.console import Console
from kubedag_runner.records.record import RunRecord
from kubedag_runner.system.processes import Sink

_STOP_TIMEOUT = 3


class Children:
    def __init__(self, store: ServerClient, luggage: WorkspaceTransfer, console: Console) -> None:
        self._store, self._luggage, self._console = store, luggage, console
        self._outbox, self._turns = UploadBatch(store), asyncio.Lock()

    async def run(self, call: PodCall, named: Callable[[str], None]) -> RunRecord:
        name = call.target.definition.name
        if call.target.definition.source.directory and not call.package:
            raise KubedagError(
                f'"{name}" is a part of an action, and only the whole action can have its own pod.'
            )
        request = {
            "dag": resource_name(f"action-{name}" if call.package else name),
            "document": call.target.document,
            "params": call.arguments.values,
            "paramsJson": call.arguments.json,
            "item": call.item,
            "selector": call.selector,
            "directory": layout.WORKSPACE if call.package else str(call.directory),
            "isPackage": call.package is not None,
            "commits": call.commits,
            "mayReuse": self._luggage.was_resumed,
        }
        path = f"children/{call.run_id}"
        try:
            # In turn, because the items of a fan-out are numbered as they are named.
            async with self._turns:
                request["bundle"] = await self._send_files(call)
                name = (await self._ask("PUT", path, request))["name"]
                named(name)
            self._console.say(f"--- {call.target.name} runs in its own pod, as dagrun/{name}")
            while not (record := (await self._ask("GET", f"children/{name}"))["record"]):
                pass
        except asyncio.CancelledError:
            if "bundle" not in request:
                raise
            # The operator stops it too, once this run has ended.
            with suppress(TimeoutError):
                await asyncio.wait_for(
                    self._store.call("PUT", f"{path}/stop", request), _STOP_TIMEOUT
                )
            raise
        return RunRecord.from_json(json.dumps(record).encode())

    async def run_job(self, request: dict[str, Any], sink: Sink, *, is_kept: bool) -> int:
        from kubedag_runner.pod.jobs import run_job

        return await run_job(self._store, request, sink, is_kept=is_kept)

    async def _ask(self, method: str, path: str, body: Any = None) -> Any:
        reply = await self._store.call(method, path, body)
        if not reply.is_ok:
            raise KubedagError(f"The sub-DAG cannot run in its own pod: {reply.cause}")
        return reply.body

    async def _send_files(self, call: PodCall) -> str:
        """The items of a fan-out pack the same bytes, and those are sent once."""
        if call.package:
            from kubedag_runner.system.bundles import digest_of

            archive, digest, left_out = call.package, digest_of(call.package), list[Path]()
        else:
            archive, digest, left_out = await self._luggage.for_sub_dag(call.directory)

        def send() -> Reply:
            try:
                self._outbox.add_file(f"bundles/{digest}", archive, archive.stat().st_size)
                self._outbox.flush()
            except UploadError as failure:
                return failure.reply
            return Reply(200, None)

        try:
            reply = await retry_with_backoff(send, self._store.settings.delivery_seconds)
        finally:
            if not call.package:
                archive.unlink()
        if not reply.is_ok:
            raise KubedagError(f"The sub-DAG's files cannot be stored: {reply.cause}")
        if left_out:
            self._console.say(f"--- {len(left_out)} file(s) hold a secret, and stay in this pod")
        return digest
