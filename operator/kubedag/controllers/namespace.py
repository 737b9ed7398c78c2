"""The Namespace controller: it creates a team's Kubernetes namespace and its RBAC objects.

"Namespace" here is kubedag's kind, `dagns`. Kubernetes' own kind is called the core namespace.
"""

from http import HTTPStatus
from typing import Any

import kopf

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.cluster.informer import Informer
from kubedag.cluster.keys import ObjectKey
from kubedag.controllers.admission import deny_on_error
from kubedag.controllers.context import OperatorContext
from kubedag.resources.base import API_VERSION, GROUP, MANAGED_BY, VERSION, Manifest
from kubedag.resources.namespace import Namespace, NamespaceStatus
from kubedag.tenancy import naming, rbac
from kubedag.tenancy.config import load_tenant
from kubedag.tenancy.repositories import sync_repository
from kubedag.tenancy.threads import run_off_loop
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import DEFAULT_NAMESPACE, namespace_short_id
from kubedag_runner.workflow.problems import InvalidWorkflowError

_DEFAULT_NAMESPACE_MANIFEST = {
    "apiVersion": API_VERSION,
    "kind": "Namespace",
    "metadata": {"name": DEFAULT_NAMESPACE},
    "spec": {"description": "Built in"},
}


@kopf.on.event(GROUP, VERSION, "dagnamespaces")
async def on_namespace_event(event: kopf.RawEvent, memo: OperatorContext, **_: Any) -> None:
    memo.cache_sync.apply(memo.cache.namespaces, event)


@kopf.on.event("", "v1", "namespaces")
async def on_core_namespace_event(event: kopf.RawEvent, memo: OperatorContext, **_: Any) -> None:
    memo.cache_sync.apply(memo.cache.core_namespaces, event)


@kopf.on.event("", "v1", "serviceaccounts")
@kopf.on.event(rbac.RBAC_GROUP, "v1", "rolebindings")
@kopf.on.event(rbac.RBAC_GROUP, "v1", "clusterroles")
@kopf.on.event(rbac.RBAC_GROUP, "v1", "clusterrolebindings")
async def on_rbac_event(
    event: kopf.RawEvent, resource: kopf.Resource, memo: OperatorContext, **_: Any
) -> None:
    memo.cache_sync.apply(memo.cache.rbac[resource.plural], event)


@kopf.on.validate(GROUP, VERSION, "dagnamespaces", id="namespace", operations=["CREATE", "UPDATE"])
async def validate_namespace(
    body: kopf.Body, memo: OperatorContext, dryrun: bool, **request: Any
) -> None:
    """Deny a Namespace whose configuration is invalid, or whose name cannot be used."""
    namespace = Namespace.model_validate(dict(body))
    with deny_on_error(HTTPStatus.BAD_REQUEST):
        await run_off_loop(namespace.name, load_tenant, namespace, memo.settings)
        sync_repository(namespace, memo.settings)
        if request["operation"] != "CREATE":
            return
        existing_names = [other.name for other in memo.cache.namespaces.list_in("")]
        naming.check_name(namespace.name, memo.settings, existing_names)
        if not dryrun:
            await memo.short_ids.reserve(namespace.name)


@kopf.on.validate(GROUP, VERSION, "dagnamespaces", id="namespace-deletion", operations=["DELETE"])
async def validate_namespace_deletion(body: kopf.Body, memo: OperatorContext, **_: Any) -> None:
    """Deny the deletion of a Namespace that still has DAGs or run history."""
    name = body.metadata["name"]
    namespace = memo.cache.namespaces.get("", name)
    if namespace and naming.was_name_refused(namespace):
        # It never took effect, so whatever lies under its name belongs to someone else.
        return
    with deny_on_error(HTTPStatus.CONFLICT):
        if await memo.cluster.has_any(kinds.DAGS, name):
            raise KubedagError(
                f'The namespace "{name}" still has DAGs. Delete them first: '
                f"kubectl delete dags --all -n {name}"
            )
        has_runs = await memo.cluster.has_any(kinds.RUNS, name)
        if has_runs or await memo.server.has_history(name):
            raise KubedagError(
                f'The namespace "{name}" still has run history. Delete that first: '
                f"kubedag history delete --all -n {name}"
            )


