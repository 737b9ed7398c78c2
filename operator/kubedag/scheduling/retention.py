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
    if workflow and workflow.hist_retention_runs:
        return [run for _, run in ends[workflow.hist_retention_runs :]], None
    days = (workflow and workflow.hist_retention_days) or _DEFAULT_DAYS
    if days < 0:
        return [], None
    deadlines = [(end + timedelta(days=days), run) for end, run in ends]
    later = [deadline for deadline, _ in deadlines if deadline > now]
    return [run for deadline, run in deadlines if deadline <= now], min(later, default=None)
