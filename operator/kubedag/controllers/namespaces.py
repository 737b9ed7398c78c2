"""The Namespace controller."""

from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError
from kubedag.controllers.context import Context, now
from kubedag.resources.base import API_VERSION, MANAGED_BY, Manifest
from kubedag.resources.namespace import Namespace, NamespaceStatus
from kubedag.tenancy import access, naming
from kubedag.tenancy.config import tenant_of
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import DEFAULT_NAMESPACE
from kubedag_runner.workflow.problems import Invalid

_DEFAULT = {
    "apiVersion": API_VERSION,
    "kind": "Namespace",
    "metadata": {"name": DEFAULT_NAMESPACE},
    "spec": {"description": "Built in"},
}


class Namespaces:
    def __init__(self, context: Context) -> None:
        self._context, self._world, self._cluster = context, context.world, context.cluster

    async def reconcile(self, name: str, _: str) -> None:
        namespace = self._world.namespaces.get("", name)
        if not namespace and name == DEFAULT_NAMESPACE:
            self._world.namespaces.update(
                await self._cluster.create_or_get(kinds.NAMESPACES, _DEFAULT)
            )
        if not namespace or namespace.metadata.deletion_timestamp:
            return
        status = namespace.status.replace(observed_generation=namespace.metadata.generation)
        try:
            status = await self._set_up(namespace, status)
        except ApiError as error:
            # Runs go on in a namespace that was working.
            if not status.is_true("Ready"):
                status = status.reconciling("SetupFailed", error.message, now())
                await self._context.write_status(
                    self._world.namespaces, namespace, namespace.status, status
                )
            raise
        await self._context.write_status(
            self._world.namespaces, namespace, namespace.status, status
        )

    async def _set_up(self, namespace: Namespace, status: NamespaceStatus) -> NamespaceStatus:
        settings, name = self._context.settings, namespace.name
        try:
            naming.check_name(
                name,
                settings,
                naming.older_namespaces(namespace, self._world.namespaces.list_in("")),
            )
        except KubedagError as error:
            return status.stalled("InvalidName", str(error), now())
        if not (core := self._world.core_namespaces.get("", name)):
            # It has no owner, so that nothing ever deletes it along with the Namespace resource.
            wanted = {
                "apiVersion": "v1",
                "kind": "Namespace",
                "metadata": {"name": name, "labels": MANAGED_BY},
            }
            core = await self._cluster.create_or_get(kinds.CORE_NAMESPACES, wanted)
            self._world.core_namespaces.update(core)
        if core["metadata"].get("deletionTimestamp"):
            return status.reconciling(
                "Terminating", "The Kubernetes namespace is being deleted.", now()
            )
        # Access comes first: an admin must be able to repair a broken base config.
        await self._sync_access(name, access.desired_objects(namespace, settings))
        try:
            tenant_of(namespace, settings)
        except Invalid as invalid:
            return status.stalled("InvalidBaseConfig", str(invalid), now())
        return status.ready("Active", "", now())

    async def _sync_access(self, namespace: str, desired: list[Manifest]) -> None:
        for table in self._world.access.values():
            wanted = {
                each["metadata"]["name"]: each
                for each in desired
                if each["kind"] == table.kind.name
            }
            for existing in table.list_in(namespace):
                if (metadata := existing["metadata"])["name"] not in wanted:
                    await self._cluster.delete(
                        table.kind, metadata.get("namespace", ""), metadata["name"]
                    )
            for name, manifest in wanted.items():
                current = table.get(namespace, name)
                if not current or not access.is_current(current, manifest):
                    table.update(await self._apply(table.kind, manifest))

    async def _apply(self, kind: kinds.Kind, manifest: Manifest) -> Manifest:
        try:
            return await self._cluster.apply(kind, manifest)
        except ApiError as error:
            if error.code != 422:
                raise
        # Someone has put a binding to another role, or with another owner, under this name.
        metadata = manifest["metadata"]
        await self._cluster.delete(kind, metadata.get("namespace", ""), metadata["name"])
        return await self._cluster.apply(kind, manifest)