@kopf.on.validate("", "v1", "namespaces", id="core-namespace-deletion", operations=["DELETE"])
async def validate_core_namespace_deletion(
    body: kopf.Body, memo: OperatorContext, **_: Any
) -> None:
    """Deny `kubectl delete namespace` while it holds DAGs. The two kinds are easily confused."""
    name = body.metadata["name"]
    with deny_on_error(HTTPStatus.CONFLICT):
        if await memo.cluster.has_any(kinds.DAGS, name):
            raise KubedagError(
                f'The Kubernetes namespace "{name}" still holds DAGs, which would go with it. '
                f"If you mean that, first run: kubectl delete dags --all -n {name}. "
                f"The Namespace resource is `dagns/{name}`."
            )


@kopf.on.validate(
    GROUP, VERSION, "dagnamespaces", id="audit", operations=["CREATE", "UPDATE", "DELETE"]
)
async def audit_namespace_change(memo: OperatorContext, **request: Any) -> None:
    memo.auditor.record(memo.cache.namespaces, request)


class NamespaceReconciler:
    """Sets up what a Namespace stands for, and reports whether runs may start in it.

    Its key is `ObjectKey(namespace=NAME)`, so it shares a queue with that namespace's runs.
    """

    def __init__(self, context: OperatorContext) -> None:
        self._context = context
        self._cache = context.cache
        self._cluster = context.cluster

    def watch(self) -> None:
        """Wake when the Namespace, its core namespace or one of its RBAC objects changes."""
        self._cache.namespaces.add_handler(self._on_namespace_change)
        self._cache.core_namespaces.add_handler(lambda key, _old, _new: self._enqueue(key.name))
        for informer in self._cache.rbac.values():
            informer.add_handler(lambda key, _old, _new: self._enqueue(key.namespace))

    def resync(self) -> None:
        self._enqueue(DEFAULT_NAMESPACE)
        for key in self._cache.namespaces.all_keys():
            self._enqueue(key.name)

    def _on_namespace_change(
        self, key: ObjectKey, old: Namespace | None, new: Namespace | None
    ) -> None:
        self._enqueue(key.name)
        if not new:
            self._context.tenants.forget(key.name)
        was_created_or_deleted = not old or not new
        if was_created_or_deleted:
            # That decides which of the Namespaces with this short ID gets the storage folder.
            for other in self._cache.namespaces.list_in(""):
                if namespace_short_id(other.name) == namespace_short_id(key.name):
                    self._enqueue(other.name)

    def _enqueue(self, name: str) -> None:
        self._context.queue.add(self.reconcile, ObjectKey(namespace=name))

    async def reconcile(self, key: ObjectKey) -> None:
        namespace = self._cache.namespaces.get("", key.namespace)
        if not namespace and key.namespace == DEFAULT_NAMESPACE:
            await self._create_default_namespace()
        if not namespace or namespace.metadata.deletion_timestamp:
            return
        status = namespace.status.replace(observed_generation=namespace.metadata.generation)
        try:
            status = await self._set_up(namespace, status)
        except ApiError as error:
            await self._report_failed_setup(namespace, status, error)
            raise
        await self._context.patch_status(self._cache.namespaces, namespace, status)

    async def _set_up(self, namespace: Namespace, status: NamespaceStatus) -> NamespaceStatus:
        """Run the stages in order, and return the status that the first obstacle leads to."""
        now = self._context.clock.now()
        try:
            self._check_name(namespace)
        except KubedagError as error:
            return status.mark_stalled(naming.INVALID_NAME, str(error), now)

        core_namespace = await self._ensure_core_namespace(namespace.name)
        if core_namespace["metadata"].get("deletionTimestamp"):
            message = "The Kubernetes namespace is being deleted."
            return status.mark_reconciling("Terminating", message, now)

        # RBAC comes before the base config, because an admin needs it to repair a broken one.
        await self._sync_rbac(namespace)
        try:
            await self._context.tenants.load(namespace)
        except InvalidWorkflowError as invalid:
            return status.mark_stalled("InvalidBaseConfig", str(invalid), now)
        return status.mark_ready("Active", "", now)

    async def _create_default_namespace(self) -> None:
        created = await self._cluster.create_or_get(kinds.NAMESPACES, _DEFAULT_NAMESPACE_MANIFEST)
        self._cache.namespaces.update(created)

    def _check_name(self, namespace: Namespace) -> None:
        """Repeat admission's check of the name, since admission may have been skipped."""
        older = naming.older_namespaces(namespace, self._cache.namespaces.list_in(""))
        naming.check_name(namespace.name, self._context.settings, taken=older)

    async def _ensure_core_namespace(self, name: str) -> Manifest:
        cached = self._cache.core_namespaces.get("", name)
        if cached:
            return cached
        # It has no owner, so that nothing ever deletes it along with the Namespace resource.
        manifest = {
            "apiVersion": "v1",
            "kind": "Namespace",
            "metadata": {"name": name, "labels": MANAGED_BY},
        }
        created = await self._cluster.create_or_get(kinds.CORE_NAMESPACES, manifest)
        self._cache.core_namespaces.update(created)
        return created

    async def _sync_rbac(self, namespace: Namespace) -> None:
        desired = rbac.desired_objects(namespace, self._context.settings)
        for informer in self._cache.rbac.values():
            of_this_kind = [item for item in desired if item["kind"] == informer.kind.name]
            await self._sync_objects(informer, namespace.name, of_this_kind)

    async def _sync_objects(
        self, informer: Informer[Manifest], namespace: str, desired: list[Manifest]
    ) -> None:
        """Delete the namespace's surplus objects of one kind, and apply those that differ."""
        desired_by_name = {manifest["metadata"]["name"]: manifest for manifest in desired}
        for existing in informer.list_in(namespace):
            if existing["metadata"]["name"] not in desired_by_name:
                await self._delete(informer.kind, existing)
        for name, manifest in desired_by_name.items():
            existing_manifest = informer.get(namespace, name)
            if not existing_manifest or not rbac.is_current(existing_manifest, manifest):
                informer.update(await self._apply_or_replace(informer.kind, manifest))

    async def _apply_or_replace(self, kind: kinds.Kind, manifest: Manifest) -> Manifest:
        try:
            return await self._cluster.apply(kind, manifest)
        except ApiError as error:
            if error.code != HTTPStatus.UNPROCESSABLE_ENTITY:
                raise
        # Someone has put a binding to another role, or with another owner, under this name.
        await self._delete(kind, manifest)
        return await self._cluster.apply(kind, manifest)

    async def _delete(self, kind: kinds.Kind, manifest: Manifest) -> None:
        metadata = manifest["metadata"]
        await self._cluster.delete(kind, metadata.get("namespace", ""), metadata["name"])

    async def _report_failed_setup(
        self, namespace: Namespace, status: NamespaceStatus, error: ApiError
    ) -> None:
        if status.is_true("Ready"):
            # Runs go on in a namespace that was working.
            return
        status = status.mark_reconciling("SetupFailed", error.message, self._context.clock.now())
        await self._context.patch_status(self._cache.namespaces, namespace, status)


def affects_workflows(old: Namespace | None, new: Namespace | None) -> bool:
    """Whether a change of a Namespace can change what its DAGs and waiting runs may do."""
    if not old or not new:
        return True
    return old.spec != new.spec or old.status.conditions != new.status.conditions
