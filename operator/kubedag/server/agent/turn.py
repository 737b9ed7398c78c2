"""One turn of a conversation: until the model is done, or the user must approve something.

All that a turn leaves is in the stored conversation, so any replica can take the next. A turn is
never restarted, because its tools may have changed things. Whatever ends it, the user is told.
"""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from kubedag.server.agent.prompt import build_prompt
from kubedag.server.agent.tool_calls import Consent, handle_tool_call
from kubedag.server.agent.tools import TOOLS
from kubedag.server.http.errors import EXPECTED_ERRORS, HttpError, to_http_error
from kubedag.server.http.streaming import Event
from kubedag.server.routing.registry import Call
from kubedag.settings import AgentSettings
from kubedag.store.conversations import Conversation, ConversationStore, Message
from kubedag.tenancy.permissions import Permission
from kubedag_runner.errors import KubedagError

MAX_TOOL_CALLS = 25
"""For one message of the user."""
API_KEY_FILE = Path("/etc/kubedag-agent/key")

_MAX_CONVERSATION_CHARS = 2 * 1024 * 1024
_MAX_TITLE_CHARS = 80
_LOCK_TIMEOUT_SECONDS = 3
_HEARTBEAT_SECONDS = 1
_STOP_POLL_SECONDS = 0.5
_log = logging.getLogger(__name__)


class ApprovalAnswer(NamedTuple):
    """The user's answer to the tool call that waits."""

    call_id: str
    is_approved: bool


UserInput = str | ApprovalAnswer
"""What starts a turn: a message, or an answer."""


def conversation_lock_name(conversation_id: str) -> str:
    return f"conversation/{conversation_id}"


class Turn:
    """Runs a turn in the background, and streams its events to the request that started it."""

    _conversation: Conversation

    def __init__(self, call: Call, user_input: UserInput) -> None:
        self._call = call
        self._user_input = user_input
        self._clock = call.backend.clock
        self._conversation_id = call.path_param("conversation")
        self._store = ConversationStore(call.backend.objects, call.namespace, call.user.username)
        self._events: asyncio.Queue[Event | None] = asyncio.Queue()
        """None marks the end of the turn."""
        self._partial_reply = ""

    async def events(self) -> AsyncGenerator[Event]:
        """Run the turn, and yield its events. A client that disconnects cancels it."""
        task = self._call.backend.supervisor.start("a turn of the agent", self._run)
        task.add_done_callback(lambda _task: self._events.put_nowait(None))
        try:
            while True:
                try:
                    async with self._clock.timeout(_HEARTBEAT_SECONDS):
                        event = await self._events.get()
                except TimeoutError:
                    event = {"type": "wait"}
                if event is None:
                    return
                yield event
        finally:
            task.cancel()

    async def _run(self) -> None:
        """Hold the conversation's lock for the turn. This never raises, so it is not restarted."""
        locks = self._call.backend.locks
        try:
            lock_name = conversation_lock_name(self._conversation_id)
            async with locks.hold(lock_name, _LOCK_TIMEOUT_SECONDS):
                conversation = await self._store.read(self._conversation_id)
                if not conversation:
                    raise HttpError(404, "The conversation was deleted.")
                self._conversation = conversation
                # A request from before this turn was meant for an earlier one.
                await self._store.pop_stop_request(self._conversation_id)
                await self._converse_until_stopped()
        except Exception as error:
            self._emit("message", Message(role="error", text=_describe_error(error)))

    async def _converse_until_stopped(self) -> None:
        task = asyncio.create_task(self._converse())
        try:
            while not task.done() and not await self._store.pop_stop_request(self._conversation_id):
                with suppress(TimeoutError):
                    async with self._clock.timeout(_STOP_POLL_SECONDS):
                        await asyncio.wait([task])
        finally:
            task.cancel()
            await asyncio.wait([task])
            await self._save()

    async def _converse(self) -> None:
        """Apply the user's input, then alternate between the tools and the model."""
        try:
            if isinstance(self._user_input, ApprovalAnswer):
                await self._apply_answer(self._user_input)
            else:
                await self._add_user_message(self._user_input)
            await self._save()
            while True:
                await self._handle_tool_calls_until_approval()
                if self._conversation.pending_tool_call:
                    return
                await self._ask_model()
                if not self._conversation.pending_tool_call:
                    return
        except asyncio.CancelledError:
            self._end_with_error("Stopped.")
        except Exception as error:
            self._end_with_error(_describe_error(error))

    async def _add_user_message(self, text: str) -> None:
        # A new message declines whatever still waits for approval.
        while self._conversation.pending_tool_call:
            await self._handle_tool_call(self._conversation.pending_tool_call, Consent.DECLINED)
        if len(self._conversation.model_dump_json()) > _MAX_CONVERSATION_CHARS:
            raise HttpError(413, "This conversation is full. Start a new one.")
        if not self._conversation.title:
            title = " ".join(text.split())[:_MAX_TITLE_CHARS]
            self._conversation = self._conversation.replace(title=title)
        self._add_message(Message(role="user", text=text))

    async def _apply_answer(self, answer: ApprovalAnswer) -> None:
        pending = self._conversation.pending_tool_call
        if not pending or pending.call_id != answer.call_id or not pending.preview:
            raise HttpError(409, "That is not what waits for an approval.")
        consent = Consent.APPROVED if answer.is_approved else Consent.DECLINED
        await self._handle_tool_call(pending, consent)

    async def _handle_tool_calls_until_approval(self) -> None:
        """Carry out the pending tool calls in order, until one needs the user's approval."""
        while self._conversation.pending_tool_call:
            pending = self._conversation.pending_tool_call
            if pending.preview:
                self._emit("approval", pending)
                return
            await self._handle_tool_call(pending, Consent.NOT_ASKED)

    async def _handle_tool_call(self, request: Message, consent: Consent) -> None:
        messages = self._conversation.messages
        index = messages.index(request)
        if consent is Consent.APPROVED:
            # This is stored first, so that one approval never runs twice, even after a crash.
            messages[index] = request.replace(
                outcome="failed", text="It was cut short, and may have been done."
            )
            await self._save()
        handled = await handle_tool_call(
            self._call, request, consent, via="agent", conversation=self._conversation_id
        )
        messages[index] = handled
        if handled.outcome:
            self._emit("message", handled)

    async def _ask_model(self) -> None:
        """Stream the model's reply, and add its text and its tool calls to the conversation."""
        messages = self._conversation.messages
        if _count_tool_calls_since_user_message(messages) >= MAX_TOOL_CALLS:
            raise KubedagError(
                f"The agent has used its {MAX_TOOL_CALLS} tool calls for one message. Tell it "
                "how to go on."
            )
        tool_calls = []
        async for part in await _request_reply(self._call, messages):
            if isinstance(part, Message):
                tool_calls.append(part)
            else:
                self._partial_reply += part
                self._events.put_nowait({"type": "text", "text": part})
        is_empty = not self._partial_reply and not tool_calls
        if is_empty and messages[-1].role == "user":
            raise KubedagError("The model said nothing. Ask again.")
        self._finish_reply()
        messages.extend(tool_calls[:MAX_TOOL_CALLS])

    def _finish_reply(self) -> None:
        if self._partial_reply.strip():
            text = self._partial_reply.encode(errors="replace").decode()
            self._add_message(Message(role="assistant", text=text))
        self._partial_reply = ""

    def _end_with_error(self, cause: str) -> None:
        """Keep what the model has said, and fail the tool calls that wait for no approval."""
        self._finish_reply()
        messages = self._conversation.messages
        for index, message in enumerate(messages):
            if message.is_pending_tool_call and not message.preview:
                messages[index] = message.replace(outcome="failed", text="The turn ended first.")
                self._emit("message", messages[index])
        self._add_message(Message(role="error", text=cause))

    def _add_message(self, message: Message) -> None:
        self._conversation.messages.append(message)
        self._emit("message", message)

    def _emit(self, event_type: str, message: Message) -> None:
        fields = message.model_dump(mode="json", by_alias=True)
        self._events.put_nowait({"type": event_type, "message": fields})

    async def _save(self) -> None:
        await self._store.save(self._conversation.replace(updated_at=self._clock.now()))


