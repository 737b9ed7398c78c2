"""Follows a container or a Job that the server has started for this run.

The pod's own token, which steps can read, may start neither.
"""

from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus

from kubedag_runner.clock import Clock
from kubedag_runner.errors import KubedagError, StepFailed, StepReason
from kubedag_runner.pod.log_cursor import LogCursor
from kubedag_runner.pod.retries import Reply
from kubedag_runner.pod.server_client import ServerClient, ServerError
from kubedag_runner.protocol.workloads import (
    IDLE_LOG_SECONDS,
    FailureReason,
    LogEndpoint,
    StateEndpoint,
    WorkloadState,
)
from kubedag_runner.system import memory
from kubedag_runner.system.blockers import report_blocker
from kubedag_runner.system.processes import Sink
from kubedag_runner.system.threads import call_on_event_loop

_FIRST_POLL_SECONDS = 0.25
_MAX_POLL_SECONDS = 2
_POLL_GROWTH = 1.1
_END_STATE_SECONDS = 10
_STEP_REASONS: dict[str, str] = {
    FailureReason.POD_LOST: StepReason.POD_LOST,
    FailureReason.DISK_LIMIT_EXCEEDED: StepReason.DISK_LIMIT_EXCEEDED,
}
_LOG_GAP = (
    "Output of a container or a Job may be missing: the kubelet rotated its log while the runner "
    "could not read it."
)


class WorkloadWatcher:
    """Polls the state of one workload, and streams its log."""

    def __init__(
        self,
        server: ServerClient,
        state_endpoint: StateEndpoint,
        log_endpoint: LogEndpoint,
        clock: Clock,
        on_loss: Callable[[str], None],
    ) -> None:
        """`on_loss` gets a note for the user if a part of the log may be lost."""
        self._server = server
        self._state_endpoint = state_endpoint
        self._log_endpoint = log_endpoint
        self._clock = clock
        self._cursor = LogCursor(on_gap=lambda: on_loss(_LOG_GAP))
        self._received_bytes = 0
        self._was_up_to_date = True
        """Whether the last stream ended because the workload was quiet, and was not broken off."""

    async def wait_until(self, condition: Callable[[WorkloadState], bool]) -> WorkloadState:
        """Return the first state that meets `condition`. Raise StepFailed if it will never run."""
        interval = _FIRST_POLL_SECONDS
        try:
            while True:
                state = await self._get_state()
                if condition(state):
                    return state
                report_blocker(state.blocker)
                await self._clock.sleep(interval)
                interval = min(interval * _POLL_GROWTH, _MAX_POLL_SECONDS)
        finally:
            report_blocker("")

    async def follow(self, sink: Sink, memory_advice: str = memory.RAISE_THE_LIMIT) -> int:
        """Pass its output to `sink` until it has ended, and return its exit code."""
        await self.wait_until(lambda state: state.has_started)
        while True:
            # The log is read once more after the end, in case the stream broke off before.
            state = await self._get_state()
            is_whole = await self._stream_new_output(sink, has_timestamps=state.has_log_timestamps)
            if not is_whole:
                await self._clock.sleep(_FIRST_POLL_SECONDS)
                continue
            if state.exit_code and state.is_out_of_memory:
                raise memory.out_of_memory(state.exit_code, memory_advice)
            if state.exit_code is not None:
                return state.exit_code
            await self._clock.sleep(_FIRST_POLL_SECONDS)

    async def was_out_of_memory(self) -> bool:
        """Return whether that is why a container has died, as far as Kubernetes soon says."""
        with suppress(KubedagError, TimeoutError):
            async with self._clock.timeout(_END_STATE_SECONDS):
                state = await self.wait_until(lambda state: state.exit_code is not None)
                return state.is_out_of_memory
        return False

    async def _get_state(self) -> WorkloadState:
        asked_at = self._clock.monotonic()
        state = await self._server.call(self._state_endpoint)
        if self._clock.monotonic() - asked_at > _MAX_POLL_SECONDS:
            self._was_up_to_date = False
        if state.has_failed:
            raise StepFailed(
                state.failure,
                state.exit_code or 1,
                reason=_STEP_REASONS.get(state.failure_reason, ""),
                allowed_restarts=state.allowed_restarts,
            )
        return state

    async def _stream_new_output(self, sink: Sink, *, has_timestamps: bool) -> bool:
        """Read one stream. Return False if it broke off."""
        write = call_on_event_loop(sink)
        last_output_at = self._clock.monotonic()

        def receive(chunk: bytes) -> None:
            nonlocal last_output_at
            output = self._cursor.feed(chunk) if has_timestamps else chunk
            if output:
                write(output)
            self._received_bytes += len(output)
            last_output_at = self._clock.monotonic()

        def stream_once() -> Reply:
            self._cursor.begin_stream(may_have_missed_lines=not self._was_up_to_date)
            self._was_up_to_date = False
            if has_timestamps:
                return self._server.follow(
                    self._log_endpoint.path_since(self._cursor.since), receive
                )
            return self._server.follow(self._log_endpoint.path_from(self._received_bytes), receive)

        try:
            reply = await self._server.retry(stream_once)
        except ServerError as error:
            raise KubedagError(f"Its output cannot be read: {error}") from None
        was_quiet = self._clock.monotonic() - last_output_at > IDLE_LOG_SECONDS / 2
        is_whole = reply.code != HTTPStatus.PARTIAL_CONTENT
        self._was_up_to_date = was_quiet and is_whole
        return is_whole
