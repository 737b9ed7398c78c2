"""Conversations with the agent. Each is one document, and a stored format."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from kubedag.resources.audit import Outcome
from kubedag.resources.base import ApiModel
from kubedag.store.objects import ObjectStore, each
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import digest, short_id

FORMAT_VERSION = 1


class Message(ApiModel):
    role: Literal["user", "assistant", "tool", "error"]
    text: str = Field("", description="For a tool, what it answered.")
    tool: str = ""
    call_id: str = ""
    arguments: dict[str, Any] = {}
    preview: str = Field("", description="The diff or the command that the user is asked about.")
    basis: str = Field("", description="The version of the DAG that the diff is from.")
    outcome: Outcome | None = Field(None, description="A tool that has none waits for approval.")


class Heading(ApiModel):
    version: int = FORMAT_VERSION
    id: str
    namespace: str
    user: str
    title: str
    created_at: datetime
    updated_at: datetime


class Conversation(Heading):
    messages: list[Message] = []

    @property
    def waiting(self) -> Message | None:
        """The first tool call that is not settled."""
        return next((m for m in self.messages if m.role == "tool" and not m.outcome), None)


class Conversations:
    """One user's, in one namespace."""

    def __init__(self, objects: ObjectStore, namespace: str, user: str) -> None:
        self._objects = objects
        self._folder = f"{short_id(namespace)}/conversations/{digest(user)[:32]}"

    async def read(self, name: str) -> Conversation | None:
        text = await self._objects.get(f"{self._folder}/{name}")
        found = Conversation.model_validate_json(text) if text else None
        if found and found.version > FORMAT_VERSION:
            raise KubedagError(
                "The conversation was stored by a newer kubedag. Upgrade to read it."
            )
        return found

    async def save(self, conversation: Conversation) -> None:
        await self._objects.put(
            f"{self._folder}/{conversation.id}",
            conversation.model_dump_json(by_alias=True).encode(),
        )

    async def delete(self, name: str) -> None:
        await self._objects.delete(f"{self._folder}/{name}")

    async def ask_to_stop(self, name: str) -> None:
        """Another replica of the server may have the turn."""
        await self._objects.put(f"{self._folder}.stops/{name}", b"")

    async def take_stop(self, name: str) -> bool:
        if is_asked := await self._objects.size(key := f"{self._folder}.stops/{name}") is not None:
            await self._objects.delete(key)
        return is_asked

    async def headings(self) -> list[Heading]:
        async def heading(key: str) -> Heading | None:
            text = await self._objects.get(key)
            return Heading.model_validate_json(text) if text else None

        return list(filter(None, await each(heading, await self._objects.sizes(self._folder))))