async def _request_reply(call: Call, messages: list[Message]) -> AsyncIterator[str | Message]:
    """Ask the model, and offer it the tools that the user's role allows at this moment."""
    await call.require(Permission.READ_DAGS)
    permissions = set(await call.list_permissions())
    dag_names = [dag.name for dag in call.backend.dags.list_in(call.namespace)]
    prompt = build_prompt(call.namespace, permissions, dag_names)
    tools = {name: tool for name, tool in TOOLS.items() if tool.permission in permissions}
    api_key = API_KEY_FILE.read_text().strip() if API_KEY_FILE.exists() else ""
    # The first import of the provider takes seconds, so it happens in a thread.
    model = await asyncio.to_thread(_load_model, call.backend.settings.agent, api_key)
    from kubedag.server.agent.provider import stream_reply

    return stream_reply(model, prompt, messages, tools)


@lru_cache(maxsize=1)
def _load_model(settings: AgentSettings, api_key: str) -> Any:
    from kubedag.server.agent.provider import create_model

    return create_model(settings, api_key)


def _count_tool_calls_since_user_message(messages: list[Message]) -> int:
    count = 0
    for message in reversed(messages):
        if message.role == "user":
            break
        if message.role == "tool":
            count += 1
    return count


def _describe_error(error: Exception) -> str:
    """Return what the user is told of an error that ended the turn, and log what they are not."""
    if not isinstance(error, EXPECTED_ERRORS):
        _log.error("A turn of the agent failed.", exc_info=error)
        return "The server failed. Its log has the cause."
    if error.__cause__:
        # Only its type, because a provider's message can quote the key.
        _log.warning("%s It was a %s.", error, type(error.__cause__).__name__)
    return to_http_error(error).detail
