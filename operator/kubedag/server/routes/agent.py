"""Conversations with the agent. Each is one user's, and lies in the namespace where it began."""

import asyncio
import json
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from datetime import UTC, datetime
from importlib import import_module

from fastapi import Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from kubedag.resources.base import ApiModel
from kubedag.server.agent.turn import Turn
from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import EVERYWHERE, Access, Call, Input, Routes, streams, unaudited
from kubedag.server.runs.views import Page, Pagination, PerPage, paged
from kubedag.store.conversations import Conversation, Conversations, Heading
from kubedag.store.objects import each
from kubedag.tenancy.permissions import Permission

route, everywhere = Routes("agent"), Routes("all namespaces", EVERYWHERE)
root = Routes("mcp", "")

OFF = "The agent is off. The chart's values agent.model and agent.keySecret turn it on."
_ALL = "/agent/conversations"
_ONE = f"{_ALL}/{{conversation}}"
_EVENTS = streams("application/x-ndjson")


class Headings(ApiModel):
    conversations: list[Heading]
    pagination: Pagination
    unavailable: str = Field(description="Why no turn can be taken, if that is so.")


class Saying(Input):
    text: str = Field(min_length=1, max_length=50_000)


class Approval(Input):
    call_id: str
    approved: bool


def _store(call: Call, namespace: str = "") -> Conversations:
    return Conversations(call.backend.objects, namespace or call.namespace, call.user.username)


def _require_model(call: Call) -> None:
    if not call.backend.settings.agent.model:
        raise HttpError(409, OFF, "agent_disabled")


@everywhere("GET", _ALL, Access.ANY_USER)
@route("GET", _ALL, Permission.READ_DAGS)
async def list_conversations(call: Call, page: Page = 1, per_page: PerPage = 50) -> Headings:
    """The caller's own, newest first."""
    lists = await each(
        lambda name: _store(call, name).headings(), await call.namespaces_with(Permission.READ_DAGS)
    )
    found = sorted(
        (one for each_list in lists for one in each_list),
        key=lambda one: one.updated_at,
        reverse=True,
    )
    shown, pagination = paged(found, page, per_page)
    return Headings(
        conversations=shown,
        pagination=pagination,
        unavailable="" if call.backend.settings.agent.model else OFF,
    )


@route("POST", _ALL, Permission.READ_DAGS, status_code=201)
async def create_conversation(call: Call) -> Conversation:
    _require_model(call)
    name, now = secrets.token_hex(12), datetime.now(UTC)
    conversation = Conversation(
        id=name,
        namespace=call.namespace,
        user=call.user.username,
        title="",
        created_at=now,
        updated_at=now,
    )
    await _store(call).save(conversation)
    call.subject["object"] = name
    return conversation


@route("GET", _ONE, Permission.READ_DAGS)
async def get_conversation(call: Call) -> Conversation:
    if not (found := await _store(call).read(call.path("conversation"))):
        raise HttpError(404, f'You have no such conversation in "{call.namespace}".')
    return found


@route("DELETE", _ONE, Permission.READ_DAGS, status_code=204)
async def delete_conversation(call: Call) -> None:
    await _store(call).ask_to_stop(name := (await get_conversation(call)).id)
    async with call.backend.locks.hold(f"conversation/{name}", timeout_seconds=10):
        await _store(call).delete(name)
        await _store(call).take_stop(name)


@route("POST", f"{_ONE}/messages", Permission.READ_DAGS, **_EVENTS)
@unaudited
async def send_message(call: Call, body: Saying) -> StreamingResponse:
    """Answers with one JSON event a line. See docs/agent.md."""
    return await _streamed(call, turn := Turn(call), lambda: turn.say(body.text))


@route("POST", f"{_ONE}/approval", Permission.READ_DAGS, **_EVENTS)
@unaudited
async def answer_approval(call: Call, body: Approval) -> StreamingResponse:
    """The turn then goes on, as after a message."""
    return await _streamed(
        call, turn := Turn(call), lambda: turn.answer(body.call_id, body.approved)
    )


@route("POST", f"{_ONE}/cancel", Permission.READ_DAGS, status_code=204)
@unaudited
async def cancel_turn(call: Call) -> None:
    """Closing the stream does the same."""
    await _store(call).ask_to_stop((await get_conversation(call)).id)


async def _streamed(
    call: Call, turn: Turn, opening: Callable[[], Awaitable[None]]
) -> StreamingResponse:
    await get_conversation(call)
    _require_model(call)

    async def lines() -> AsyncIterator[str]:
        async with aclosing(turn.events(opening)) as events:
            async for event in events:
                yield json.dumps(event) + "\n"

    return StreamingResponse(
        lines(), media_type="application/x-ndjson", headers={"X-Accel-Buffering": "no"}
    )


@root("POST", "/mcp", Access.ANY_USER, include_in_schema=False)
async def serve_mcp(call: Call, namespace: str = "") -> Response:
    """The package is loaded on first use, because it takes memory and seconds."""
    module = await asyncio.to_thread(import_module, "kubedag.server.agent.mcp")
    exchange: Response = module.Exchange(call, namespace)
    return exchange
