"""Holds in memory what pods have printed since their last stored upload, for those who follow it.

With several replicas, only the one that a pod talks to has its preview. Each stored upload names
that replica, and the others ask it.
"""

import logging
import secrets
from collections.abc import Callable
from datetime import timedelta
from http import HTTPStatus
from typing import Any, NamedTuple

import aiohttp
from yarl import URL

from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue, WorkQueue
from kubedag.settings import ServerAccess
from kubedag.store.objects import ObjectStore, StoreError
from kubedag.store.packs import Replica
from kubedag.store.run_files import write_segment
from kubedag.store.summary import Summary
from kubedag_runner.clock import Clock
from kubedag_runner.protocol.uploads import STORE_INTERVAL_SECONDS
from kubedag_runner.system.tls import client_tls

PREVIEW_PATH = "/replica/v1/preview"
_MAX_TOTAL_BYTES = 32 * 1024 * 1024
_MAX_AGE = timedelta(seconds=STORE_INTERVAL_SECONDS + 8)
"""A pod that has not replaced its previews with a stored upload by then may have been killed."""
_REPLICA_TIMEOUT = aiohttp.ClientTimeout(total=1)
_PAUSE_AFTER_FAILURE_SECONDS = 30
_log = logging.getLogger(__name__)


class _Preview(NamedTuple):
    summary: Summary
    pack: bytes


class Previews:
    """This replica's previews, by their runs' folders, and the way to other replicas'."""

    def __init__(
        self,
        objects: ObjectStore,
        access: ServerAccess,
        own_address: str,
        queue: WorkQueue,
        clock: Clock,
    ) -> None:
        """`own_address` is the `host:port` at which other replicas reach this one, if any do."""
        self._objects = objects
        self._queue = queue
        self._clock = clock
        self._service_url = URL(access.url)
        self._request_options: dict[str, Any] = {}
        if access.ca:
            # The certificate names the Service, and not the pod.
            tls = client_tls(cadata=access.ca)
            self._request_options = {"ssl": tls, "server_hostname": self._service_url.host}
        self._previews: dict[str, _Preview] = {}
        self._total_bytes = 0
        self._silent_until: dict[str, float] = {}
        """By address, the replicas that did not answer."""
        self.replica = None
        if own_address:
            self.replica = Replica(address=own_address, token=secrets.token_urlsafe(24))
        self.stored_handlers: list[Callable[[Summary], None]] = []
        """Called when a preview was stored because its pod fell silent."""

    @property
    def has_room(self) -> bool:
        return self._total_bytes < _MAX_TOTAL_BYTES

    def hold(self, summary: Summary, pack: bytes) -> None:
        """Take a run's new preview, which has all that its last one had."""
        if summary.folder not in self._previews:
            key = ObjectKey(summary.namespace, summary.folder)
            self._queue.add_after(_MAX_AGE.total_seconds(), self._store_overdue, key)
        self.drop(summary.folder)
        self._previews[summary.folder] = _Preview(summary, pack)
        self._total_bytes += len(pack)

    def drop(self, folder: str) -> None:
        preview = self._previews.pop(folder, None)
        if preview:
            self._total_bytes -= len(preview.pack)

    def get(self, folder: str) -> bytes | None:
        preview = self._previews.get(folder)
        return preview.pack if preview else None

    async def find(self, folder: str, receiver: Replica | None) -> bytes | None:
        """Return a run's preview from whichever replica has it. None is never an error."""
        if not receiver or receiver == self.replica:
            return self.get(folder)
        return await self._ask_replica(receiver, folder) or self.get(folder)

    async def store(self, folder: str) -> None:
        """Store a run's preview, if it has one."""
        preview = self._previews.get(folder)
        if not preview:
            return
        await write_segment(self._objects, folder, preview.pack)
        if self._previews.get(folder) is preview:
            self.drop(folder)
        for handler in self.stored_handlers:
            handler(preview.summary)

    async def store_all(self) -> None:
        """Store what would be lost when the server stops, unless its pod sends it again."""
        try:
            for folder in list(self._previews):
                await self.store(folder)
        except StoreError as error:
            _log.warning("Not all previews were stored: %s", error)

    async def _store_overdue(self, key: ObjectKey) -> Requeue:
        await self.store(key.name)
        has_newer_preview = key.name in self._previews
        return Requeue(self._clock.now() + _MAX_AGE if has_newer_preview else None)

    async def _ask_replica(self, replica: Replica, folder: str) -> bytes | None:
        now = self._clock.monotonic()
        self._silent_until = {
            address: until for address, until in self._silent_until.items() if until > now
        }
        if replica.address in self._silent_until:
            return None
        url = f"{self._service_url.scheme}://{replica.address}{PREVIEW_PATH}"
        headers = {"Authorization": f"Bearer {replica.token}"}
        try:
            async with (
                aiohttp.ClientSession(headers=headers, timeout=_REPLICA_TIMEOUT) as session,
                session.get(url, params={"folder": folder}, **self._request_options) as response,
            ):
                # A replica that has restarted refuses the token, and has no preview either.
                return await response.read() if response.status == HTTPStatus.OK else None
        except (aiohttp.ClientError, TimeoutError) as error:
            _log.warning("The replica at %s did not answer: %r", replica.address, error)
            self._silent_until[replica.address] = now + _PAUSE_AFTER_FAILURE_SECONDS
            return None
