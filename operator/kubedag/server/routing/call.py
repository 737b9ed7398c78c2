"""One call to the API, as its route sees it: who calls, in which namespace, and about what."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Self

from fastapi import Request

from kubedag.cluster import kinds
from kubedag.resources.audit import AuditRecord
from kubedag.resources.session import User
from kubedag.server.audit.auditor import AuditResult
from kubedag.server.backend import Backend
from kubedag.server.http.errors import HttpError
from kubedag.server.http.path_params import check_path_params
from kubedag.store.objects import map_concurrently
from kubedag.tenancy.config import how_to_enable
from kubedag.tenancy.permissions import Permission
from kubedag_runner.names import DEFAULT_NAMESPACE


@dataclass(frozen=True, slots=True)
class ApiCall:
    """A request with its caller. A route asks it about further permissions."""

    backend: Backend
    request: Request
    user: User
    """Has an empty name on a route that needs no Kubernetes token."""
    namespace: str
    """Empty on a route that is for no single namespace."""
    path_params: Mapping[str, str]
    audit_fields: dict[str, str] = field(default_factory=dict)
    """A route sets fields of its audit record here, where the path does not say what changed."""

    def path_param(self, name: str) -> str:
        """Return a parameter of the path, or "" if this route's path lacks it."""
        return self.path_params.get(name, "")

    def with_path_params(self, **values: str) -> Self:
        """Return the same caller's call to another route, which the server then makes itself."""
        check_path_params(values)
        return replace(self, path_params=values, namespace=values.get("ns", self.namespace))

    async def allows(self, permission: Permission) -> bool:
        """Whether the caller has a permission in this call's namespace."""
        return await self.backend.authorizer.allows(self.user, permission, self.namespace)

    async def list_permissions(self) -> list[Permission]:
        """Return all the permissions that the caller has in this call's namespace."""
        return list(compress(Permission, await map_concurrently(self.allows, Permission)))

    async def require(self, permission: Permission) -> None:
        """Refuse with 403 without the permission, and then with 404 without the Namespace."""
        backend = self.backend
        await backend.authorizer.require(self.user, permission, self.namespace)
        if backend.namespaces.get("", self.namespace):
            return
        # The cache may lag, so ask the API server before saying that it does not exist.
        manifest = await backend.cluster.get(kinds.NAMESPACES, "", self.namespace)
        if not manifest:
            raise HttpError(404, how_to_enable(self.namespace))
        backend.namespaces.update(manifest)

    async def list_namespaces_with(self, permission: Permission) -> list[str]:
        """Return the namespaces in which the caller has a permission.

        On a route for one namespace that is this one, whose permission was checked already.
        """
        if self.namespace:
            return [self.namespace]

        async def allows_in(namespace: str) -> bool:
            return await self.backend.authorizer.allows(self.user, permission, namespace)

        names = sorted(namespace.name for namespace in self.backend.namespaces.list_in(""))
        is_allowed_everywhere = await allows_in("")
        if is_allowed_everywhere:
            return names
        return list(compress(names, await map_concurrently(allows_in, names)))

    async def audit(self, result: AuditResult, **fields: str) -> None:
        """Write an audit record. `fields` are those of AuditRecord, and override the call's own."""
        defaults = {
            "user": self.user.username,
            "namespace": self.namespace,
            "outcome": result.outcome,
            "code": result.code,
        }
        record = AuditRecord.model_validate({"time": self.backend.clock.now()} | defaults | fields)
        if not self.backend.namespaces.get("", record.namespace):
            # A namespace that does not exist has no log, so that of `default` gets the record.
            qualified_name = f"{record.namespace}/{record.object}".strip("/")
            record = record.replace(namespace=DEFAULT_NAMESPACE, object=qualified_name)
        await self.backend.auditor.record(record)
