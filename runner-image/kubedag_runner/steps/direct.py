"""`exec`: a program and its arguments, with no shell between."""

from typing import ClassVar

from pydantic import Field

from kubedag_runner.errors import StepFailed
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.processes import run_process
from kubedag_runner.values.references import expand
from kubedag_runner.workflow.fields import Filled, Text


class Exec(Action):
    verbatim: ClassVar = frozenset({"command", "args"})

    command: Filled = Field(description="The program.")
    args: list[Text] = Field([], description="Its arguments, each passed as one word.")

    async def run(self, running: StepContext) -> None:
        container, is_remote = (
            running.workflow.container_of(running.step),
            running.workflow.is_remote(running.step),
        )
        local = None if container or is_remote else running.process_env
        argv = [expand(word, running.scope, local) for word in (self.command, *self.args)]
        if container:
            from kubedag_runner.steps.container import run_in

            return await run_in(container, [argv], running)
        if is_remote:
            from kubedag_runner.steps.ssh import run_on_default_host

            return await run_on_default_host([argv], running)
        if code := await run_process(argv, running.launch):
            raise StepFailed(f"exit code {code}", code)
        return None
