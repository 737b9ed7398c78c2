"""`noop`: a step that only joins branches or holds a place."""

from kubedag_runner.steps.contract import Action, StepContext


class Noop(Action):
    async def run(self, running: StepContext) -> None:
        pass
