"""Prometheus metrics. No label holds a name that a tenant can make up at will."""

from collections import Counter as Tally
from collections.abc import Callable, Iterator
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

from kubedag.cluster.agenda import Task
from kubedag.controllers.cache import ClusterCache
from kubedag.resources.dagrun import DAGRun, Reason
from kubedag.runs.results import RunResult
from kubedag_runner.records.record import Outcome

_SECONDS = (1, 5, 15, 60, 300, 900, 3600, 4 * 3600, 86400)
_REASONS = {*Reason, *Outcome}


class Metrics(Collector):
    def __init__(self, world: ClusterCache, is_leader: Callable[[], bool]) -> None:
        self._world, self._is_leader, self.registry = world, is_leader, CollectorRegistry()
        disable_created_metrics()  # type: ignore[no-untyped-call]

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"kubedag_{name}", meaning, labels, registry=self.registry)

        def histogram(name: str, meaning: str) -> Histogram:
            return Histogram(
                f"kubedag_{name}_seconds",
                meaning,
                ["namespace"],
                registry=self.registry,
                buckets=_SECONDS,
            )

        self._ended = counter(
            "attempts", "Attempts that have ended.", "namespace", "phase", "reason"
        )
        self._skipped = counter("slots_skipped", "Slots that did not run.", "namespace", "reason")
        self._errors = counter(
            "reconcile_errors", "Tasks that failed, and are tried again.", "task"
        )
        self._duration = histogram("run_duration", "From an attempt's start to its end.")
        self._wait = histogram("queue_wait", "From a run's creation until its first pod is made.")
        self._lag = histogram("schedule_lag", "From a slot until its run is made.")
        ProcessCollector(registry=self.registry)
        self.registry.register(self)

    def count_end(self, run: DAGRun, result: RunResult, now: datetime) -> None:
        reason = result.reason if result.reason in _REASONS else "Other"
        self._ended.labels(run.namespace, result.phase, reason).inc()
        if run.status.started_at:
            # A step can write that time.
            started = min(max(run.status.started_at, run.metadata.creation_timestamp), now)
            self._duration.labels(run.namespace).observe((now - started).total_seconds())

    def count_start(self, run: DAGRun, now: datetime) -> None:
        self._wait.labels(run.namespace).observe(
            (now - run.metadata.creation_timestamp).total_seconds()
        )

    def count_slot(self, namespace: str, slot: datetime, now: datetime) -> None:
        self._lag.labels(namespace).observe((now - slot).total_seconds())

    def count_skip(self, namespace: str, reason: str) -> None:
        self._skipped.labels(namespace, reason).inc()

    def count_error(self, task: Task) -> None:
        self._errors.labels(task.reconcile.__qualname__).inc()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Only the leader says how things stand, so that a sum over replicas is right."""
        yield GaugeMetricFamily("kubedag_leader", "1 on the replica that leads.", self._is_leader())
        runs = GaugeMetricFamily(
            "kubedag_runs",
            "Runs by state: queued, running or awaiting_store.",
            labels=["namespace", "state"],
        )
        depth = GaugeMetricFamily(
            "kubedag_queue_depth",
            "Waiting runs. Queues that no Namespace defines count as one.",
            labels=["namespace", "queue"],
        )
        for namespace in self._world.namespaces.list_in("") if self._is_leader() else ():
            states = Tally(dict.fromkeys(("queued", "running", "awaiting_store"), 0))
            queues = Tally(dict.fromkeys((queue.name for queue in namespace.spec.queues), 0))
            for run in self._world.runs.list_in(namespace.name):
                states["awaiting_store"] += run.status.awaits_store
                if not run.is_finished:
                    states["running" if run.status.pod_uid else "queued"] += 1
                    if not run.status.pod_uid and run.status.queue:
                        queues[run.status.queue if run.status.queue in queues else "(other)"] += 1
            for family, counts in ((runs, states), (depth, queues)):
                for label, count in counts.items():
                    family.add_metric([namespace.name, label], count)
        yield from (runs, depth)

    async def serve(self, port: int) -> None:
        """On the event loop, where the copy of the cluster stands still."""

        async def answer(_request: web.BaseRequest) -> web.Response:
            return web.Response(
                body=generate_latest(self.registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
            )

        runner = web.ServerRunner(web.Server(answer))
        await runner.setup()
        await web.TCPSite(runner, port=port).start()
