"""Tells each waiting run whether it has a queue slot, and wakes it when that changes.

These are the queues that a Namespace or a DAG defines for its runs, not the operator's work queue.
"""

from collections.abc import Callable
from datetime import timedelta

from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.controllers.context import OperatorContext
from kubedag.resources.dagrun import DAGRun, Reason
from kubedag.resources.finished_run import FinishedRun
from kubedag.resources.pod import Pod
from kubedag.scheduling.queues import Wait, queue_positions
from kubedag.tenancy.config import Tenant

_SERVER_CHECK_INTERVAL = timedelta(seconds=3)
_ALL_NAMESPACES = ObjectKey("")


class RunQueues:
    """Works out queue positions from the cache. It keeps none, so they survive a restart."""

    def __init__(self, context: OperatorContext, wake_run: Callable[[ObjectKey], None]) -> None:
        self._context = context
        self._cache = context.cache
        self._wake_run = wake_run
        self._is_server_down = False

    def watch(self) -> None:
        """Wake when a slot may have come free: a run or a pod has ended, or has been deleted."""
        self._cache.runs.add_handler(self._on_run_change)
        self._cache.runs.finished.add_handler(self._on_finished_run_change)
        self._cache.pods.add_handler(self._on_pod_change)

    def resync(self) -> None:
        self._context.queue.add(self._check_server, _ALL_NAMESPACES)

    def _on_run_change(self, key: ObjectKey, _old: DAGRun | None, new: DAGRun | None) -> None:
        if not new:
            self._enqueue(key.namespace)

    def _on_finished_run_change(
        self, _key: ObjectKey, _old: FinishedRun | None, new: FinishedRun | None
    ) -> None:
        if new and new.is_waiting_for_store:
            self._context.queue.add(self._check_server, _ALL_NAMESPACES)

    def _on_pod_change(self, key: ObjectKey, old: Pod | None, new: Pod | None) -> None:
        held_slot = old is not None and not old.termination
        holds_slot = new is not None and not new.termination
        if held_slot and not holds_slot:
            self._enqueue(key.namespace)

    def _enqueue(self, namespace: str) -> None:
        self._context.queue.add(self._wake_waiting_runs, ObjectKey(namespace))

    def find_wait(self, run: DAGRun, tenant: Tenant | None) -> Wait | None:
        """Return what the run waits for, or None if its pod may be created."""
        has_limit = run.status.queue or run.status.max_active_runs
        may_have_earlier_pod = run.status.attempt > 1
        if not tenant or not (has_limit or may_have_earlier_pod):
            return None
        if may_have_earlier_pod and self._has_running_job(run):
            return Wait(Reason.RESUMING, "Waiting for a Job of the earlier attempt to end.")
        # The run's status may be newer than the cache's copy.
        others = [item for item in self._cache.runs.list_in(run.namespace) if item.name != run.name]
        return self._positions(tenant, [*others, run]).get(run.name)

    def _has_running_job(self, run: DAGRun) -> bool:
        pods = self._cache.pods.list_in(run.namespace)
        return any(pod.job and pod.run == run.name and not pod.termination for pod in pods)

    def _positions(self, tenant: Tenant, runs: list[DAGRun]) -> dict[str, Wait | None]:
        uploading_uids = set()
        # A step can claim to wait for the store, so that frees a slot only during a real outage.
        if self._is_server_down:
            uploading_uids = set(self._cache.finished_runs.waiting_for_store)
        runner_pods = [
            pod
            for pod in self._cache.pods.list_in(tenant.resource.name)
            if not pod.job and pod.run_uid not in uploading_uids
        ]
        return queue_positions(runs, runner_pods, tenant.resource.spec, self._context.clock.now())

    async def _wake_waiting_runs(self, key: ObjectKey) -> None:
        """Wake the runs that may start, and those whose status gives an outdated cause."""
        tenant = await self._context.ready_tenant(key.namespace)
        if not tenant:
            return
        runs = {run.name: run for run in self._cache.runs.list_in(key.namespace)}
        for name, wait in self._positions(tenant, list(runs.values())).items():
            if not wait or wait.message != runs[name].status.message:
                self._wake_run(ObjectKey(key.namespace, name))

    async def _check_server(self, _key: ObjectKey) -> Requeue:
        """Poll the server while finished runs wait for it, so that its outage stalls no queue."""
        waiting_runs = self._cache.finished_runs.waiting_for_store.values()
        namespaces = {run.namespace for run in waiting_runs}
        if not namespaces:
            self._is_server_down = False
            return Requeue()
        self._is_server_down = not await self._context.server.is_healthy()
        if self._is_server_down:
            for namespace in namespaces:
                self._enqueue(namespace)
        return Requeue(self._context.clock.now() + _SERVER_CHECK_INTERVAL)
