"""Registers routes so that they deny by default, and audits those that change something.

A route declares the permission that it needs, or cannot be registered. The check comes before the
body is read and before any name is looked up, so a closed namespace gives nothing away.
"""

from collections.abc import Callable, Coroutine
from dataclasses import replace
from enum import Enum
from typing import Annotated, Any, NamedTuple, TypeVar

from fastapi import Depends, FastAPI, Request, Response
from fastapi.routing import APIRoute
from pydantic import ConfigDict
from starlette.requests import ClientDisconnect

from kubedag.logs import set_log_context
from kubedag.resources import session
from kubedag.resources.base import ApiModel
from kubedag.resources.csrf import CSRF_HEADER
from kubedag.server.audit.auditor import audit_result
from kubedag.server.auth.cookies import credential_headers
from kubedag.server.http.errors import CODES, Error, HttpError
from kubedag.server.http.path_params import check_path_params, describe_path_params
from kubedag.server.routing.call import ApiCall
from kubedag.tenancy.permissions import Permission
from kubedag_runner.names import DEFAULT_NAMESPACE
from kubedag_runner.values.text import format_size

Endpoint = Callable[..., Any]
E = TypeVar("E", bound=Endpoint)

API_PREFIX = "/api/v1"
NAMESPACE_PREFIX = f"{API_PREFIX}/namespaces/{{ns}}"
ALL_NAMESPACES_PREFIX = f"{API_PREFIX}/all-namespaces"
MAX_BODY_BYTES = 2 * 1024 * 1024

_PERMISSION_EXTENSION = "x-kubedag-permission"
"""The field of an OpenAPI operation that names its Permission or Access."""
_ERROR_RESPONSES = {
    status: {"model": Error, "description": code} for status, code in CODES.items() if status != 405
}
_unaudited_endpoints: set[Endpoint] = set()


class Access(Enum):
    """Who may call a route that no permission in a namespace fits."""

    ANYONE = "It tells nothing of any namespace."
    ANY_USER = "It answers with what this user may see."
    OWN_TOKEN = "It checks a token of its own kind."


class RequestBody(ApiModel):
    """A request's body. A misspelt field is refused, not ignored."""

    model_config = ConfigDict(extra="forbid", defer_build=False)


async def _get_call(request: Request) -> ApiCall:
    call: ApiCall = request.state.call
    return call


Call = Annotated[ApiCall, Depends(_get_call)]
"""The type of a route's parameter that receives the checked call."""


def unaudited(endpoint: E) -> E:
    """Mark a route that changes nothing that the audit log is about. A 403 is still recorded."""
    _unaudited_endpoints.add(endpoint)
    return endpoint


async def read_limited_body(request: Request, max_bytes: int) -> bytes:
    """Read a request's body, and refuse it with 413 as soon as it passes the limit."""
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > max_bytes:
                limit = format_size(max_bytes)
                raise HttpError(413, f"The request is larger than the limit of {limit}.")
    except ClientDisconnect:
        raise HttpError(400, "The request broke off.") from None
    return bytes(body)


