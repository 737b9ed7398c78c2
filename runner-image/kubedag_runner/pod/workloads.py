"""Follows a container or a Job that the server has started for this run.

The pod's own token, which steps can read, may start neither.
"""

from collections.abc import Callable

from kubedag_runner.clock import Clock
from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.pod.retries import Reply
from kubedag_runner.pod.server_client import ServerClient, ServerError
from kubedag_runner.protocol.workloads import LogEndpoint, StateEndpoint, WorkloadState
from kubedag_runner.system.processes import Sink
from kubedag_runner.system.threads import call_on_event_loop

_POLL_SECONDS = 0.25


class WorkloadWatcher:
    """Polls the state of one workload, and streams its log."""

    def __init__(
        self,
        server: ServerClient,
        state_endpoint: StateEndpoint,
        log_endpoint: LogEndpoint,
        clock: Clock,
    ) -> None:
        self._server = server
        self._state_endpoint = state_endpoint
        self._log_endpoint = log_endpoint
        self._clock = clock
        self._received_bytes = 0

    async def wait_until(self, condition: Callable[[WorkloadState], bool]) -> WorkloadState:
        """Return the first state that meets `condition`. Raise StepFailed if it will never run."""
        while True:
            state = await self._get_state()
            if condition(state):
                return state
            await self._clock.sleep(_POLL_SECONDS)

    async def follow(self, sink: Sink) -> int:
        """Pass its output to `sink` until it has ended, and return its exit code."""
        await self.wait_until(lambda state: state.has_started)
        while True:
            # The log is read once more after the end, in case the stream broke off before.
            state = await self._get_state()
            await self._stream_new_output(sink)
            if state.exit_code is not None:
                return state.exit_code
            await self._clock.sleep(_POLL_SECONDS)

    async def _get_state(self) -> WorkloadState:
        state = await self._server.call(self._state_endpoint)
        if state.has_failed:
            raise StepFailed(state.failure, state.exit_code or 1)
        return state

    async def _stream_new_output(self, sink: Sink) -> None:
        write = call_on_event_loop(sink)

        def receive(chunk: bytes) -> None:
            write(chunk)
            self._received_bytes += len(chunk)

        def stream_once() -> Reply:
            path = self._log_endpoint.path_from(self._received_bytes)
            return self._server.send(self._log_endpoint.method, path, None, receive)

        try:
            await self._server.retry(stream_once)
        except ServerError as error:
            raise KubedagError(f"Its output cannot be read: {error}") from None
