"""Looks up the validated configuration of a namespace by its name."""

from kubedag.cluster.informer import Informer
from kubedag.cluster.keys import ObjectKey
from kubedag.resources.namespace import Namespace
from kubedag.settings import Settings
from kubedag.tenancy.config import Tenant
from kubedag.tenancy.validation import TenantCache


class TenantLister:
    """The tenants of the cached Namespaces. Each is validated off the event loop, when needed."""

    def __init__(self, namespaces: Informer[Namespace], settings: Settings) -> None:
        self._namespaces = namespaces
        self._cache = TenantCache(settings)
        namespaces.add_handler(self._on_namespace_change)

    async def load(self, name: str) -> Tenant | None:
        """Return a namespace's tenant, or None if it has no Namespace.

        Raises InvalidWorkflowError.
        """
        namespace = self._namespaces.get("", name)
        if not namespace:
            return None
        return await self.validate(namespace)

    async def validate(self, namespace: Namespace) -> Tenant:
        """Return the tenant that this version of a Namespace describes.

        Raises InvalidWorkflowError.
        """
        return await self._cache.load(namespace)

    def _on_namespace_change(
        self, key: ObjectKey, _old: Namespace | None, new: Namespace | None
    ) -> None:
        if not new:
            self._cache.forget(key.name)
