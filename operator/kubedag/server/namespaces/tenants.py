"""Validates each Namespace's configuration once for each change, off the event loop."""

import asyncio

from kubedag.cluster.informer import Informer
from kubedag.cluster.keys import ObjectKey
from kubedag.resources.namespace import Namespace
from kubedag.settings import Settings
from kubedag.tenancy.config import Tenant, tenant_of


class TenantCache:
    """The validated configuration of the namespaces."""

    def __init__(self, namespaces: Informer[Namespace], settings: Settings) -> None:
        self._namespaces = namespaces
        self._settings = settings
        self._tenants: dict[str, Tenant] = {}
        namespaces.add_handler(self._on_namespace_change)

    async def load(self, name: str) -> Tenant | None:
        """Return a namespace's tenant, or None if it has no Namespace. Raises Invalid."""
        namespace = self._namespaces.get("", name)
        if not namespace:
            return None
        return await self.validate(namespace)

    async def validate(self, namespace: Namespace) -> Tenant:
        """Return the tenant that this version of a Namespace describes. Raises Invalid."""
        cached = self._tenants.get(namespace.name)
        if cached and _is_same_generation(cached.resource, namespace):
            return cached
        tenant = await asyncio.to_thread(tenant_of, namespace, self._settings)
        self._tenants[namespace.name] = tenant
        return tenant

    def _on_namespace_change(
        self, key: ObjectKey, _old: Namespace | None, new: Namespace | None
    ) -> None:
        if not new:
            self._tenants.pop(key.name, None)


def _is_same_generation(first: Namespace, second: Namespace) -> bool:
    return (
        first.metadata.uid == second.metadata.uid
        and first.metadata.generation == second.metadata.generation
    )
