"""Follows a container or a Job that the server has started for this run. A step may start
neither."""

import asyncio
from collections.abc import Callable
from typing import Any

from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.pod.kubernetes_api import retry_with_backoff
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.system.processes import Sink
from kubedag_runner.system.threads import call_on_event_loop

_PAUSE = 0.25


class Workload:
    def __init__(self, store: ServerClient, path: str) -> None:
        self._store, self._path = store, path

    async def ask(self, method: str, body: Any = None) -> Any:
        reply = await self._store.call(method, self._path, body)
        if not reply.is_ok:
            raise KubedagError(reply.cause)
        return reply.body

    async def until(self, check: Callable[[dict[str, Any]], object]) -> dict[str, Any]:
        """Its state has `hasStarted`, `exitCode` once it has ended, and `failure` if it never
        will start."""
        while True:
            state: dict[str, Any] = await self.ask("GET")
            if state["failure"]:
                raise StepFailed(state["failure"], state["exitCode"] or 1)
            if check(state):
                return state
            await asyncio.sleep(_PAUSE)

    async def follow(self, sink: Sink) -> int:
        """Its exit code. Kubernetes gives stdout and stderr as one stream."""
        deliver, received = call_on_event_loop(sink), 0

        def take(data: bytes) -> None:
            nonlocal received
            deliver(data)
            received += len(data)

        await self.until(lambda state: state["hasStarted"])
        while True:
            # Read once more after its end, in case the stream broke off before.
            state = await self.until(lambda _: True)
            reply = await retry_with_backoff(
                lambda: self._store.send("GET", f"{self._path}/log?skip={received}", None, take),
                self._store.settings.delivery_seconds,
            )
            if not reply.is_ok:
                raise KubedagError(f"Its output cannot be read: {reply.cause}")
            if state["exitCode"] is not None:
                return int(state["exitCode"])
            await asyncio.sleep(_PAUSE)
