"""What the Kopf handlers and the reconcilers share."""

import logging
from contextlib import suppress
from typing import Any, Self

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient, merge_patch
from kubedag.cluster.errors import ApiError
from kubedag.cluster.informer import Informer
from kubedag.cluster.kinds import Kind
from kubedag.cluster.lease import Lease
from kubedag.cluster.workqueue import WorkQueue
from kubedag.controllers.auditing import AdmissionAuditor
from kubedag.controllers.cache import CacheSync, ClusterCache
from kubedag.controllers.metrics import Metrics
from kubedag.controllers.server_client import ServerClient
from kubedag.controllers.short_ids import ShortIdReservations
from kubedag.resources.base import Resource, Status, rfc3339
from kubedag.resources.dag import DAG
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.namespace import Namespace
from kubedag.settings import Settings
from kubedag.tenancy.config import Tenant, how_to_enable
from kubedag.tenancy.validation import DefinitionCache, TenantCache
from kubedag_runner.clock import Clock
from kubedag_runner.names import digest, truncate_name
from kubedag_runner.system.supervisor import Supervisor
from kubedag_runner.workflow.problems import InvalidWorkflowError

_MAX_EVENT_MESSAGE = 1000
_log = logging.getLogger("kubedag")


class OperatorContext:
    """The state of one replica of the operator. Kopf passes it to each handler as `memo`."""

    def __init__(
        self,
        cluster: KubernetesClient,
        server: ServerClient,
        settings: Settings,
        leader_lease: Lease,
        clock: Clock,
    ) -> None:
        self.settings = settings
        self.clock = clock
        self.server = server
        self.leader_lease = leader_lease
        self.supervisor = Supervisor(clock)
        self.cache = ClusterCache()
        self.definitions = DefinitionCache()
        self.tenants = TenantCache(settings)
        self.metrics = Metrics(self.cache, lambda: leader_lease.is_held)

        self.cluster = cluster.fenced(lambda: leader_lease.is_held)
        """The reconcilers' client. It refuses to write unless this replica is the leader."""
        self.queue = WorkQueue(clock, self.metrics.count_error)
        """The reconcilers' work. It runs only while this replica is the leader."""

        self._kubernetes_version: tuple[int, ...] = ()
        self.replica_queues: list[WorkQueue] = []
        """The work that every replica does. Each job has a queue, so none waits for another."""
        self.cache_sync = CacheSync(self.cache, cluster, self.new_replica_queue())
        self.auditor = AdmissionAuditor(
            self.cache, cluster, server, self.new_replica_queue(), clock
        )
        self.short_ids = ShortIdReservations(cluster, settings, self.new_replica_queue(), clock)

    def __copy__(self) -> Self:
        """Return this very object. Kopf would keep a copy of `memo` for each object it watches."""
        return self

    def new_replica_queue(self) -> WorkQueue:
        queue = WorkQueue(self.clock, self.metrics.count_error)
        self.replica_queues.append(queue)
        return queue

    async def kubernetes_version(self) -> tuple[int, ...]:
        """Return the API server's major and minor version, as it was at the first call.

        It may be older than today's, which is safe: what suits one version suits the later ones.
        """
        if not self._kubernetes_version:
            self._kubernetes_version = await self.cluster.version()
        return self._kubernetes_version

    async def ready_tenant(self, name: str) -> Tenant | None:
        """Return the namespace's configuration, or None if no run may start in it."""
        namespace = self.cache.namespaces.get("", name)
        if not namespace or not namespace.status.is_true("Ready"):
            return None
        try:
            return await self.tenants.load(namespace)
        except InvalidWorkflowError:
            return None

    def why_not_ready(self, name: str) -> str:
        """Explain why a namespace has no ready tenant, for the status of what waits for it."""
        if not self.cache.namespaces.get("", name):
            return how_to_enable(name)
        return f"The namespace is not ready. `kubectl describe dagns {name}` says why."

    async def patch_status(
        self, informer: Informer[Any], resource: DAG | DAGRun | Namespace, status: Status
    ) -> None:
        """Write a status if it differs. Raises a 409 if the object changed since it was read."""
        changes = merge_patch(resource.status.to_manifest(), status.to_manifest())
        if not changes:
            return
        patch = {
            "metadata": {"resourceVersion": resource.metadata.resource_version},
            "status": changes,
        }
        updated = await self.cluster.patch(
            informer.kind, resource.namespace, resource.name, patch, "status"
        )
        informer.update(updated)

    async def emit_event(
        self,
        kind: Kind,
        resource: Resource,
        reason: str,
        message: str,
        *,
        occurrence: str,
        is_warning: bool,
    ) -> None:
        """Create a Kubernetes Event about a resource.

        The Event's name is derived from `occurrence`, so a retry does not create a second one.
        """
        _log.info("%s %s/%s: %s", kind.name, resource.namespace, resource.name, reason)
        time = rfc3339(self.clock.now())
        suffix = digest(resource.metadata.uid, reason, occurrence)[:16]
        event = {
            "metadata": {
                "name": f"{truncate_name(resource.name, 63)}.{suffix}",
                "namespace": resource.namespace or "default",
            },
            "involvedObject": {
                "apiVersion": kind.api_version,
                "kind": kind.name,
                "name": resource.name,
                "namespace": resource.namespace,
                "uid": resource.metadata.uid,
            },
            "type": "Warning" if is_warning else "Normal",
            "reason": reason,
            "message": message[:_MAX_EVENT_MESSAGE],
            "source": {"component": "kubedag"},
            "firstTimestamp": time,
            "lastTimestamp": time,
            "count": 1,
        }
        # A namespace that is being deleted takes no Events, and the status says the same.
        with suppress(ApiError):
            await self.cluster.create(kinds.EVENTS, event)
