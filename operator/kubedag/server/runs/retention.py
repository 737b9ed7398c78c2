"""Deletes old runs from the store, by their DAG's `hist_retention_days` or `hist_retention_runs`.

A run stays while it has a DAGRun. The operator deletes those by the same rule.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

from kubedag.cluster.dags import DAGClient
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue, WorkQueue
from kubedag.scheduling.retention import retention_limit
from kubedag.server.namespaces.tenants import TenantLister
from kubedag.server.runs.archiver import RunArchiver
from kubedag.store.index import RunFilter
from kubedag.tenancy.validation import DefinitionCache
from kubedag_runner.clock import Clock
from kubedag_runner.records.record import Phase
from kubedag_runner.workflow.inheritance import apply_inheritance
from kubedag_runner.workflow.problems import InvalidWorkflowError

_SWEEP_INTERVAL = timedelta(hours=1)
_RUNS_COUNTED_FREELY = 1000
_PAUSE_PER_COUNTED_RUN = timedelta(minutes=1) / 100
"""A long history is counted so seldom that a run every minute adds 1% to it in between."""


class _NextCount(NamedTuple):
    """When a DAG's runs are counted again, unless its limit changes first."""

    limit: int
    time: datetime


class HistoryRetention:
    """Applies retention to each namespace every hour, and to a DAG when a DAGRun of it goes."""

    def __init__(
        self,
        archiver: RunArchiver,
        dags: DAGClient,
        tenants: TenantLister,
        definitions: DefinitionCache,
        queue: WorkQueue,
        clock: Clock,
    ) -> None:
        self._archiver = archiver
        self._dags = dags
        self._tenants = tenants
        self._definitions = definitions
        self._queue = queue
        self._clock = clock
        self._next_counts: dict[ObjectKey, _NextCount] = {}
        archiver.dagrun_deletion_handlers.append(self._enqueue)

    def start_sweeping(self, namespace: str) -> None:
        """Sweep a namespace's history now, and then every hour."""
        self._queue.add(self._sweep_namespace, ObjectKey(namespace))

    def _enqueue(self, dag_key: ObjectKey) -> None:
        self._queue.add(self._delete_expired_runs, dag_key)

    async def _sweep_namespace(self, key: ObjectKey) -> Requeue:
        await self._archiver.settle_open_runs(key.namespace)
        for dag_name in await self._archiver.history(key.namespace).list_dags():
            self._enqueue(ObjectKey(key.namespace, dag_name))
        return Requeue(self._clock.now() + _SWEEP_INTERVAL)

    async def _delete_expired_runs(self, dag_key: ObjectKey) -> None:
        try:
            limit = await self._load_limit(dag_key)
        except InvalidWorkflowError:
            # The limit cannot be known while the DAG or the base config is invalid.
            return
        if isinstance(limit, timedelta):
            await self._delete_older_than(dag_key, limit)
        elif limit is not None:
            await self._delete_all_but_newest(dag_key, limit)

    async def _load_limit(self, dag_key: ObjectKey) -> int | timedelta | None:
        """Return how many runs are kept, or for how long. None keeps all.

        Raises InvalidWorkflowError.
        """
        tenant = await self._tenants.load(dag_key.namespace)
        if not tenant:
            return None
        dag = self._dags.get(dag_key.namespace, dag_key.name)
        if not dag:
            # The history of a DAG that is gone follows the base config.
            return retention_limit(tenant.base)
        definition = await self._definitions.load(dag, tenant)
        return retention_limit(apply_inheritance(definition.main, tenant.base, is_root=True))

    async def _delete_older_than(self, dag_key: ObjectKey, max_age: timedelta) -> None:
        cutoff = self._clock.now() - max_age
        history = self._archiver.history(dag_key.namespace)
        async for summary in history.list_all(RunFilter(dag_key.name, until=cutoff)):
            if summary.finished_at and summary.finished_at <= cutoff:
                await self._archiver.delete_unless_in_cluster(summary)

    async def _delete_all_but_newest(self, dag_key: ObjectKey, limit: int) -> None:
        now = self._clock.now()
        next_count = self._next_counts.get(dag_key)
        if next_count and next_count.limit == limit and now < next_count.time:
            return
        history = self._archiver.history(dag_key.namespace)
        finished_runs = 0
        last_folder = ""
        async for entry in history.index.list_dag_entries(dag_key.name):
            # A run has two entries while it changes phase.
            if Phase(entry.phase).is_final and entry.folder != last_folder:
                last_folder = entry.folder
                finished_runs += 1
            summary = await history.read_entry(entry) if finished_runs > limit else None
            if summary and summary.finished_at:
                await self._archiver.delete_unless_in_cluster(summary)
        kept_runs = min(finished_runs, limit)
        self._next_counts.pop(dag_key, None)
        if kept_runs > _RUNS_COUNTED_FREELY:
            self._next_counts[dag_key] = _NextCount(limit, now + kept_runs * _PAUSE_PER_COUNTED_RUN)
