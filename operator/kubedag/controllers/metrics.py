"""The operator's Prometheus metrics. No label holds a name that a tenant can make up at will."""

import collections
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager
from datetime import datetime

from aiohttp import web
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from kubedag.cluster.workqueue import WorkItem
from kubedag.controllers.cache import ClusterCache
from kubedag.resources.dagrun import DAGRun, Reason
from kubedag.resources.namespace import Namespace
from kubedag.resources.store_usage import StoreUsage
from kubedag.runs.results import RunResult
from kubedag_runner.records.record import EndReason

_BUCKET_SECONDS = (1, 5, 15, 60, 300, 900, 3600, 4 * 3600, 86400)
_KNOWN_REASONS = {*Reason, *EndReason}
_USAGE_DESCRIPTIONS = {
    "bytes": "The bytes in use in the run store.",
    "objects": "The objects in use in the run store. On a volume, inodes.",
    "max_bytes": "The limit of bytes, or 0 for none.",
    "max_objects": "The limit of objects or inodes, or 0 for none.",
}


class Metrics(Collector):
    """Counts what the reconcilers do, and reads the gauges from the cache at each scrape."""

    def __init__(self, cache: ClusterCache, is_leader: Callable[[], bool]) -> None:
        self._cache = cache
        self._is_leader = is_leader
        self.store_usage: StoreUsage | None = None
        self._registry = CollectorRegistry()
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._attempts = self._counter(
            "attempts", "Attempts that have ended.", ["namespace", "phase", "reason"]
        )
        self._skipped_slots = self._counter(
            "slots_skipped", "Slots that did not run.", ["namespace", "reason"]
        )
        self._errors = self._counter(
            "reconcile_errors", "Tasks that failed, and are tried again.", ["task"]
        )
        self._run_duration = self._histogram("run_duration", "From an attempt's start to its end.")
        self._queue_wait = self._histogram(
            "queue_wait", "From a run's creation until its first pod is made."
        )
        self._schedule_lag = self._histogram("schedule_lag", "From a slot until its run is made.")
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def _counter(self, name: str, description: str, labels: list[str]) -> Counter:
        return Counter(f"kubedag_{name}", description, labels, registry=self._registry)

    def _histogram(self, name: str, description: str) -> Histogram:
        return Histogram(
            f"kubedag_{name}_seconds",
            description,
            ["namespace"],
            registry=self._registry,
            buckets=_BUCKET_SECONDS,
        )

    def count_attempt(self, run: DAGRun, result: RunResult, now: datetime) -> None:
        """Count an attempt that has ended, and observe how long it took."""
        reason = result.reason if result.reason in _KNOWN_REASONS else "Other"
        self._attempts.labels(run.namespace, result.phase, reason).inc()
        if run.status.started_at:
            # A step can write that time, so it is clamped to what is possible.
            started_at = min(max(run.status.started_at, run.metadata.creation_timestamp), now)
            self._run_duration.labels(run.namespace).observe((now - started_at).total_seconds())

    def observe_queue_wait(self, run: DAGRun, now: datetime) -> None:
        wait = now - run.metadata.creation_timestamp
        self._queue_wait.labels(run.namespace).observe(wait.total_seconds())

    def observe_schedule_lag(self, namespace: str, slot: datetime, now: datetime) -> None:
        self._schedule_lag.labels(namespace).observe((now - slot).total_seconds())

    def count_skipped_slot(self, namespace: str, reason: str) -> None:
        self._skipped_slots.labels(namespace, reason).inc()

    def count_error(self, item: WorkItem) -> None:
        self._errors.labels(item.reconcile.__qualname__).inc()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Yield the gauges. Only the leader reports runs, so that a sum over replicas is right."""
        is_leader = self._is_leader()
        yield GaugeMetricFamily("kubedag_leader", "1 on the replica that leads.", is_leader)
        runs_gauge = GaugeMetricFamily(
            "kubedag_runs",
            "Runs by state: queued, running or awaiting_store.",
            labels=["namespace", "state"],
        )
        depth_gauge = GaugeMetricFamily(
            "kubedag_queue_depth",
            "Waiting runs. Queues that no Namespace defines count as one.",
            labels=["namespace", "queue"],
        )
        finished_gauge = GaugeMetricFamily(
            "kubedag_finished_runs", "Finished DAGRuns in the cluster.", labels=["namespace"]
        )
        awaiting_store = self._count_awaiting_store()
        namespaces = self._cache.namespaces.list_in("") if is_leader else []
        for namespace in namespaces:
            runs = self._cache.runs.list_in(namespace.name)
            counts = _count_by_state(runs) | {"awaiting_store": awaiting_store[namespace.name]}
            finished_count = self._cache.finished_runs.count_by_namespace[namespace.name]
            finished_gauge.add_metric([namespace.name], finished_count)
            for state, count in counts.items():
                runs_gauge.add_metric([namespace.name, state], count)
            for queue, count in _count_by_queue(namespace, runs).items():
                depth_gauge.add_metric([namespace.name, queue], count)
        yield runs_gauge
        yield depth_gauge
        yield finished_gauge
        yield from _store_gauges(self.store_usage if is_leader else None)

    def _count_awaiting_store(self) -> collections.Counter[str]:
        unfinished = [run for run in self._cache.runs.list_all() if run.status.is_waiting_for_store]
        finished = self._cache.finished_runs.waiting_for_store.values()
        namespaces = [run.namespace for run in unfinished] + [run.namespace for run in finished]
        return collections.Counter(namespaces)

    @asynccontextmanager
    async def serve(self, port: int, host: str | None = None) -> AsyncIterator[None]:
        """Serve the metrics from the event loop, where the cache cannot change during a scrape."""

        async def scrape(_request: web.BaseRequest) -> web.Response:
            headers = {"Content-Type": CONTENT_TYPE_LATEST}
            return web.Response(body=generate_latest(self._registry), headers=headers)

        runner = web.ServerRunner(web.Server(scrape))
        await runner.setup()
        try:
            await web.TCPSite(runner, host, port).start()
            yield
        finally:
            await runner.cleanup()


def _store_gauges(store: StoreUsage | None) -> Iterator[GaugeMetricFamily]:
    store = store or StoreUsage(volume=None, namespaces={})
    for field, description in _USAGE_DESCRIPTIONS.items():
        gauge = GaugeMetricFamily(f"kubedag_store_{field}", description, labels=["namespace"])
        for namespace, usage in store.namespaces.items():
            gauge.add_metric([namespace], getattr(usage, field))
        yield gauge
        volume_value = getattr(store.volume, field) if store.volume else None
        yield GaugeMetricFamily(f"kubedag_store_volume_{field}", description, volume_value)


def _count_by_state(runs: list[DAGRun]) -> dict[str, int]:
    running = sum(1 for run in runs if run.status.pod_uid)
    return {"queued": len(runs) - running, "running": running}


def _count_by_queue(namespace: Namespace, runs: list[DAGRun]) -> dict[str, int]:
    defined_queues = [queue.name for queue in namespace.spec.queues]
    counts = dict.fromkeys(defined_queues, 0)
    for run in runs:
        if not run.status.pod_uid and run.status.queue:
            label = run.status.queue if run.status.queue in defined_queues else "(other)"
            counts[label] = counts.get(label, 0) + 1
    return counts
