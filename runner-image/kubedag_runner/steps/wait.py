"""`wait.*`: for a time, a file or a server. The step's `timeout_sec` is the limit."""

import asyncio
import time
from typing import Annotated, Literal

from pydantic import AfterValidator, AwareDatetime, Field

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.http import Body, Headers, Method, Url, exchange
from kubedag_runner.workflow.fields import Filled, Text, seconds_in

_SHORTEST_PAUSE = 0.01
_LONGEST_SLEEP = 60


def _span(text: str) -> str:
    seconds_in(text)
    return text


Span = Annotated[Text, AfterValidator(_span)]


class Duration(Action):
    duration: Span = Field(description="Such as 30s or 1h30m.")

    async def run(self, running: StepContext) -> None:
        await asyncio.sleep(seconds_in(self.duration))


class Until(Action):
    until: AwareDatetime = Field(description="Such as 2030-01-31T09:30:00Z.")

    async def run(self, running: StepContext) -> None:
        # In short sleeps, because a laptop's timers stand still while its lid is closed.
        while (left := self.until.timestamp() - time.time()) > 0:
            await asyncio.sleep(min(left, _LONGEST_SLEEP))


class _Polling(Action):
    poll_interval: Span = Field("1s", description="The pause between two looks.")

    async def pause(self) -> None:
        await asyncio.sleep(max(seconds_in(self.poll_interval), _SHORTEST_PAUSE))


class File(_Polling):
    path: Filled = Field(description="A file or a directory.")
    state: Literal["exists", "missing"] = Field("exists", description="What to wait for.")

    async def run(self, running: StepContext) -> None:
        while running.path(self.path).exists() != (self.state == "exists"):
            await self.pause()


class Http(_Polling):
    url: Url = Field(description="What to ask.")
    method: Method = Field("GET", description="Such as HEAD.")
    status: int = Field(200, ge=100, le=599, description="The status to wait for.")
    headers: Headers = Field({}, description="By name.")
    body: Body = Field("", description="Sent with each request.")
    request_timeout: Span = Field("10s", description="For one request.")

    async def run(self, running: StepContext) -> None:
        options = {"headers": self.headers, "data": self.body.encode(errors="replace") or None}
        told = ""
        while True:
            try:
                async with exchange(
                    self.method, self.url, seconds_in(self.request_timeout), **options
                ) as response:
                    if response.status == self.status:
                        return
                    state = f"The status is {response.status}."
            except KubedagError as error:
                state = str(error)
            if state != told:
                running.launch.stderr(f"Not ready. {(told := state)}\n".encode(errors="replace"))
            await self.pause()
