"""Implements the step whose `action` names an action package."""

from typing import Any, Self

from kubedag_runner.errors import StepFailed
from kubedag_runner.records.record import Phase
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.results import captures_stdout, exit_code_of, print_line
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.problems import Problem


class Call(Action):
    """Runs the package's DAG as a sub-DAG.

    It has no fields and checks nothing, because only the package's manifest knows its inputs.
    """

    @classmethod
    def check(cls, inputs: dict[str, Any]) -> list[Problem]:
        return []

    @classmethod
    def resolve(cls, inputs: dict[str, Any], scope: Scope) -> Self:
        return cls()

    async def run(self, context: StepContext) -> None:
        record = await context.call_package()
        if not record.phase.is_success:
            raise StepFailed(f"{record.dag}: {record.message}", exit_code_of(record))
        if record.phase is Phase.PARTIALLY_SUCCEEDED:
            context.succeed_partially()
        # The package's outputs are for later steps only. Publishing them would pass them on to
        # this run's own caller.
        context.values.declared |= record.published
        if captures_stdout(context.step):
            print_line(context, as_text(record.published))
