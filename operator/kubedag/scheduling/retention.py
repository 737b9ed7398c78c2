"""Which finished runs of a DAG are deleted."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from kubedag.resources.dagrun import SCHEDULED_AT, DAGRun
from kubedag_runner.workflow.dag import Workflow

_DEFAULT_DAYS = 30


def is_disposable(run: DAGRun) -> bool:
    """A run that was applied under a fixed name would be applied again by GitOps, and run again."""
    return bool(run.metadata.generate_name) or SCHEDULED_AT in run.metadata.annotations


def expired(
    runs: Iterable[DAGRun], workflow: Workflow | None, now: datetime
) -> tuple[list[DAGRun], datetime | None]:
    """The runs to delete, and when the next one is due. A DAG that is gone has the default."""
    ends = [
        (run.status.finished_at, run)
        for run in runs
        if run.status.finished_at and is_disposable(run)
    ]
    ends.sort(key=lambda pair: (pair[0], pair[1].status.ticket), reverse=True)
    kept = limit_of(workflow)
    if isinstance(kept, int):
        return [run for _, run in ends[kept:]], None
    if kept is None:
        return [], None
    deadlines = [(end + kept, run) for end, run in ends]
    later = [deadline for deadline, _ in deadlines if deadline > now]
    return [run for deadline, run in deadlines if deadline <= now], min(later, default=None)


def limit_of(workflow: Workflow | None) -> int | timedelta | None:
    """How many runs are kept, or for how long. None is for ever."""
    if workflow and workflow.hist_retention_runs:
        return workflow.hist_retention_runs
    days = (workflow and workflow.hist_retention_days) or _DEFAULT_DAYS
    return timedelta(days=days) if days > 0 else None
