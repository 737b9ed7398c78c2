"""Wires the controllers to the cluster: which change wakes whom."""

from datetime import datetime, timedelta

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


class Operator:
    def __init__(self, context: Context) -> None:
        self.context = context
        self._world, self._add = context.world, context.agenda.add
        self._namespaces, self._dags, self._runs = Namespaces(context), DAGs(context), Runs(context)
        self._world.namespaces.on_change = self._namespace_changed
        self._world.core_namespaces.on_change = self._core_namespace_changed
        self._world.dags.on_change = self._dag_changed
        self._world.runs.on_change = self._run_changed
        self._world.pods.on_change = self._pod_changed
        for table in self._world.access.values():
            table.on_change = self._access_changed

    async def start(self) -> None:
        await self.relist("", "")
        self._add(self._namespaces.reconcile, DEFAULT_NAMESPACE)
        self.context.agenda.open()

    async def relist(self, _lane: str, _name: str) -> datetime:
        for table in self._world.tables():
            await table.relist(self.context.cluster)
        return now() + _RELIST_INTERVAL

    def _namespace_changed(
        self, _: str, name: str, old: Namespace | None, new: Namespace | None
    ) -> None:
        self._add(self._namespaces.reconcile, name)
        for rival in self._world.namespaces.within("") if not (old and new) else ():
            if short_id(rival.name) == short_id(name):
                self._add(self._namespaces.reconcile, rival.name)
        for dag in self._world.dags.within(name):
            self._add(self._dags.reconcile, name, dag.name)
        self._wake_waiting(name, None)

    def _core_namespace_changed(self, _: str, name: str, *_versions: Manifest | None) -> None:
        self._add(self._namespaces.reconcile, name)

    def _access_changed(self, namespace: str, _: str, *_versions: Manifest | None) -> None:
        self._add(self._namespaces.reconcile, namespace)

    def _dag_changed(self, namespace: str, name: str, old: DAG | None, _new: DAG | None) -> None:
        self._add(self._dags.reconcile, namespace, name)
        if not old:
            self._wake_waiting(namespace, name)

    def _wake_waiting(self, namespace: str, dag: str | None) -> None:
        runs = [
            r
            for r in self._world.runs.within(namespace)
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
            for child in self._world.runs.within(namespace):
                if not child.is_finished and CALL in child.metadata.annotations:
                    self._add(self._runs.reconcile, namespace, child.name)
        if old and (
            not new
            or (new.metadata.uid, new.status.attempt) != (old.metadata.uid, old.status.attempt)
            or new.is_finished != old.is_finished
        ):
            for pod in self._world.pods.within(namespace) if old.status.attempt else ():
                if pod.run == name:
                    self._add(self._runs.reconcile_pod, namespace, pod.name)

    def _pod_changed(self, namespace: str, name: str, old: Pod | None, new: Pod | None) -> None:
        pod = new or old
        assert pod is not None
        self._add(self._runs.reconcile, namespace, pod.run)
        self._add(self._runs.reconcile_pod, namespace, name)
        if old and not old.ending and (not new or new.ending):
            self._add(self._runs.advance_queues, namespace)
