"""Decides which finished runs are deleted: those past their retention, and those over a limit.

A run that is past its retention leaves the history too. One that is over a limit on finished
DAGRuns leaves only the cluster.
"""

import heapq
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from kubedag.resources.finished_run import FinishedRun
from kubedag.scheduling.finished_runs import DAGKey, FinishedRunIndex
from kubedag_runner.workflow.dag import Workflow

_DEFAULT_RETENTION_DAYS = 30


class Expiry(NamedTuple):
    """How many of the oldest runs are to be deleted now, and when the next one is due."""

    run_count: int
    next_expiry: datetime | None


class Limits(NamedTuple):
    """How many finished DAGRuns may be kept."""

    cluster: int
    namespaces: Mapping[str, int]
    dags: Mapping[DAGKey, int]


def find_expired(runs: Sequence[FinishedRun], workflow: Workflow | None, now: datetime) -> Expiry:
    """Apply a workflow's retention to its runs, oldest first. A deleted DAG has the default."""
    limit = retention_limit(workflow)
    if limit is None:
        return Expiry(0, None)
    if isinstance(limit, int):
        return Expiry(max(0, len(runs) - limit), None)
    count = bisect_right(runs, now, key=lambda run: run.finished_at + limit)
    return Expiry(count, runs[count].finished_at + limit if count < len(runs) else None)


def find_surplus(
    index: FinishedRunIndex, limits: Limits, may_delete: Callable[[FinishedRun], bool]
) -> Iterator[FinishedRun]:
    """Yield the runs to delete so that every limit holds. The index must not change meanwhile.

    Each is the oldest generated run of the DAG that has the most finished runs at that point.
    """
    deleted_counts: dict[DAGKey, int] = {}
    candidates: dict[DAGKey, Iterator[FinishedRun]] = {}

    def size_of(key: DAGKey) -> int:
        return index.by_dag[key].size - deleted_counts.get(key, 0)

    def shrink(keys: list[DAGKey], limit: int) -> Iterator[FinishedRun]:
        excess = sum(map(size_of, keys)) - limit
        busiest = [(-size_of(key), key) for key in keys] if excess > 0 else []
        heapq.heapify(busiest)
        while excess > 0 and busiest:
            _, key = heapq.heappop(busiest)
            oldest_first = filter(may_delete, index.by_dag[key].generated)
            run = next(candidates.setdefault(key, oldest_first), None)
            if run:
                yield run
                excess -= index.size_of(run)
                deleted_counts[key] = deleted_counts.get(key, 0) + index.size_of(run)
                heapq.heappush(busiest, (-size_of(key), key))

    for key in limits.dags.keys() & index.by_dag.keys():
        yield from shrink([key], limits.dags[key])
    for namespace, limit in limits.namespaces.items():
        if index.count_by_namespace[namespace] > limit:
            yield from shrink([key for key in index.by_dag if key[0] == namespace], limit)
    if index.count_by_namespace.total() > limits.cluster:
        yield from shrink(list(index.by_dag), limits.cluster)


def retention_limit(workflow: Workflow | None) -> int | timedelta | None:
    """Return how many runs are kept, or for how long. None means for ever."""
    if workflow and workflow.hist_retention_runs:
        return workflow.hist_retention_runs
    days = _DEFAULT_RETENTION_DAYS
    if workflow and workflow.hist_retention_days:
        days = workflow.hist_retention_days
    return timedelta(days=days) if days > 0 else None
