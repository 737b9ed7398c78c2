"""Runs as the API shows them, under Dagu's names where it has the same thing."""

from datetime import datetime
from typing import Any, Self

from pydantic import Field

from kubedag.resources.base import ApiModel, rfc3339
from kubedag.store.runs import StoredRun
from kubedag.store.summary import Summary
from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from kubedag_runner.values.arguments import Arguments

RUN_STATUS_NUMBERS = {
    Phase.RUNNING: 1,
    Phase.FAILED: 2,
    Phase.ABORTED: 3,
    Phase.SUCCEEDED: 4,
    Phase.QUEUED: 5,
    Phase.PARTIALLY_SUCCEEDED: 6,
}
"""Dagu's number for each phase of a run. Any other phase is 0, which means not started."""
_STEP_STATUS_NUMBERS = RUN_STATUS_NUMBERS | {Phase.SKIPPED: 5, Phase.QUEUED: 0}


class RunSummary(ApiModel):
    """A run in a list."""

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
    def from_summary(cls, summary: Summary) -> Self:
        return cls(
            namespace=summary.namespace,
            name=summary.dag,
            dag_run_id=summary.run_id,
            phase=summary.phase,
            status=RUN_STATUS_NUMBERS.get(summary.phase, 0),
            status_label=_status_label(summary.phase),
            reason=summary.reason,
            message=summary.message,
            attempt=max(summary.attempt, 1),
            trigger_type=summary.trigger,
            trigger_actor=summary.started_by,
            queued_at=_format_time(summary.created_at),
            schedule_time=_format_time(summary.scheduled_at),
            started_at=_format_time(summary.started_at),
            finished_at=_format_time(summary.finished_at),
            params=str(Arguments(summary.params)),
            notes=summary.notes,
        )

    @classmethod
    def from_record(cls, run: StoredRun, record: RunRecord) -> Self:
        """Show one attempt of a run or of a sub-DAG run."""
        summary = run.summary
        return cls(
            namespace=summary.namespace,
            name=record.dag,
            dag_run_id=run.sub_run_id or record.run_id,
            phase=record.phase,
            status=RUN_STATUS_NUMBERS.get(record.phase, 0),
            status_label=_status_label(record.phase),
            reason=record.reason,
            message=record.message,
            attempt=record.attempt,
            trigger_type=record.trigger,
            trigger_actor=summary.started_by,
            queued_at=_format_time(summary.created_at),
            schedule_time=_format_time(summary.scheduled_at),
            started_at=record.started_at,
            finished_at=record.finished_at,
            params=str(Arguments(record.params)),
            notes=record.notes,
        )


class Step(ApiModel):
    """A step's place in the workflow."""

    name: str
    depends: list[str]
    dir: str = Field(description="Where it ran.")


class SubRun(ApiModel):
    """A sub-DAG run that a step started."""

    dag_run_id: str


class Node(ApiModel):
    """A step, and how it stands in one attempt of a run."""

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
    def from_step(cls, run: StoredRun, step: StepRecord) -> Self:
        sub_run_ids = [run.qualify_sub_run_id(listed_id) for listed_id in step.sub_runs]
        return cls(
            step=Step(name=step.name, depends=step.depends, dir=step.working_dir),
            phase=step.phase,
            status=_STEP_STATUS_NUMBERS.get(step.phase, 0),
            status_label=_status_label(step.phase),
            started_at=step.started_at,
            finished_at=step.finished_at,
            exit_code=step.exit_code,
            retry_count=max(step.tries - 1, 0),
            error="" if step.phase.is_success else step.message,
            message=step.message,
            sub_runs=[SubRun(dag_run_id=sub_run_id) for sub_run_id in sub_run_ids],
        )


class RunDetails(RunSummary):
    """One attempt of a run, with its steps and its outputs."""

    attempts: list[int]
    working_dir: str
    param_values: dict[str, str]
    outputs: dict[str, str] = Field(description="Each `output` variable.")
    published: dict[str, Any] = Field(description="From `stdout.outputs` and `outputs.write`.")
    commits: dict[str, str] = Field(description="What each version of an action or a source meant.")
    nodes: list[Node]

    @classmethod
    async def load(cls, run: StoredRun, record: RunRecord) -> Self:
        return cls(
            **dict(RunSummary.from_record(run, record)),
            attempts=await run.list_attempts(),
            working_dir=record.working_dir,
            param_values=record.params,
            outputs=record.outputs,
            published=record.published,
            commits=record.commits,
            nodes=[Node.from_step(run, step) for step in record.steps],
        )


def _status_label(phase: Phase) -> str:
    return "not_started" if phase is Phase.PENDING else phase.word


def _format_time(moment: datetime | None) -> str:
    return rfc3339(moment) if moment else ""
