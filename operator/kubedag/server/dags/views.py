"""DAGs as the API shows them, under Dagu's names where it has the same thing.

A view is made from the raw spec and the operator's status, so that an invalid DAG can be listed,
and so that a list validates nothing.
"""

from typing import Any, Self

from pydantic import Field

from kubedag.resources.base import ApiModel, rfc3339
from kubedag.resources.dag import DAG
from kubedag.server.dags.outline import Parameter, StepOutline
from kubedag.server.runs.views import RunSummary
from kubedag.store.history import RecentRuns
from kubedag_runner.records.record import Phase
from kubedag_runner.values.text import as_text


class Schedule(ApiModel):
    """One of a DAG's schedules."""

    expression: str


class WorkflowInfo(ApiModel):
    """The descriptive fields of a DAG's spec."""

    name: str
    description: str
    group: str
    labels: list[str]
    queue: str
    schedule: list[Schedule]


class DAGFile(ApiModel):
    """A DAG in a list."""

    namespace: str
    file_name: str = Field(description="The resource's name.")
    dag: WorkflowInfo
    suspended: bool
    next_run: str
    latest_dag_run: RunSummary | None = Field(alias="latestDAGRun")
    recent: list[Phase] = Field(description="How its last runs stand, the newest first.")
    errors: list[str] = Field(description="Why it cannot run.")
    version: str
    managed_by: str = Field(description="Argo CD, Helm, Flux or kubectl, which would undo an edit.")
    synced_file: str = Field(description="Its file, if git sync keeps it.")

    @classmethod
    def from_dag(cls, dag: DAG, recent_runs: RecentRuns) -> Self:
        schedule = dag.status.schedule
        ready = dag.status.condition("Ready")
        latest = recent_runs.latest
        return cls(
            namespace=dag.namespace,
            file_name=dag.name,
            dag=_describe_workflow(dag),
            suspended=dag.is_suspended,
            next_run=rfc3339(schedule.next_run) if schedule and schedule.next_run else "",
            latest_dag_run=RunSummary.from_summary(latest) if latest else None,
            recent=recent_runs.phases,
            errors=ready.message.splitlines() if ready and ready.status != "True" else [],
            version=dag.version,
            managed_by=dag.managed_by,
            synced_file=dag.synced.file if dag.synced else "",
        )


class DAGDetails(DAGFile):
    """A DAG with its text, its steps and its parameters."""

    spec: str
    steps: list[StepOutline] = Field(description="Empty while it is invalid.")
    params: list[Parameter]


def list_labels(dag: DAG) -> list[str]:
    """Return a DAG's labels as `key` or `key=value`, from any of the forms that a spec may use."""
    written: Any = dag.spec.get("labels") or dag.spec.get("tags") or []
    if isinstance(written, str):
        return written.replace(",", " ").split()
    items = written if isinstance(written, list) else [written]
    labels = []
    for item in items:
        if isinstance(item, dict):
            labels += [f"{key}={as_text(value)}" for key, value in item.items()]
        else:
            labels.append(as_text(item))
    return labels


def _describe_workflow(dag: DAG) -> WorkflowInfo:
    expressions = []
    if dag.status.schedule:
        expressions = dag.status.schedule.summary.removesuffix(" (suspended)").split(", ")
    return WorkflowInfo(
        name=as_text(dag.spec.get("name")) or dag.name,
        description=as_text(dag.spec.get("description")),
        group=as_text(dag.spec.get("group")),
        labels=list_labels(dag),
        queue=as_text(dag.spec.get("queue")),
        schedule=[Schedule(expression=expression) for expression in expressions],
    )
