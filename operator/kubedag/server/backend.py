"""What the routes work with: the cluster, a copy of its objects, and the store."""

import asyncio
from datetime import timedelta
from typing import Any

from kubedag.cluster import kinds
from kubedag.cluster.agenda import Agenda
from kubedag.cluster.client import ApiError, KubernetesClient
from kubedag.cluster.dags import DAGClient
from kubedag.cluster.informer import Informer
from kubedag.resources.base import API_VERSION
from kubedag.resources.namespace import Namespace
from kubedag.scheduling.retention import limit_of
from kubedag.server.auditing import Auditor
from kubedag.server.auth.authorizer import Authorizer
from kubedag.server.auth.pods import PodAuthenticator
from kubedag.server.locks import Locks
from kubedag.server.runs.archiver import RunArchiver
from kubedag.server.sync.service import GitSyncService
from kubedag.settings import Settings
from kubedag.store.objects import ObjectStore
from kubedag.tenancy.config import DefinitionCache, Tenant, tenant_of
from kubedag_runner.clock import Clock
from kubedag_runner.names import DEFAULT_NAMESPACE, short_id
from kubedag_runner.workflow.inheritance import inherit


class Backend:
    def __init__(self, cluster: KubernetesClient, objects: ObjectStore, settings: Settings) -> None:
        self.cluster, self.objects, self.settings = cluster, objects, settings
        self.gate, self.definitions, self._agenda = Authorizer(cluster), DefinitionCache(), Agenda()
        self.namespaces = Informer(kinds.NAMESPACES, Namespace.model_validate)
        self.dags, self.syncing = DAGClient(cluster), GitSyncService(self)
        self.archive = RunArchiver(
            cluster, objects, self._agenda, self._retention, is_shared=bool(settings.s3.bucket)
        )
        self.auditor = Auditor(objects, self._agenda, timedelta(days=settings.audit.retention_days))
        self.locks = Locks(cluster, settings)
        self.grants = PodAuthenticator(self.gate, self.archive, settings.runner.store)
        self.namespaces.add_handler(lambda key, old, new: self._namespace_changed(*key, old, new))
        self._watches: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        await self.gate.open()
        await self._until_runs_are_taken()
        tables: list[Informer[Any]] = [self.namespaces, self.dags, self.archive.runs]
        for table in tables:
            await table.relist(self.cluster)
            self._watches.append(asyncio.create_task(table.watch(self.cluster, Clock())))
        self._agenda.add(self.gate.sweep, "/sessions")
        self._agenda.add(self.grants.sweep, "/grants")
        self._agenda.add(self.auditor.expire, "/audit-retention")
        self._agenda.open()

    async def _until_runs_are_taken(self) -> None:
        """For some seconds after an install they are not. `helm --wait` should cover those."""
        probe = {
            "apiVersion": API_VERSION,
            "kind": "DAGRun",
            "metadata": {"generateName": "probe-"},
            "spec": {"dag": "probe"},
        }
        while True:
            try:
                await self.cluster.request(
                    "POST", kinds.RUNS.path(DEFAULT_NAMESPACE), probe, dryRun="All"
                )
                return
            except ApiError as error:
                if error.code != 503:
                    return
            await asyncio.sleep(0.5)

    def _namespace_changed(
        self, _: str, name: str, old: Namespace | None, new: Namespace | None
    ) -> None:
        if not old:
            self._agenda.add(self.archive.sweep, f"{name}/retention")
        if new and (not old or old.spec != new.spec):
            self._agenda.add(self.syncing.when_due, f"{name}/sync")
        if old and not new:
            self._agenda.add(self._clear, f"{name}/sync")

    async def _clear(self, lane: str, _name: str) -> None:
        """So that the next Namespace of this name starts afresh."""
        if not self.namespaces.get("", name := lane.partition("/")[0]):
            for folder in ("gitsync", "conversations"):
                await self.objects.delete_folder(f"{short_id(name)}/{folder}")
            await self.objects.delete(f"{short_id(name)}/migrated")

    def tenant(self, name: str) -> Tenant | None:
        """Raises Invalid."""
        namespace = self.namespaces.get("", name)
        return tenant_of(namespace, self.settings) if namespace else None

    def _retention(self, namespace: str, name: str) -> int | timedelta | None:
        """The history of a DAG that is gone follows the base config."""
        if not (tenant := self.tenant(namespace)):
            return None
        dag = self.dags.get(namespace, name)
        own = (
            inherit(self.definitions.of(dag, tenant).main, tenant.base, is_root=True)
            if dag
            else None
        )
        return limit_of(own or tenant.base)
