"""A cluster admin's client. Its calls pass through no proxy, so no fault applies to them."""

from contextlib import asynccontextmanager

from kubedag.cluster import kinds
from kubedag.cluster.client import connect
from tests.envtest.apiserver import SYSTEM_NAMESPACE
from tests.envtest.proxy import ApiProxy
from tests.manifests import unique

SERVICE_ACCOUNTS = kinds.RBAC["ServiceAccount"]


class Admin:
    """Wraps a KubernetesClient, whose methods (`get`, `create`, `patch`, `delete`) it also has."""

    def __init__(self, apiserver, client, folder):
        self.apiserver = apiserver
        self.client = client
        self._folder = folder

    def __getattr__(self, name):
        return getattr(self.client, name)

    async def list(self, kind, namespace="", labels="", fields=""):
        path = kind.path(namespace)
        return (await self.request("GET", path, labelSelector=labels, fieldSelector=fields))[
            "items"
        ]

    async def token(self, namespace, account, audiences=(), pod=None):
        """Return a service account's token. With a pod's manifest, it is bound to that pod."""
        spec = {"audiences": list(audiences), "expirationSeconds": 86400}
        if pod:
            metadata = pod["metadata"]
            spec["boundObjectRef"] = {
                "kind": "Pod",
                "name": metadata["name"],
                "uid": metadata["uid"],
            }
        path = SERVICE_ACCOUNTS.path(namespace, account, "token")
        return (await self.request("POST", path, {"spec": spec}))["status"]["token"]

    async def new_account(self, namespace, name):
        """Create a service account with no rights, and return its token."""
        await self.create(SERVICE_ACCOUNTS, {"metadata": {"name": name, "namespace": namespace}})
        return await self.token(namespace, name)

    def kubeconfig(self, token, url=None):
        """Return the path of a kubeconfig that holds only this token."""
        return str(self.apiserver.write_kubeconfig(self._folder / unique("kubeconfig"), token, url))

    def connect_as(self, token, url=None):
        """Return a context manager for a KubernetesClient that has this token."""
        return connect(self.kubeconfig(token, url))

    def new_proxy(self, tls=True):
        """Return a context manager for a proxy in front of the API server. Plain HTTP is faster."""
        server = self.apiserver
        certificate = (server.certificate_file, server.key_file) if tls else None
        return ApiProxy(server.url, server.client_tls(), certificate)

    @asynccontextmanager
    async def connect_component(self, component, proxy):
        """Connect as the chart's service account for "operator" or "server", through a proxy."""
        token = await self.token(SYSTEM_NAMESPACE, f"kubedag-{component}")
        async with self.connect_as(token, proxy.url) as client:
            yield client
