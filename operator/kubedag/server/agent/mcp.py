"""The agent's tools for the user's own assistant, which asks for approvals itself."""

import inspect
from typing import Any

from fastapi import Response
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from starlette.types import Receive, Scope, Send

from kubedag.server.agent import tools
from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import MAX_BODY, Call
from kubedag.store.conversations import Message
from kubedag.tenancy.permissions import Permission
from kubedag_runner import __version__
from kubedag_runner.names import DEFAULT_NAMESPACE

_OFFERED = {name: tool for name, tool in tools.TOOLS.items() if tool is not tools.Bash}


class Exchange(Response):
    """One request. No session is kept, so each is checked anew and any replica can take it."""

    def __init__(self, call: Call, only: str) -> None:
        super().__init__()
        self._call, self._only = call, only

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        server = Server(
            "kubedag",
            version=__version__,
            instructions="Workflows in Dagu's YAML format, which run on Kubernetes.",
            on_list_tools=self._list,
            on_call_tool=self._use,
        )
        manager = StreamableHTTPSessionManager(
            server, json_response=True, stateless=True, max_request_body_size=MAX_BODY
        )
        async with manager.run():
            await manager.handle_request(scope, receive, send)

    async def _list(self, _context: Any, _params: Any) -> types.ListToolsResult:
        names = (
            [self._only] if self._only else await self._call.namespaces_with(Permission.READ_DAGS)
        )
        place = {"type": "string", "description": f"One of: {', '.join(names[:100])}."}
        listed = []
        for name, tool in _OFFERED.items():
            schema = tool.model_json_schema()
            schema["properties"]["namespace"] = place | {"default": self._only or DEFAULT_NAMESPACE}
            hints = types.ToolAnnotations(
                read_only_hint=tool is tools.Read, destructive_hint=tool is not tools.Read
            )
            listed.append(
                types.Tool(
                    name=name,
                    description=inspect.getdoc(tool),
                    input_schema=schema,
                    annotations=hints,
                )
            )
        return types.ListToolsResult(tools=listed)

    async def _use(
        self, _context: Any, params: types.CallToolRequestParams
    ) -> types.CallToolResult:
        arguments = dict(params.arguments or {})
        namespace = str(arguments.pop("namespace", self._only or DEFAULT_NAMESPACE))
        try:
            if params.name not in _OFFERED:
                raise HttpError(400, f'There is no tool "{params.name[:50]}".')
            if self._only not in ("", namespace):
                raise HttpError(403, f'This connection is for the namespace "{self._only}" alone.')
            request = Message(role="tool", tool=params.name, arguments=arguments)
            result = await tools.use(
                self._call.at(ns=namespace), request, is_approved=True, via="mcp"
            )
        except HttpError as refusal:
            action = params.name if params.name in tools.TOOLS else "unknown_tool"
            await self._call.audit(
                refusal, via="mcp", action=action, namespace=self._only or namespace[:63]
            )
            result = Message(role="tool", outcome="refused", text=refusal.detail)
        return types.CallToolResult(
            content=[types.TextContent(text=result.text)], is_error=result.outcome != "done"
        )
