"""A step whose `action` names a package."""

from typing import Any, Self

from kubedag_runner.errors import StepFailed
from kubedag_runner.records.record import Phase
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.problems import Problem


class Call(Action):
    """It has no fields: only the package's manifest knows its inputs."""

    @classmethod
    def check(cls, inputs: dict[str, Any]) -> list[Problem]:
        return []

    @classmethod
    def resolve(cls, inputs: dict[str, Any], scope: Scope) -> Self:
        return cls()

    async def run(self, running: StepContext) -> None:
        record, step = await running.call_package(), running.step
        if not record.phase.is_success:
            raise StepFailed(f"{record.dag}: {record.message}")
        if record.phase is Phase.PARTIALLY_SUCCEEDED:
            running.succeed_partially()
        # For later steps only. As outputs of this run they would cross a further boundary.
        running.values.declared |= record.published
        if step.output.model_fields_set or step.stdout.model_fields_set or step.output_schema:
            running.launch.stdout(as_text(record.published).encode(errors="replace") + b"\n")
