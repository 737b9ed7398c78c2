"""Implements `wait.*`. These steps have no limit of their own: the step's `timeout_sec` is one."""

import asyncio
import time
from typing import Annotated, Literal

from pydantic import AfterValidator, AwareDatetime, Field

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.http import Body, Headers, Method, Url, send_request
from kubedag_runner.values.text import to_bytes
from kubedag_runner.workflow.fields import NonBlank, Text, parse_duration_seconds

_MIN_POLL_SECONDS = 0.01
_MAX_SLEEP_SECONDS = 60


def _check_duration(text: str) -> str:
    parse_duration_seconds(text)
    return text


DurationText = Annotated[Text, AfterValidator(_check_duration)]


class Duration(Action):
    """Waits for a length of time."""

    duration: DurationText = Field(description="Such as 30s or 1h30m.")

    async def run(self, context: StepContext) -> None:
        await asyncio.sleep(parse_duration_seconds(self.duration))


class Until(Action):
    """Waits until a point in time."""

    until: AwareDatetime = Field(description="Such as 2030-01-31T09:30:00Z.")

    async def run(self, context: StepContext) -> None:
        # The sleeps are short, because a laptop's timers stand still while its lid is closed.
        while True:
            remaining_seconds = self.until.timestamp() - time.time()
            if remaining_seconds <= 0:
                return
            await asyncio.sleep(min(remaining_seconds, _MAX_SLEEP_SECONDS))


class _PollingAction(Action):
    poll_interval: DurationText = Field("1s", description="The pause between two looks.")

    async def sleep_until_next_poll(self) -> None:
        await asyncio.sleep(max(parse_duration_seconds(self.poll_interval), _MIN_POLL_SECONDS))


class File(_PollingAction):
    """Waits until a path exists, or until it is gone."""

    path: NonBlank = Field(description="A file or a directory.")
    state: Literal["exists", "missing"] = Field("exists", description="What to wait for.")

    async def run(self, context: StepContext) -> None:
        should_exist = self.state == "exists"
        while context.path(self.path).exists() != should_exist:
            await self.sleep_until_next_poll()


class Http(_PollingAction):
    """Waits until a URL answers with a given status."""

    url: Url = Field(description="What to ask.")
    method: Method = Field("GET", description="Such as HEAD.")
    status: int = Field(200, ge=100, le=599, description="The status to wait for.")
    headers: Headers = Field({}, description="By name.")
    body: Body = Field("", description="Sent with each request.")
    request_timeout: DurationText = Field("10s", description="For one request.")

    async def run(self, context: StepContext) -> None:
        last_problem = ""
        while True:
            problem = await self._probe(context.network)
            if problem is None:
                return
            if problem != last_problem:
                context.launch.stderr(to_bytes(f"Not ready. {problem}\n"))
                last_problem = problem
            await self.sleep_until_next_poll()

    async def _probe(self, network: dict[str, str]) -> str | None:
        """Send one request. Return why the server is not ready, or None if it is."""
        timeout_seconds = parse_duration_seconds(self.request_timeout)
        body = to_bytes(self.body) or None
        try:
            async with send_request(
                self.method, self.url, timeout_seconds, network, headers=self.headers, data=body
            ) as response:
                if response.status == self.status:
                    return None
                return f"The status is {response.status}."
        except KubedagError as error:
            return str(error)
