"""`log.write`: a line of output, without a shell."""

from pydantic import Field

from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.workflow.fields import Text


class Write(Action):
    message: Text = Field(description="What to print.")

    async def run(self, running: StepContext) -> None:
        running.launch.stdout(self.message.removesuffix("\n").encode(errors="replace") + b"\n")
