"""The outcome of an HTTP call, and how to repeat a call through an outage."""

from collections.abc import Callable
from typing import Any, NamedTuple

from kubedag_runner.clock import Clock
from kubedag_runner.system.threads import in_thread

NO_ANSWER = 0
_FIRST_BACKOFF_SECONDS = 0.05
_MAX_BACKOFF_SECONDS = 2


class Reply(NamedTuple):
    """What the API server or the kubedag server has answered."""

    code: int
    """The HTTP status, or `NO_ANSWER`."""
    body: Any
    """The parsed JSON, or a sentence that says why there is none."""

    @property
    def is_ok(self) -> bool:
        return 200 <= self.code < 300

    @property
    def is_retryable(self) -> bool:
        """Whether the same call could succeed later. A 401 can be a token about to be replaced."""
        return self.code in (NO_ANSWER, 401, 429) or self.code >= 500

    @property
    def message(self) -> str:
        """The cause of a failure, for people."""
        if isinstance(self.body, dict):
            return str(self.body.get("message", self.code))
        return str(self.body)


async def retry_with_backoff(
    send: Callable[[], Reply],
    clock: Clock,
    timeout_seconds: float,
    should_retry: Callable[[Reply], bool] = lambda reply: reply.is_retryable,
) -> Reply:
    """Call the blocking `send` in a thread until its reply is final or the time is up."""
    deadline = clock.monotonic() + timeout_seconds
    backoff = _FIRST_BACKOFF_SECONDS
    while True:
        reply = await in_thread(send)
        if not should_retry(reply) or clock.monotonic() + backoff > deadline:
            return reply
        await clock.sleep(backoff)
        backoff = min(backoff * 2, _MAX_BACKOFF_SECONDS)
