"""Implements `log.write`, which needs no shell."""

from pydantic import Field

from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.workflow.fields import Text


class Write(Action):
    """Prints a message as one line of the step's stdout."""

    message: Text = Field(description="What to print.")

    async def run(self, context: StepContext) -> None:
        line = self.message.removesuffix("\n") + "\n"
        context.launch.stdout(line.encode(errors="surrogateescape"))
