"""Routes that deny by default.

A route declares the permission that it needs, or cannot be registered. The check comes before the
body is read and before any name is looked up, so a closed namespace gives nothing away.
"""

import re
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from itertools import compress
from typing import Annotated, Any, TypeVar

from fastapi import Depends, FastAPI, Request, Response
from fastapi.routing import APIRoute
from pydantic import ConfigDict

from kubedag import logs
from kubedag.cluster import kinds
from kubedag.resources.audit import AuditRecord
from kubedag.resources.base import ApiModel
from kubedag.resources.pages import PAGE_HEADER
from kubedag.resources.session import HEADER, User
from kubedag.server.audit.auditor import audit_result
from kubedag.server.auth.cookies import credentials_in
from kubedag.server.backend import Backend
from kubedag.server.http.errors import CODES, Error, HttpError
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


_UNAUDITED: set[Callable[..., Any]] = set()


def unaudited(endpoint: F) -> F:
    """For a route that changes nothing that the audit log is about. A refusal is still noted."""
    _UNAUDITED.add(endpoint)
    return endpoint


class Access(Enum):
    """For the routes that no permission in a namespace fits."""

    ANYONE = "It tells nothing of any namespace."
    ANY_USER = "It answers with what this user may see."
    OWN_TOKEN = "It checks a token of its own kind."


class Input(ApiModel):
    """A request's body. A misspelt field is refused, not ignored."""

    model_config = ConfigDict(extra="forbid", defer_build=False)


@dataclass(frozen=True, slots=True)
class _Call:
    backend: Backend
    request: Request
    user: User
    namespace: str
    """Empty on a route that is for no namespace."""
    names: Mapping[str, str]
    """From the path."""
    subject: dict[str, str]
    """For the audit log, where the path does not say what was changed."""

    def at(self, **names: str) -> "_Call":
        """The same caller, for a route that the server calls itself."""
        check_names(names)
        return replace(self, names=names, namespace=names.get("ns", self.namespace))

    def path(self, name: str) -> str:
        return self.names.get(name, "")

    async def allows(self, permission: Permission, namespace: str | None = None) -> bool:
        place = self.namespace if namespace is None else namespace
        return await self.backend.authorizer.allows(self.user, permission, place)

    async def namespaces_with(self, permission: Permission) -> list[str]:
        """The route's own, which has been checked, or else all in which the caller has it."""
        if self.namespace:
            return [self.namespace]
        names = sorted(found.name for found in self.backend.namespaces.list_in(""))
        if await self.allows(permission, ""):
            return names
        return list(compress(names, await each(lambda name: self.allows(permission, name), names)))

    async def require(self, permission: Permission) -> None:
        backend = self.backend
        await backend.authorizer.require(self.user, permission, self.namespace)
        if not backend.namespaces.get("", self.namespace):
            if not (found := await backend.cluster.get(kinds.NAMESPACES, "", self.namespace)):
                raise HttpError(404, how_to_enable(self.namespace))
            backend.namespaces.update(found)

    async def audit(self, error: BaseException | None, **facts: str) -> None:
        """What names a namespace that does not exist goes into the log of `default`."""
        outcome, code = audit_result(error)
        record = {"namespace": self.namespace, "outcome": outcome, "code": code} | facts
        if not self.backend.namespaces.get("", record["namespace"]):
            record["object"] = f"{record['namespace']}/{record.get('object', '')}".strip("/")
            record["namespace"] = DEFAULT_NAMESPACE
        await self.backend.auditor.record(
            AuditRecord.model_validate({"user": self.user.username} | record)
        )


def check_names(names: Mapping[str, str]) -> None:
    for name, value in names.items():
        if not re.fullmatch(_IN_PATH[name][0], value):
            raise HttpError(400, f'"{value[:100]}" cannot be the name of {_IN_PATH[name][1]}.')


async def _call_of(request: Request) -> _Call:
    call: _Call = request.state.call
    return call


Call = Annotated[_Call, Depends(_call_of)]


async def body_within(request: Request, limit: int) -> bytes:
    too_large = HttpError(413, f"The request is larger than the limit of {as_size(limit)}.")
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise too_large
    return bytes(body)


def _is_forbidden(error: Exception | None) -> bool:
    return isinstance(error, HttpError) and error.status_code == 403


class GuardedRoute(APIRoute):
    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        declared = (options.get("openapi_extra") or {}).get(_DECLARED)
        if not (needs := (Permission.__members__ | Access.__members__).get(declared or "")):
            raise TypeError(f"The route {path} declares no permission.")
        self._needs: Permission | Access = needs
        super().__init__(path, endpoint, **options)
        self._may_change = self.include_in_schema and self.methods != {"GET"}

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            names, error = request.path_params, None
            namespace = names.get("ns", "" if self._needs is Access.ANY_USER else DEFAULT_NAMESPACE)
            call = _Call(
                request.app.state.backend, request, User(username=""), namespace, names, {}
            )
            logs.set_log_context(namespace=names.get("ns", ""), run=names.get("dagRunId", ""))
            try:
                if self._needs not in (Access.ANYONE, Access.OWN_TOKEN):
                    call = replace(
                        call,
                        user=await call.backend.authenticator.authenticate(credentials_in(request)),
                    )
                await self._admit(call)
                response = await handle(request)
            except Exception as raised:
                error = raised
                raise
            finally:
                if self._may_change and (self.endpoint not in _UNAUDITED or _is_forbidden(error)):
                    named = "/".join(value for key, value in names.items() if key != "ns")
                    await call.audit(
                        error,
                        **{"via": self._way(request), "action": self.name, "object": named}
                        | call.subject,
                    )
            response.headers["X-Content-Type-Options"] = "nosniff"
            response.headers.setdefault("Cache-Control", "no-store")
            return response

        return guarded

    async def _admit(self, call: _Call) -> None:
        check_names(call.names)
        if isinstance(self._needs, Permission):
            await call.require(self._needs)
        call.request.state.call = call
        if self.body_field:
            # Where Starlette keeps a body that has been read.
            call.request._body = await body_within(call.request, MAX_BODY)

    def _way(self, request: Request) -> str:
        """As the client says. The user is never taken on trust."""
        if self._needs is Access.OWN_TOKEN:
            return "webhook"
        return (
            "ui"
            if PAGE_HEADER in request.headers
            else "cli"
            if HEADER in request.headers
            else "api"
        )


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
