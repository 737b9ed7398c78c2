"""Wires the controllers to the cluster: which change wakes whom."""

import asyncio
import logging
from contextlib import suppress
from datetime import datetime, timedelta

from kubedag.cluster.client import ApiError
from kubedag.cluster.lease import RENEWAL_SECONDS
from kubedag.controllers.context import Context, now
from kubedag.controllers.dags import DAGs
from kubedag.controllers.namespaces import Namespaces
from kubedag.controllers.runs import Runs
from kubedag.resources.base import Manifest
from kubedag.resources.dag import DAG
from kubedag.resources.dagrun import CALL, DAGRun
from kubedag.resources.namespace import Namespace
from kubedag.resources.pod import Pod
from kubedag_runner.names import DEFAULT_NAMESPACE, short_id

_RELIST_INTERVAL = timedelta(minutes=10)
_log = logging.getLogger("kubedag")


class Operator:
    def __init__(self, context: Context) -> None:
        self.context = context
        self._world, self._add = context.world, context.agenda.add
        self._namespaces, self._dags, self._runs = Namespaces(context), DAGs(context), Runs(context)
        self._world.namespaces.add_handler(
            lambda key, old, new: self._namespace_changed(*key, old, new)
        )
        self._world.core_namespaces.add_handler(
            lambda key, old, new: self._core_namespace_changed(*key, old, new)
        )
        self._world.dags.add_handler(lambda key, old, new: self._dag_changed(*key, old, new))
        self._world.runs.add_handler(lambda key, old, new: self._run_changed(*key, old, new))
        self._world.pods.add_handler(lambda key, old, new: self._pod_changed(*key, old, new))
        self._is_replaying = False
        for table in self._world.access.values():
            table.add_handler(lambda key, old, new: self._access_changed(*key, old, new))

    async def start(self) -> None:
        await self.context.agenda.close()
        await self.relist("", "")
        self.context.own_agenda.open()

    async def lead(self) -> None:
        """Whenever this replica holds the Lease. Each term begins with a fresh look at
        everything."""
        lease, term = self.context.lease, None
        try:
            while True:
                was_held = lease.is_held
                try:
                    await lease.acquire_or_renew()
                except ApiError as error:
                    _log.warning("The leader's Lease cannot be reached: %s", error)
                if term and not (was_held and lease.is_held):
                    _log.warning("This replica is no longer the leader.")
                    term.cancel()
                    term = None
                    await self.context.agenda.close()
                if lease.is_held and not term:
                    term = asyncio.create_task(self._begin())
                await asyncio.sleep(RENEWAL_SECONDS if term else 1)
        finally:
            await self.context.agenda.close()
            await lease.release()

    async def _begin(self) -> None:
        while True:
            with suppress(ApiError):
                await self.relist("", "")
                break
            await asyncio.sleep(1)
        _log.info("This replica is the leader.")
        self.context.agenda.open()
        self._add(self._namespaces.reconcile, DEFAULT_NAMESPACE)
        self._is_replaying = True
        # Runs come before DAGs, of which there may be thousands with nothing to do.
        for table in (self._world.runs, self._world.pods, self._world.namespaces, self._world.dags):
            for key in table.keys():  # noqa: SIM118
                table._notify(key, None, table.get(*key))  # type: ignore[arg-type]
        self._is_replaying = False

    async def relist(self, _lane: str, _name: str) -> datetime:
        for table in self._world.tables():
            await table.relist(self.context.cluster)
        return now() + _RELIST_INTERVAL

    def _namespace_changed(
        self, _: str, name: str, old: Namespace | None, new: Namespace | None
    ) -> None:
        self._add(self._namespaces.reconcile, name)
        if self._is_replaying or (
            old and new and (old.spec, old.status.conditions) == (new.spec, new.status.conditions)
        ):
            return
        for rival in self._world.namespaces.list_in("") if not (old and new) else ():
            if short_id(rival.name) == short_id(name):
                self._add(self._namespaces.reconcile, rival.name)
        for dag in self._world.dags.list_in(name):
            self._add(self._dags.reconcile, name, dag.name)
        self._wake_waiting(name, None)

    def _core_namespace_changed(self, _: str, name: str, *_versions: Manifest | None) -> None:
        self._add(self._namespaces.reconcile, name)

    def _access_changed(self, namespace: str, _: str, *_versions: Manifest | None) -> None:
        self._add(self._namespaces.reconcile, namespace)

    def _dag_changed(self, namespace: str, name: str, old: DAG | None, _new: DAG | None) -> None:
        self._add(self._dags.reconcile, namespace, name)
        if not old and not self._is_replaying:
            self._wake_waiting(namespace, name)

    def _wake_waiting(self, namespace: str, dag: str | None) -> None:
        runs = [
            r
            for r in self._world.runs.list_in(namespace)
            if not r.is_finished and dag in (None, r.spec.dag)
        ]
        for run in sorted(runs, key=lambda each: each.metadata.creation_timestamp):
            self._add(self._runs.reconcile, namespace, run.name)

    def _run_changed(
        self, namespace: str, name: str, old: DAGRun | None, new: DAGRun | None
    ) -> None:
        self._add(self._runs.reconcile, namespace, name)
        run = new or old
        assert run is not None
        if not new or new.is_finished != bool(old and old.is_finished):
            self._add(self._dags.reconcile, namespace, run.spec.dag)
            self._add(self._runs.advance_queues, namespace)
        if new and new.status.awaits_store:
            self._add(self._runs.watch_store, "/store")
        if (
            old
            and not old.is_finished
            and (not new or new.is_finished or new.status.attempt > old.status.attempt > 0)
        ):
            for child in self._world.runs.list_in(namespace):
                if not child.is_finished and CALL in child.metadata.annotations:
                    self._add(self._runs.reconcile, namespace, child.name)
        if old and (
            not new
            or (new.metadata.uid, new.status.attempt) != (old.metadata.uid, old.status.attempt)
            or new.is_finished != old.is_finished
        ):
            for pod in self._world.pods.list_in(namespace) if old.status.attempt else ():
                if pod.run == name:
                    self._add(self._runs.reconcile_pod, namespace, pod.name)

    def _pod_changed(self, namespace: str, name: str, old: Pod | None, new: Pod | None) -> None:
        pod = new or old
        assert pod is not None
        self._add(self._runs.reconcile, namespace, pod.run)
        self._add(self._runs.reconcile_pod, namespace, name)
        if old and not old.termination and (not new or new.termination):
            self._add(self._runs.advance_queues, namespace)
