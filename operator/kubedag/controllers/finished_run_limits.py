"""Deletes the finished DAGRuns that are over a limit, once the run store has them."""

from datetime import datetime, timedelta
from itertools import islice

from kubedag.cluster import kinds
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.controllers.context import OperatorContext
from kubedag.controllers.frozen_plans import FrozenPlans
from kubedag.resources.finished_run import FinishedRun
from kubedag.resources.namespace import Namespace
from kubedag.scheduling import retention, slots
from kubedag.scheduling.finished_runs import DAGKey

_MIN_AGE = timedelta(seconds=10)
"""A DAG's status needs a moment to take note of its last run."""
_RUNS_PER_PASS = 100
_PAUSE_AFTER_REFUSAL = timedelta(minutes=10)
_ALL_RUNS = ObjectKey("(finished runs)")
"""No namespace can have this name, so the calls to the server delay no run."""


class FinishedRunLimiter:
    """Keeps the limits of the chart, of each Namespace and of each DAG."""

    def __init__(self, context: OperatorContext) -> None:
        self._context = context
        self._cache = context.cache
        self._plans = FrozenPlans(context)
        self._dag_limits: dict[DAGKey, int] = {}
        self._needed_runs: dict[DAGKey, str] = {}
        self._refused_until: dict[str, datetime] = {}
        """By UID, the runs of which the server has said that the store lacks them."""

    def watch(self) -> None:
        """Wake when a run finishes or settles, and when a Namespace's limit changes."""
        self._cache.runs.finished.add_handler(self._on_run_change)
        self._cache.namespaces.add_handler(self._on_namespace_change)

    def resync(self) -> None:
        self._enqueue()

    def configure_dag(self, key: ObjectKey, limit: int | None, needed_run: str = "") -> None:
        """Set a DAG's own limit, and name a run that its schedule still has to see."""
        previous = (self._dag_limits.pop(key, None), self._needed_runs.pop(key, ""))
        if limit is not None:
            self._dag_limits[key] = limit
        if needed_run:
            self._needed_runs[key] = needed_run
        if (limit, needed_run) != previous:
            self._enqueue()

    def _on_run_change(
        self, _key: ObjectKey, _old: FinishedRun | None, new: FinishedRun | None
    ) -> None:
        if new:
            self._enqueue()

    def _on_namespace_change(
        self, _key: ObjectKey, _old: Namespace | None, new: Namespace | None
    ) -> None:
        if new and new.spec.max_finished_runs is not None:
            self._enqueue()

    def _enqueue(self) -> None:
        self._context.queue.add(self.reconcile, _ALL_RUNS)

    async def reconcile(self, _key: ObjectKey) -> Requeue:
        now = self._context.clock.now()
        self._refused_until = {uid: at for uid, at in self._refused_until.items() if at > now}
        surplus = retention.find_surplus(self._cache.finished_runs, self._limits(), self._may_go)
        batch = list(islice(surplus, _RUNS_PER_PASS))
        # No other DAG's run goes in the place of one that is about to be ready.
        ready_runs = [run for run in batch if self._is_ready(run, now)]
        for run in ready_runs:
            if await self._plans.ensure_stored(run):
                await delete_finished_run(self._context, run)
            else:
                self._refused_until[run.uid] = now + _PAUSE_AFTER_REFUSAL
        if ready_runs:
            self._enqueue()
        return Requeue(now + _MIN_AGE if batch else min(self._refused_until.values(), default=None))

    def _limits(self) -> retention.Limits:
        namespace_limits = {
            namespace.name: namespace.spec.max_finished_runs
            for namespace in self._cache.namespaces.list_in("")
            if namespace.spec.max_finished_runs is not None
        }
        cluster_limit = self._context.settings.max_finished_runs
        return retention.Limits(cluster_limit, namespace_limits, self._dag_limits)

    def _may_go(self, run: FinishedRun) -> bool:
        # A retry needs the workspace's claim, which would be deleted with the DAGRun.
        has_claim = run.volume_name and not run.has_succeeded
        is_needed = self._needed_runs.get((run.namespace, run.dag)) == run.name
        return not (has_claim or is_needed or run.uid in self._refused_until)

    def _is_ready(self, run: FinishedRun, now: datetime) -> bool:
        if not run.is_settled or now < run.finished_at + _MIN_AGE:
            return False
        dag = self._cache.dags.get(run.namespace, run.dag)
        return not dag or not slots.could_fire_again(run, dag)


async def delete_finished_run(context: OperatorContext, run: FinishedRun) -> None:
    """Delete a DAGRun. Raises a 409 if it has changed since, which could be for a retry."""
    await context.cluster.delete(
        kinds.RUNS, run.namespace, run.name, resourceVersion=run.resource_version
    )
    context.cache.runs.finished.remove({"metadata": run.metadata.to_manifest()})
