"""Implements `outputs.write`."""

from typing import Any

from pydantic import Field

from kubedag_runner.steps.contract import Action, StepContext


class Write(Action):
    """Publishes values as outputs of the run."""

    values: dict[str, Any] = Field(min_length=1, description="The outputs, by name.")

    async def run(self, context: StepContext) -> None:
        context.publish(self.values)
