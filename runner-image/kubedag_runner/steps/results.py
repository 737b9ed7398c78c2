"""Reports a step's result in the ways that several step types share."""

from kubedag_runner.errors import StepFailed
from kubedag_runner.records.record import Phase, RunRecord
from kubedag_runner.steps.contract import StepContext
from kubedag_runner.values.text import to_bytes
from kubedag_runner.workflow.step import Step


def check_exit_code(exit_code: int) -> None:
    """Fail the step with a command's exit code, unless that is 0."""
    if exit_code:
        raise StepFailed(f"exit code {exit_code}", exit_code)


def exit_code_of(failed_run: RunRecord) -> int:
    """Return the exit code of the last step that failed in a sub-DAG, for its caller's step."""
    codes = [step.exit_code for step in failed_run.steps if step.phase is Phase.FAILED]
    return (codes[-1] if codes else 0) or 1


def print_line(context: StepContext, text: str) -> None:
    """Write text and a line break to the step's stdout."""
    context.launch.stdout(to_bytes(f"{text}\n"))


def captures_stdout(step: Step) -> bool:
    """Return whether the step does more with its stdout than log it."""
    return bool(step.output.model_fields_set or step.stdout.model_fields_set or step.output_schema)
