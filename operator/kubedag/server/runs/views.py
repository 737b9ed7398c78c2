"""Runs and pages as the API shows them, under Dagu's names where it has the same thing."""

from typing import Annotated, Any, Self, TypeVar

from fastapi import Query
from pydantic import Field

from kubedag.resources.base import ApiModel, rfc3339
from kubedag.store.runs import StoredRun
from kubedag.store.summary import Summary
from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from kubedag_runner.values.arguments import Arguments

T = TypeVar("T")

RUN_STATUS = {
    Phase.RUNNING: 1,
    Phase.FAILED: 2,
    Phase.ABORTED: 3,
    Phase.SUCCEEDED: 4,
    Phase.QUEUED: 5,
    Phase.PARTIALLY_SUCCEEDED: 6,
}
_STEP_STATUS = RUN_STATUS | {Phase.SKIPPED: 5, Phase.QUEUED: 0}

Page = Annotated[int, Query(ge=1, le=10**6, description="Counts from 1.")]
PerPage = Annotated[int, Query(alias="perPage", ge=1, le=1000)]


class Pagination(ApiModel):
    total_records: int
    current_page: int
    total_pages: int
    next_page: int
    prev_page: int


def paged(items: list[T], page: int, size: int) -> tuple[list[T], Pagination]:
    pages = max(1, -(-len(items) // size))
    pagination = Pagination(
        total_records=len(items),
        current_page=page,
        total_pages=pages,
        next_page=min(page + 1, pages),
        prev_page=max(page - 1, 1),
    )
    return items[(page - 1) * size : page * size], pagination


def _label(phase: Phase) -> str:
    return "not_started" if phase is Phase.PENDING else phase.word


class RunSummary(ApiModel):
    namespace: str
    name: str = Field(description="The DAG.")
    dag_run_id: str
    phase: Phase = Field(description="As in a DAGRun's status.")
    status: int = Field(description="The phase as Dagu's number.")
    status_label: str = Field(description="The phase as Dagu's word.")
    reason: str
    message: str
    attempt: int
    trigger_type: str
    trigger_actor: str = Field(description="Who or what started it.")
    queued_at: str
    schedule_time: str
    started_at: str
    finished_at: str
    params: str
    notes: list[str] = Field(description="What was not stored, kept or found.")

    @classmethod
    def of(cls, summary: Summary, **changes: Any) -> Self:
        times = {
            "queued_at": summary.created_at,
            "schedule_time": summary.scheduled_at,
            "started_at": summary.started_at,
            "finished_at": summary.finished_at,
        }
        fields: dict[str, Any] = {
            "namespace": summary.namespace,
            "name": summary.dag,
            "dag_run_id": summary.run_id,
            "phase": summary.phase,
            "reason": summary.reason,
            "message": summary.message,
            "attempt": max(summary.attempt, 1),
            "trigger_type": summary.trigger,
            "trigger_actor": summary.started_by,
            "params": str(Arguments(summary.params)),
            "notes": summary.notes,
            **{name: rfc3339(time) if time else "" for name, time in times.items()},
        } | changes
        phase = Phase(fields["phase"])
        return cls.model_validate(
            fields | {"status": RUN_STATUS.get(phase, 0), "status_label": _label(phase)}
        )


class Step(ApiModel):
    name: str
    depends: list[str]
    dir: str = Field(description="Where it ran.")


class SubRun(ApiModel):
    dag_run_id: str


class Node(ApiModel):
    step: Step
    phase: Phase
    status: int
    status_label: str
    started_at: str
    finished_at: str
    exit_code: int
    retry_count: int
    error: str = Field(description="Why it failed or was skipped.")
    message: str
    sub_runs: list[SubRun]

    @classmethod
    def of(cls, run: StoredRun, step: StepRecord) -> Self:
        return cls(
            step=Step(name=step.name, depends=step.depends, dir=step.working_dir),
            phase=step.phase,
            status=_STEP_STATUS.get(step.phase, 0),
            status_label=_label(step.phase),
            started_at=step.started_at,
            finished_at=step.finished_at,
            exit_code=step.exit_code,
            retry_count=max(step.tries - 1, 0),
            error="" if step.phase.is_success else step.message,
            message=step.message,
            sub_runs=[SubRun(dag_run_id=run.id_below(each)) for each in step.sub_runs],
        )


def _from_record(run: StoredRun, record: RunRecord) -> dict[str, Any]:
    same = ("phase", "reason", "message", "attempt", "started_at", "finished_at", "notes")
    return {name: getattr(record, name) for name in same} | {
        "name": record.dag,
        "dag_run_id": run.sub_run_id or record.run_id,
        "trigger_type": record.trigger,
        "params": str(Arguments(record.params)),
    }


def sub_run_summary(run: StoredRun, record: RunRecord) -> RunSummary:
    return RunSummary.of(run.summary, **_from_record(run, record))


class RunDetails(RunSummary):
    attempts: list[int]
    working_dir: str
    param_values: dict[str, str]
    outputs: dict[str, str] = Field(description="Each `output` variable.")
    published: dict[str, Any] = Field(description="From `stdout.outputs` and `outputs.write`.")
    commits: dict[str, str] = Field(description="What each version of an action or a source meant.")
    nodes: list[Node]

    @classmethod
    async def read(cls, run: StoredRun, record: RunRecord) -> Self:
        return cls.of(
            run.summary,
            **_from_record(run, record),
            attempts=await run.attempts(),
            working_dir=record.working_dir,
            param_values=record.params,
            outputs=record.outputs,
            published=record.published,
            commits=record.commits,
            nodes=[Node.of(run, step) for step in record.steps],
        )
