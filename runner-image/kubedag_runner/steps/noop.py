"""Implements `noop`."""

from kubedag_runner.steps.contract import Action, StepContext


class Noop(Action):
    """Does nothing. Such a step joins branches, or holds a place."""

    async def run(self, context: StepContext) -> None:
        pass
