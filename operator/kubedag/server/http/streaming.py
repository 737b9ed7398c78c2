"""Responses that are streamed, rather than sent as one JSON document."""

import json
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from typing import Any

from fastapi import Response
from fastapi.responses import StreamingResponse

Event = dict[str, Any]

_JSON_LINES = "application/x-ndjson"


def _route_options(media_type: str) -> dict[str, Any]:
    return {"response_class": Response, "responses": {200: {"content": {media_type: {}}}}}


EVENT_STREAM = _route_options(_JSON_LINES)
"""The options of a route that answers with `stream_events`."""
DOWNLOAD = _route_options("application/octet-stream")
"""The options of a route that answers with a file."""


def stream_events(events: AsyncGenerator[Event]) -> StreamingResponse:
    """Send each event as one line of JSON, and ask a proxy not to buffer them."""

    async def lines() -> AsyncIterator[str]:
        async with aclosing(events):
            async for event in events:
                yield json.dumps(event) + "\n"

    return StreamingResponse(lines(), media_type=_JSON_LINES, headers={"X-Accel-Buffering": "no"})
