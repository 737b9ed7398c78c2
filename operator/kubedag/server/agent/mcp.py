"""Offers the agent's tools over MCP, to the user's own assistant, which asks for approvals."""

import inspect
from typing import Any

from fastapi import Response
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from starlette.types import Receive, Scope, Send

from kubedag.server.agent import tools
from kubedag.server.agent.tool_calls import Consent, handle_tool_call, unknown_tool_error
from kubedag.server.audit.auditor import audit_result
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import MAX_BODY_BYTES, Call
from kubedag.store.conversations import Message
from kubedag.tenancy.permissions import Permission
from kubedag_runner import __version__
from kubedag_runner.names import DEFAULT_NAMESPACE

_MCP_TOOLS = {name: tool for name, tool in tools.TOOLS.items() if tool is not tools.Bash}
_MAX_LISTED_NAMESPACES = 100
_MAX_NAMESPACE_CHARS = 63


class McpResponse(Response):
    """Hands one request to an MCP server of its own.

    No session is kept, so each request is checked anew, and any replica can take it.
    """

    def __init__(self, call: Call, only_namespace: str) -> None:
        super().__init__()
        self._call = call
        self._only_namespace = only_namespace
        self._default_namespace = only_namespace or DEFAULT_NAMESPACE

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        server = Server(
            "kubedag",
            version=__version__,
            instructions="Workflows in Dagu's YAML format, which run on Kubernetes.",
            on_list_tools=self._list_tools,
            on_call_tool=self._call_tool,
        )
        manager = StreamableHTTPSessionManager(
            server, json_response=True, stateless=True, max_request_body_size=MAX_BODY_BYTES
        )
        async with manager.run():
            await manager.handle_request(scope, receive, send)

    async def _list_tools(self, _context: Any, _params: Any) -> types.ListToolsResult:
        if self._only_namespace:
            namespaces = [self._only_namespace]
        else:
            namespaces = await self._call.list_namespaces_with(Permission.READ_DAGS)
        namespace_schema = {
            "type": "string",
            "description": f"One of: {', '.join(namespaces[:_MAX_LISTED_NAMESPACES])}.",
            "default": self._default_namespace,
        }
        return types.ListToolsResult(
            tools=[_describe(name, tool, namespace_schema) for name, tool in _MCP_TOOLS.items()]
        )

    async def _call_tool(
        self, _context: Any, params: types.CallToolRequestParams
    ) -> types.CallToolResult:
        arguments = dict(params.arguments or {})
        namespace = str(arguments.pop("namespace", self._default_namespace))
        try:
            result = await self._run_tool(params.name, namespace, arguments)
        except HttpError as error:
            await self._call.audit(
                audit_result(error),
                via="mcp",
                action=tools.audit_action(params.name),
                namespace=self._only_namespace or namespace[:_MAX_NAMESPACE_CHARS],
            )
            result = Message(role="tool", outcome="refused", text=error.detail)
        return types.CallToolResult(
            content=[types.TextContent(text=result.text)], is_error=result.outcome != "done"
        )

    async def _run_tool(self, name: str, namespace: str, arguments: dict[str, Any]) -> Message:
        if name not in _MCP_TOOLS:
            raise unknown_tool_error(name)
        if self._only_namespace and namespace != self._only_namespace:
            raise HttpError(
                403, f'This connection is for the namespace "{self._only_namespace}" alone.'
            )
        call = self._call.with_path_params(ns=namespace)
        request = Message(role="tool", tool=name, arguments=arguments)
        return await handle_tool_call(call, request, Consent.APPROVED, via="mcp")


def _describe(name: str, tool: type[tools.Tool], namespace_schema: dict[str, str]) -> types.Tool:
    schema = tool.model_json_schema()
    schema["properties"]["namespace"] = namespace_schema
    is_read_only = tool is tools.Read
    hints = types.ToolAnnotations(read_only_hint=is_read_only, destructive_hint=not is_read_only)
    return types.Tool(
        name=name, description=inspect.getdoc(tool), input_schema=schema, annotations=hints
    )
