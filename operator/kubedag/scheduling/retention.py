"""Decides which finished runs of a DAG are deleted."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from kubedag.resources.dagrun import SCHEDULED_AT_ANNOTATION, DAGRun
from kubedag_runner.workflow.dag import Workflow

_DEFAULT_RETENTION_DAYS = 30


class FinishedRun(NamedTuple):
    """A run, with the time at which it finished."""

    finished_at: datetime
    run: DAGRun


class Expiry(NamedTuple):
    """The runs to delete now, and when the next one is due."""

    expired: list[DAGRun]
    next_expiry: datetime | None


def is_deletable(run: DAGRun) -> bool:
    """Whether retention may delete the run.

    One that was applied under a fixed name would be applied again by GitOps, and run again.
    """
    return bool(run.metadata.generate_name) or SCHEDULED_AT_ANNOTATION in run.metadata.annotations


def newest_first(runs: Iterable[DAGRun]) -> list[FinishedRun]:
    """Return the finished runs. Of two that finished in one second, the later in line is newer."""
    finished = [FinishedRun(run.status.finished_at, run) for run in runs if run.status.finished_at]
    return sorted(
        finished, key=lambda item: (item.finished_at, item.run.status.ticket), reverse=True
    )


def find_expired(runs: Iterable[DAGRun], workflow: Workflow | None, now: datetime) -> Expiry:
    """Apply a workflow's retention to its runs. A DAG that is gone has the default retention."""
    candidates = newest_first(run for run in runs if is_deletable(run))
    limit = retention_limit(workflow)
    if limit is None:
        return Expiry([], None)
    if isinstance(limit, int):
        return Expiry([run for _, run in candidates[limit:]], None)

    expired = []
    later_deadlines = []
    for finished_at, run in candidates:
        deadline = finished_at + limit
        if deadline <= now:
            expired.append(run)
        else:
            later_deadlines.append(deadline)
    return Expiry(expired, min(later_deadlines, default=None))


def retention_limit(workflow: Workflow | None) -> int | timedelta | None:
    """Return how many runs are kept, or for how long. None means for ever."""
    if workflow and workflow.hist_retention_runs:
        return workflow.hist_retention_runs
    days = _DEFAULT_RETENTION_DAYS
    if workflow and workflow.hist_retention_days:
        days = workflow.hist_retention_days
    return timedelta(days=days) if days > 0 else None
