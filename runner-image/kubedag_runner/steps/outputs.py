"""`outputs.write`: publishes values as outputs of the run."""

from typing import Any

from pydantic import Field

from kubedag_runner.steps.contract import Action, StepContext


class Write(Action):
    values: dict[str, Any] = Field(min_length=1, description="The outputs, by name.")

    async def run(self, running: StepContext) -> None:
        running.publish(self.values)
