"""Routes for conversations with the agent, and for MCP.

A conversation belongs to one user, and lies in the namespace where it began.
"""

import asyncio
import secrets
from importlib import import_module

from fastapi import Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from kubedag.resources.base import ApiModel
from kubedag.server.agent.turn import ApprovalAnswer, Turn, UserInput, conversation_lock_name
from kubedag.server.http.errors import HttpError
from kubedag.server.http.pagination import Page, Pagination, PerPage, paginate
from kubedag.server.http.streaming import EVENT_STREAM, stream_events
from kubedag.server.routing.registry import (
    ALL_NAMESPACES_PREFIX,
    Access,
    Call,
    RequestBody,
    Routes,
    unaudited,
)
from kubedag.store.conversations import Conversation, ConversationStore, ConversationSummary
from kubedag.store.objects import map_concurrently
from kubedag.tenancy.permissions import Permission

route = Routes("agent")
all_namespaces_route = Routes("all namespaces", ALL_NAMESPACES_PREFIX)
mcp_route = Routes("mcp", "")

_AGENT_IS_OFF = "The agent is off. The chart's values agent.model and agent.keySecret turn it on."
_CONVERSATIONS_PATH = "/agent/conversations"
_CONVERSATION_PATH = f"{_CONVERSATIONS_PATH}/{{conversation}}"
_STOP_TIMEOUT_SECONDS = 10
"""How long a deletion waits for the conversation's turn to stop."""


class ConversationPage(ApiModel):
    """A page of conversations, without their messages."""

    conversations: list[ConversationSummary]
    pagination: Pagination
    unavailable: str = Field(description="Why no turn can be taken, if that is so.")


class NewMessage(RequestBody):
    """What the user says to the agent."""

    text: str = Field(min_length=1, max_length=50_000)


class Approval(RequestBody):
    """The user's answer to a tool call that waits for approval."""

    call_id: str
    approved: bool


@all_namespaces_route("GET", _CONVERSATIONS_PATH, Access.ANY_USER)
@route("GET", _CONVERSATIONS_PATH, Permission.READ_DAGS)
async def list_conversations(
    call: Call, page: Page = 1, per_page: PerPage = 50
) -> ConversationPage:
    """List the caller's own conversations, newest first."""
    stores = [
        ConversationStore(call.backend.objects, namespace, call.user.username)
        for namespace in await call.list_namespaces_with(Permission.READ_DAGS)
    ]
    conversations = []
    for summaries in await map_concurrently(ConversationStore.list_summaries, stores):
        conversations += summaries
    conversations.sort(key=lambda conversation: conversation.updated_at, reverse=True)
    page_conversations, pagination = paginate(conversations, page, per_page)
    return ConversationPage(
        conversations=page_conversations,
        pagination=pagination,
        unavailable="" if call.backend.settings.agent.model else _AGENT_IS_OFF,
    )


@route("POST", _CONVERSATIONS_PATH, Permission.READ_DAGS, status_code=201)
async def create_conversation(call: Call) -> Conversation:
    _require_model(call)
    now = call.backend.clock.now()
    conversation = Conversation(
        id=secrets.token_hex(12),
        namespace=call.namespace,
        user=call.user.username,
        title="",
        created_at=now,
        updated_at=now,
    )
    await _open_store(call).save(conversation)
    call.audit_fields["object"] = conversation.id
    return conversation


@route("GET", _CONVERSATION_PATH, Permission.READ_DAGS)
async def get_conversation(call: Call) -> Conversation:
    conversation = await _open_store(call).read(call.path_param("conversation"))
    if not conversation:
        raise HttpError(404, f'You have no such conversation in "{call.namespace}".')
    return conversation


@route("DELETE", _CONVERSATION_PATH, Permission.READ_DAGS, status_code=204)
async def delete_conversation(call: Call) -> None:
    """Stop the conversation's turn, if one is running, and delete the conversation."""
    conversation = await get_conversation(call)
    store = _open_store(call)
    await store.request_stop(conversation.id)
    lock_name = conversation_lock_name(conversation.id)
    async with call.backend.locks.hold(lock_name, _STOP_TIMEOUT_SECONDS):
        await store.delete(conversation.id)
        await store.pop_stop_request(conversation.id)


@route("POST", f"{_CONVERSATION_PATH}/messages", Permission.READ_DAGS, **EVENT_STREAM)
@unaudited
async def send_message(call: Call, body: NewMessage) -> StreamingResponse:
    """Start a turn, and answer with one JSON event a line. See docs/agent.md."""
    return await _stream_turn(call, body.text)


@route("POST", f"{_CONVERSATION_PATH}/approval", Permission.READ_DAGS, **EVENT_STREAM)
@unaudited
async def answer_approval(call: Call, body: Approval) -> StreamingResponse:
    """Approve or decline a tool call. The turn then goes on, as after a message."""
    return await _stream_turn(call, ApprovalAnswer(body.call_id, body.approved))


@route("POST", f"{_CONVERSATION_PATH}/cancel", Permission.READ_DAGS, status_code=204)
@unaudited
async def cancel_turn(call: Call) -> None:
    """Stop the turn that is running. Closing its stream does the same."""
    conversation = await get_conversation(call)
    await _open_store(call).request_stop(conversation.id)


@mcp_route("POST", "/mcp", Access.ANY_USER, include_in_schema=False)
async def serve_mcp(call: Call, namespace: str = "") -> Response:
    """Answer one MCP request. With `namespace`, its tools reach no other."""
    # The mcp package takes memory and seconds to import, so it is loaded on first use.
    module = await asyncio.to_thread(import_module, "kubedag.server.agent.mcp")
    response: Response = module.McpResponse(call, namespace)
    return response


async def _stream_turn(call: Call, user_input: UserInput) -> StreamingResponse:
    await get_conversation(call)
    _require_model(call)
    return stream_events(Turn(call, user_input).events())


def _open_store(call: Call) -> ConversationStore:
    return ConversationStore(call.backend.objects, call.namespace, call.user.username)


def _require_model(call: Call) -> None:
    if not call.backend.settings.agent.model:
        raise HttpError(409, _AGENT_IS_OFF, "agent_disabled")