class GuardedRoute(APIRoute):
    """The class of every route. It authenticates, authorizes, calls the endpoint, and audits."""

    def __init__(self, path: str, endpoint: Endpoint, **options: Any) -> None:
        declared_name = (options.get("openapi_extra") or {}).get(_PERMISSION_EXTENSION, "")
        needs = (Permission.__members__ | Access.__members__).get(declared_name)
        if not needs:
            raise TypeError(f"The route {path} declares no permission.")
        self._needs: Permission | Access = needs
        super().__init__(path, endpoint, **options)

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        call_endpoint = super().get_route_handler()

        async def handle(request: Request) -> Response:
            call = self._create_anonymous_call(request)
            set_log_context(namespace=call.path_param("ns"), run=call.path_param("dagRunId"))
            error: Exception | None = None
            try:
                call = await self._authenticate(call)
                await self._admit(call)
                response = await call_endpoint(request)
            except Exception as raised:
                error = raised
                raise
            finally:
                if self._is_audited(error):
                    await self._audit(call, error)
            response.headers["X-Content-Type-Options"] = "nosniff"
            response.headers.setdefault("Cache-Control", "no-store")
            return response

        return handle

    def _create_anonymous_call(self, request: Request) -> ApiCall:
        implied_namespace = "" if self._needs is Access.ANY_USER else DEFAULT_NAMESPACE
        return ApiCall(
            backend=request.app.state.backend,
            request=request,
            user=session.User(username=""),
            namespace=request.path_params.get("ns", implied_namespace),
            path_params=request.path_params,
        )

    async def _authenticate(self, call: ApiCall) -> ApiCall:
        if self._needs in (Access.ANYONE, Access.OWN_TOKEN):
            return call
        user = await call.backend.authenticator.authenticate(credential_headers(call.request))
        return replace(call, user=user)

    async def _admit(self, call: ApiCall) -> None:
        """Check the path and the permission, and only then read the body."""
        check_path_params(call.path_params)
        if isinstance(self._needs, Permission):
            await call.require(self._needs)
        call.request.state.call = call
        if self.body_field:
            # This is where Starlette keeps a body that has been read.
            call.request._body = await read_limited_body(call.request, MAX_BODY_BYTES)

    def _is_audited(self, error: Exception | None) -> bool:
        is_public_write = self.include_in_schema and self.methods != {"GET"}
        is_forbidden = isinstance(error, HttpError) and error.status_code == 403
        return is_public_write and (is_forbidden or self.endpoint not in _unaudited_endpoints)

    async def _audit(self, call: ApiCall, error: Exception | None) -> None:
        names = [value for param, value in call.path_params.items() if param != "ns"]
        fields = {
            "via": self._client_type(call.request),
            "action": self.name,
            "object": "/".join(names),
        }
        await call.audit(audit_result(error), **fields | call.audit_fields)

    def _client_type(self, request: Request) -> str:
        """Return the audit record's `via`. Unlike the user, it is taken on the client's word."""
        if self._needs is Access.OWN_TOKEN:
            return "webhook"
        if CSRF_HEADER in request.headers:
            return "ui"
        if session.HEADER in request.headers:
            return "cli"
        return "api"


class _Declaration(NamedTuple):
    method: str
    path: str
    needs: Permission | Access
    endpoint: Endpoint
    options: dict[str, Any]


class Routes:
    """A decorator that collects one topic's routes.

    Without a prefix, each route is served under /api/v1/namespaces/{ns}, and once more directly
    under /api/v1 for the namespace `default`.
    """

    def __init__(self, tag: str, prefix: str | None = None) -> None:
        self._tag = tag
        self._prefix = prefix
        self._declarations: list[_Declaration] = []

    def __call__(
        self, method: str, path: str, needs: Permission | Access, **options: Any
    ) -> Callable[[E], E]:
        """Declare a route. `options` are those of FastAPI's `add_api_route`."""

        def declare(endpoint: E) -> E:
            self._declarations.append(_Declaration(method, path, needs, endpoint, options))
            return endpoint

        return declare

    def add_to(self, app: FastAPI) -> None:
        if self._prefix is None:
            self._add_under(app, NAMESPACE_PREFIX, self._tag)
            self._add_under(app, API_PREFIX, "in the default namespace")
        else:
            self._add_under(app, self._prefix, self._tag)

    def _add_under(self, app: FastAPI, prefix: str, tag: str) -> None:
        for declaration in self._declarations:
            path = prefix + declaration.path
            options = dict(declaration.options)
            openapi_extra = {
                _PERMISSION_EXTENSION: declaration.needs.name,
                "security": [] if declaration.needs is Access.ANYONE else [{"bearer": []}],
                "parameters": describe_path_params(path),
            }
            options["openapi_extra"] = openapi_extra | options.get("openapi_extra", {})
            options["responses"] = _ERROR_RESPONSES | options.get("responses", {})
            app.router.add_api_route(
                path, declaration.endpoint, methods=[declaration.method], tags=[tag], **options
            )
