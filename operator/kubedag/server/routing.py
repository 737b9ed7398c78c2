"""Routes that deny by default.

A route declares the permission that it needs, or cannot be registered. The check comes before the
body is read and before any name is looked up, so a closed namespace gives nothing away.
"""

import re
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from enum import Enum
from itertools import compress
from typing import Annotated, Any, TypeVar

from fastapi import Depends, FastAPI, Request, Response
from fastapi.routing import APIRoute
from pydantic import ConfigDict

from kubedag.cluster import kinds
from kubedag.resources.base import Shape
from kubedag.resources.session import User
from kubedag.server.backend import Backend
from kubedag.server.browsers import credentials_in
from kubedag.server.errors import CODES, Error, Refusal
from kubedag.store.objects import each
from kubedag.tenancy.config import how_to_enable
from kubedag.tenancy.permissions import Permission
from kubedag_runner.names import DEFAULT_NAMESPACE
from kubedag_runner.values.text import as_size

F = TypeVar("F", bound=Callable[..., Any])

API = "/api/v1"
EVERYWHERE = f"{API}/all-namespaces"
MAX_BODY = 2 * 1024 * 1024
NAME = r"^[a-z0-9]([-a-z0-9.]{0,61}[a-z0-9])?$"

_DECLARED = "x-kubedag-permission"
_IN_PATH = {
    "ns": (r"^[a-z0-9][-a-z0-9]{0,61}[a-z0-9]$", "a namespace"),
    "name": (NAME, "a DAG"),
    "dagRunId": (r"^[A-Za-z0-9][-A-Za-z0-9._]{0,79}$", "a run"),
    "subDAGRunId": (r"^[a-z0-9][-a-z0-9.]{0,79}$", "a sub-DAG run"),
    "workload": (r"^[a-z0-9][-a-z0-9]{0,39}$", "a container or a Job"),
    "digest": (r"^[0-9a-f]{64}$", "a bundle"),
    "conversation": (r"^[0-9a-f]{24}$", "a conversation"),
    "page": (r"^[\s\S]{0,500}$", "a page"),
    "stepName": (r"^[\s\S]{1,2000}$", "a step"),
}


class Access(Enum):
    """For the routes that no permission in a namespace fits."""

    ANYONE = "It tells nothing of any namespace."
    ANY_USER = "It answers with what this user may see."
    OWN_TOKEN = "It checks a token of its own kind."


class Input(Shape):
    """A request's body. A misspelt field is refused, not ignored."""

    model_config = ConfigDict(extra="forbid", defer_build=False)


@dataclass(frozen=True, slots=True)
class _Call:
    backend: Backend
    request: Request
    user: User
    namespace: str
    """Empty on a route that is for no namespace."""

    def path(self, name: str) -> str:
        return str(self.request.path_params.get(name, ""))

    async def allows(self, permission: Permission, namespace: str | None = None) -> bool:
        place = self.namespace if namespace is None else namespace
        return await self.backend.gate.allows(self.user, permission, place)

    async def namespaces_with(self, permission: Permission) -> list[str]:
        """The route's own, which has been checked, or else all in which the caller has it."""
        if self.namespace:
            return [self.namespace]
        names = sorted(found.name for found in self.backend.namespaces.within(""))
        if await self.allows(permission, ""):
            return names
        return list(compress(names, await each(lambda name: self.allows(permission, name), names)))

    async def require(self, permission: Permission) -> None:
        await self.backend.gate.require(self.user, permission, self.namespace)


async def _call_of(request: Request) -> _Call:
    call: _Call = request.state.call
    return call


Call = Annotated[_Call, Depends(_call_of)]


async def body_within(request: Request, limit: int) -> bytes:
    too_large = Refusal(413, f"The request is larger than the limit of {as_size(limit)}.")
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise too_large
    return bytes(body)


class GuardedRoute(APIRoute):
    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        declared = (options.get("openapi_extra") or {}).get(_DECLARED)
        if not (needs := (Permission.__members__ | Access.__members__).get(declared or "")):
            raise TypeError(f"The route {path} declares no permission.")
        self._needs: Permission | Access = needs
        super().__init__(path, endpoint, **options)

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            request.state.call = await self._admit(request)
            if self.body_field:
                # Where Starlette keeps a body that has been read.
                request._body = await body_within(request, MAX_BODY)
            response = await handle(request)
            response.headers["X-Content-Type-Options"] = "nosniff"
            response.headers.setdefault("Cache-Control", "no-store")
            return response

        return guarded

    async def _admit(self, request: Request) -> _Call:
        backend: Backend = request.app.state.backend
        needs, user = self._needs, User(username="")
        if needs not in (Access.ANYONE, Access.OWN_TOKEN):
            user = await backend.gate.identify(credentials_in(request))
        for name, value in request.path_params.items():
            if not re.fullmatch(_IN_PATH[name][0], value):
                raise Refusal(400, f'"{value[:100]}" cannot be the name of {_IN_PATH[name][1]}.')
        namespace = request.path_params.get(
            "ns", "" if needs is Access.ANY_USER else DEFAULT_NAMESPACE
        )
        if isinstance(needs, Permission):
            await backend.gate.require(user, needs, namespace)
            if not backend.namespaces.get("", namespace):
                if not (found := await backend.cluster.get(kinds.NAMESPACES, "", namespace)):
                    raise Refusal(404, how_to_enable(namespace))
                backend.namespaces.put(found)
        return _Call(backend, request, user, namespace)


class Routes:
    """One topic's routes. Each stands under a namespace, and once more for `default`."""

    def __init__(self, tag: str, *prefixes: str) -> None:
        self._tag = tag
        self._prefixes = prefixes or (f"{API}/namespaces/{{ns}}", API)
        self._declared: list[tuple[str, str, Permission | Access, Any, dict[str, Any]]] = []

    def __call__(
        self, method: str, path: str, needs: Permission | Access, **options: Any
    ) -> Callable[[F], F]:
        def declare(endpoint: F) -> F:
            self._declared.append((method, path, needs, endpoint, options))
            return endpoint

        return declare

    def add_to(self, app: FastAPI) -> None:
        errors = {
            code: {"model": Error, "description": name}
            for code, name in CODES.items()
            if code != 405
        }
        for prefix in self._prefixes:
            for method, path, needs, endpoint, options in self._declared:
                in_default = prefix == API and len(self._prefixes) > 1
                extra = {
                    _DECLARED: needs.name,
                    "security": [] if needs is Access.ANYONE else [{"bearer": []}],
                    "parameters": list(map(_parameter, re.findall(r"\{(\w+)", prefix + path))),
                }
                app.router.add_api_route(
                    prefix + path,
                    endpoint,
                    methods=[method],
                    tags=["in the default namespace" if in_default else self._tag],
                    openapi_extra=extra | options.get("openapi_extra", {}),
                    responses=errors | options.get("responses", {}),
                    **{k: v for k, v in options.items() if k not in ("responses", "openapi_extra")},
                )


def _parameter(name: str) -> dict[str, Any]:
    pattern, what = _IN_PATH[name]
    schema = {"type": "string", "pattern": pattern}
    return {
        "name": name,
        "in": "path",
        "required": True,
        "schema": schema,
        "description": f"The name of {what}.",
    }


def streams(media_type: str) -> dict[str, Any]:
    """The options of a route that answers with something other than one JSON document."""
    return {"response_class": Response, "responses": {200: {"content": {media_type: {}}}}}
