"""One turn of a conversation: until the model is done, or the user must approve something.

All that a turn leaves is in the stored conversation, so any replica can take the next.
"""

import asyncio
import logging
from collections.abc import AsyncGenerator, Awaitable, Callable
from datetime import UTC, datetime
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

from kubedag.server.agent import tools
from kubedag.server.agent.prompt import prompt_for
from kubedag.server.http.errors import EXPECTED_ERRORS, HttpError, to_http_error
from kubedag.server.http.routing import Call
from kubedag.settings import Agent
from kubedag.store.conversations import Conversation, Conversations, Message
from kubedag.store.objects import each
from kubedag.tenancy.permissions import Permission
from kubedag_runner.errors import KubedagError

Event = dict[str, Any]

MAX_TOOL_CALLS = 25
_MAX_CONVERSATION = 2 * 1024 * 1024
_KEY = Path("/etc/kubedag-agent/key")
_log = logging.getLogger(__name__)
_running: set[asyncio.Task[None]] = set()


@lru_cache(maxsize=1)
def _model(settings: Agent, key: str) -> Any:
    return import_module("kubedag.server.agent.provider").model_for(settings, key)


class Turn:
    _conversation: Conversation

    def __init__(self, call: Call) -> None:
        self._call, self._name = call, call.path("conversation")
        self._store = Conversations(call.backend.objects, call.namespace, call.user.username)
        self._events: asyncio.Queue[Event | None] = asyncio.Queue()
        self._spoken = ""

    async def events(self, opening: Callable[[], Awaitable[None]]) -> AsyncGenerator[Event]:
        """A caller who leaves cancels the turn."""
        task = asyncio.create_task(self._take(opening))
        _running.add(task)
        task.add_done_callback(_running.discard)
        task.add_done_callback(lambda _: self._events.put_nowait(None))
        try:
            while True:
                try:
                    if not (event := await asyncio.wait_for(self._events.get(), 1)):
                        return
                    yield event
                except TimeoutError:
                    yield {"type": "wait"}
        finally:
            task.cancel()

    async def say(self, text: str) -> None:
        while self._conversation.waiting:
            await self._use(is_approved=False)
        if len(self._conversation.model_dump_json()) > _MAX_CONVERSATION:
            raise HttpError(413, "This conversation is full. Start a new one.")
        self._conversation = self._conversation.replace(
            title=self._conversation.title or " ".join(text.split())[:80]
        )
        self._add(Message(role="user", text=text))

    async def answer(self, call_id: str, is_approved: bool) -> None:
        if (
            not (waiting := self._conversation.waiting)
            or waiting.call_id != call_id
            or not waiting.preview
        ):
            raise HttpError(409, "That is not what waits for an approval.")
        await self._use(is_approved=is_approved)

    async def _take(self, opening: Callable[[], Awaitable[None]]) -> None:
        try:
            async with self._call.backend.locks.hold(
                f"conversation/{self._name}", timeout_seconds=3
            ):
                if not (found := await self._store.read(self._name)):
                    raise HttpError(404, "The conversation was deleted.")
                self._conversation = found
                await self._store.take_stop(self._name)
                await self._until_stopped(asyncio.create_task(self._converse(opening)))
        except EXPECTED_ERRORS as error:
            self._tell("message", Message(role="error", text=to_http_error(error).detail))

    async def _until_stopped(self, work: asyncio.Task[None]) -> None:
        try:
            while not work.done() and not await self._store.take_stop(self._name):
                await asyncio.wait([work], timeout=0.5)
        finally:
            work.cancel()
            await asyncio.wait([work])
            await self._save()

    async def _converse(self, opening: Callable[[], Awaitable[None]]) -> None:
        try:
            await opening()
            await self._save()
            while await self._use_tools() and await self._ask_model():
                pass
        except (*EXPECTED_ERRORS, asyncio.CancelledError) as error:
            self._end(
                "Stopped."
                if isinstance(error, asyncio.CancelledError)
                else to_http_error(error).detail
            )
            if error.__cause__:
                _log.warning("%s It was a %s.", error, type(error.__cause__).__name__)
        except Exception:
            _log.exception("A turn of the agent failed.")
            self._end("The server failed. Its log has the cause.")

    def _end(self, cause: str) -> None:
        self._keep_spoken()
        messages = self._conversation.messages
        for index, message in enumerate(messages):
            if message.role == "tool" and not message.outcome and not message.preview:
                messages[index] = message.replace(outcome="failed", text="The turn ended first.")
                self._tell("message", messages[index])
        self._add(Message(role="error", text=cause))

    async def _use_tools(self) -> bool:
        """False where one needs an approval."""
        while waiting := self._conversation.waiting:
            if waiting.preview:
                self._tell("approval", waiting)
                return False
            await self._use(is_approved=None)
        return True

    async def _use(self, *, is_approved: bool | None) -> None:
        messages, request = self._conversation.messages, self._conversation.waiting
        assert request is not None
        index = messages.index(request)
        if is_approved:
            # So that one approval can never run twice, whatever happens to the server.
            messages[index] = request.replace(
                outcome="failed", text="It was cut short, and may have been done."
            )
            await self._save()
        messages[index] = await tools.use(
            self._call, request, is_approved=is_approved, via="agent", conversation=self._name
        )
        if messages[index].outcome:
            self._tell("message", messages[index])

    async def _ask_model(self) -> bool:
        """Whether it asked for tools."""
        call, messages = self._call, self._conversation.messages
        since = max(index for index, message in enumerate(messages) if message.role == "user")
        if sum(message.role == "tool" for message in messages[since:]) >= MAX_TOOL_CALLS:
            raise KubedagError(
                f"The agent has used its {MAX_TOOL_CALLS} tool calls for one message. Tell it "
                "how to go on."
            )
        await call.require(Permission.READ_DAGS)
        allowed = {
            p
            for p, holds in zip(Permission, await each(call.allows, Permission), strict=True)
            if holds
        }
        prompt = prompt_for(
            call.namespace, allowed, [dag.name for dag in call.backend.dags.list_in(call.namespace)]
        )
        offered = {name: tool for name, tool in tools.TOOLS.items() if tool.needs in allowed}
        key = _KEY.read_text().strip() if _KEY.exists() else ""
        # The first import takes seconds.
        model = await asyncio.to_thread(_model, call.backend.settings.agent, key)
        from kubedag.server.agent.provider import reply

        requests = []
        async for part in reply(model, prompt, messages, offered):
            if isinstance(part, Message):
                requests.append(part)
            elif part:
                self._spoken += part
                self._events.put_nowait({"type": "text", "text": part})
        if not (self._spoken or requests) and messages[-1].role == "user":
            raise KubedagError("The model said nothing. Ask again.")
        self._keep_spoken()
        messages += requests[:MAX_TOOL_CALLS]
        return bool(requests)

    def _keep_spoken(self) -> None:
        if self._spoken.strip():
            self._add(
                Message(role="assistant", text=self._spoken.encode(errors="replace").decode())
            )
        self._spoken = ""

    def _add(self, message: Message) -> None:
        self._conversation.messages.append(message)
        self._tell("message", message)

    def _tell(self, kind: str, message: Message) -> None:
        self._events.put_nowait(
            {"type": kind, "message": message.model_dump(mode="json", by_alias=True)}
        )

    async def _save(self) -> None:
        await self._store.save(self._conversation.replace(updated_at=datetime.now(UTC)))
