"""What the three controllers share."""

import logging
from contextlib import suppress
from datetime import UTC, datetime
from socket import gethostname
from typing import Any

from kubedag.cluster import kinds
from kubedag.cluster.agenda import Agenda
from kubedag.cluster.client import ApiError, KubernetesClient, merge_patch
from kubedag.cluster.informer import Informer
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.kinds import Kind
from kubedag.cluster.lease import LEADER, Lease
from kubedag.controllers.cache import ClusterCache
from kubedag.controllers.metrics import Metrics
from kubedag.controllers.server_client import ServerClient
from kubedag.resources.base import Resource, Status, rfc3339
from kubedag.resources.dag import DAG
from kubedag.settings import Settings
from kubedag.tenancy.config import DefinitionCache, Tenant, how_to_enable, tenant_of
from kubedag_runner.clock import Clock
from kubedag_runner.loading.definition import Definition
from kubedag_runner.names import digest, shorten
from kubedag_runner.workflow.problems import Invalid

_log = logging.getLogger("kubedag")


def now() -> datetime:
    return datetime.now(UTC)


class Context:
    def __init__(self, cluster: KubernetesClient, settings: Settings) -> None:
        self.settings, self.lease = (
            settings,
            Lease(cluster, ObjectKey(settings.namespace, LEADER), gethostname(), Clock()),
        )
        self.world, self.server = ClusterCache(), ServerClient(settings.runner.store)
        self.metrics = Metrics(self.world, lambda: self.lease.is_held)
        self.cluster = cluster.fenced(lambda: self.lease.is_held)
        self.agenda = Agenda(self.metrics.count_error)
        """The leader's work, which writes through `cluster`."""
        self.own_cluster, self.own_agenda = cluster, Agenda(self.metrics.count_error)
        """The same for what each replica does."""
        self._definitions = DefinitionCache()
        self._tenants: dict[str, Tenant] = {}

    def definition(self, dag: DAG) -> Definition:
        """Raises Invalid."""
        return self._definitions.of(dag, self.tenant(dag.namespace))

    def tenant(self, name: str) -> Tenant | None:
        """The namespace, if runs may start in it."""
        namespace = self.world.namespaces.get("", name)
        if not namespace or not namespace.status.is_true("Ready"):
            return None
        if name not in self._tenants or self._tenants[name].resource is not namespace:
            try:
                self._tenants[name] = tenant_of(namespace, self.settings)
            except Invalid:
                return None
        return self._tenants[name]

    def namespace_problem(self, name: str) -> str | None:
        if self.tenant(name):
            return None
        if not self.world.namespaces.get("", name):
            return how_to_enable(name)
        return f"The namespace is not ready. `kubectl describe dagns {name}` says why."

    async def write_status(
        self, table: Informer[Any], resource: Resource, old: Status, new: Status
    ) -> None:
        """Fails with a conflict if the object has changed since it was read."""
        if patch := merge_patch(old.to_manifest(), new.to_manifest()):
            body = {
                "metadata": {"resourceVersion": resource.metadata.resource_version},
                "status": patch,
            }
            table.update(
                await self.cluster.patch(
                    table.kind, resource.namespace, resource.name, body, "status"
                )
            )

    async def announce(
        self,
        kind: Kind,
        resource: Resource,
        reason: str,
        message: str,
        *,
        once: str,
        is_warning: bool,
    ) -> None:
        """An Event is named after its occasion, `once`, so a second try makes no second one."""
        metadata, time = resource.metadata, rfc3339(now())
        _log.info("%s %s/%s: %s", kind.name, resource.namespace, resource.name, reason)
        subject = {"apiVersion": kind.api_version, "kind": kind.name, "name": metadata.name}
        event = {
            "metadata": {
                "name": f"{shorten(metadata.name, 63)}.{digest(metadata.uid, reason, once)[:16]}",
                "namespace": metadata.namespace or "default",
            },
            "involvedObject": subject | {"namespace": metadata.namespace, "uid": metadata.uid},
            "type": "Warning" if is_warning else "Normal",
            "reason": reason,
            "message": message[:1000],
            "source": {"component": "kubedag"},
            "firstTimestamp": time,
            "lastTimestamp": time,
            "count": 1,
        }
        # A namespace that is being deleted takes no Events, and the status says the same.
        with suppress(ApiError):
            await self.cluster.create(kinds.EVENTS, event)
