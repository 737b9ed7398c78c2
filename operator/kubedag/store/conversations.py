"""Stores conversations with the agent. Each is one JSON document, which is a stored format."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from kubedag.resources.audit import Outcome
from kubedag.resources.base import ApiModel
from kubedag.store.objects import ObjectStore, map_concurrently
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import digest, namespace_short_id

FORMAT_VERSION = 1


class Message(ApiModel):
    """Something that the user or the model said, a tool call with its result, or an error."""

    role: Literal["user", "assistant", "tool", "error"]
    text: str = Field("", description="For a tool, what it answered.")
    tool: str = ""
    call_id: str = ""
    arguments: dict[str, Any] = {}
    preview: str = Field("", description="The diff or the command that the user is asked about.")
    basis: str = Field("", description="The version of the DAG that the diff is from.")
    outcome: Outcome | None = Field(None, description="A tool that has none waits for approval.")

    @property
    def is_pending_tool_call(self) -> bool:
        return self.role == "tool" and not self.outcome


class ConversationSummary(ApiModel):
    """A conversation without its messages."""

    version: int = FORMAT_VERSION
    id: str
    namespace: str
    user: str
    title: str
    created_at: datetime
    updated_at: datetime


class Conversation(ConversationSummary):
    """One user's conversation with the agent, in one namespace."""

    messages: list[Message] = []

    @property
    def pending_tool_call(self) -> Message | None:
        """The first tool call that has no outcome yet."""
        return next((message for message in self.messages if message.is_pending_tool_call), None)


class ConversationStore:
    """The conversations of one user in one namespace."""

    def __init__(self, objects: ObjectStore, namespace: str, user: str) -> None:
        self._objects = objects
        self._folder = f"{namespace_short_id(namespace)}/conversations/{digest(user)[:32]}"

    async def read(self, conversation_id: str) -> Conversation | None:
        text = await self._objects.get(self._key(conversation_id))
        if not text:
            return None
        conversation = Conversation.model_validate_json(text)
        if conversation.version > FORMAT_VERSION:
            raise KubedagError(
                "The conversation was stored by a newer kubedag. Upgrade to read it."
            )
        return conversation

    async def save(self, conversation: Conversation) -> None:
        text = conversation.model_dump_json(by_alias=True)
        await self._objects.put(self._key(conversation.id), text.encode())

    async def delete(self, conversation_id: str) -> None:
        await self._objects.delete(self._key(conversation_id))

    async def list_summaries(self) -> list[ConversationSummary]:
        """Return every conversation without its messages, in no particular order."""
        keys = await self._objects.list_sizes(self._folder)
        return [summary for summary in await map_concurrently(self._read_summary, keys) if summary]

    async def request_stop(self, conversation_id: str) -> None:
        """Ask the current turn to stop. This is stored, because another replica may run it."""
        await self._objects.put(self._stop_key(conversation_id), b"")

    async def pop_stop_request(self, conversation_id: str) -> bool:
        """Return whether a stop was requested, and clear the request."""
        key = self._stop_key(conversation_id)
        if await self._objects.size(key) is None:
            return False
        await self._objects.delete(key)
        return True

    async def _read_summary(self, key: str) -> ConversationSummary | None:
        text = await self._objects.get(key)
        return ConversationSummary.model_validate_json(text) if text else None

    def _key(self, conversation_id: str) -> str:
        return f"{self._folder}/{conversation_id}"

    def _stop_key(self, conversation_id: str) -> str:
        return f"{self._folder}.stops/{conversation_id}"
