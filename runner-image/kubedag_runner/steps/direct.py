"""`exec`: a program and its arguments, with no shell between."""

from typing import ClassVar

from pydantic import Field

from kubedag_runner.errors import StepFailed
from kubedag_runner.steps.contract import Action, Running
from kubedag_runner.system.processes import run_process
from kubedag_runner.values.references import expand
from kubedag_runner.workflow.fields import Filled, Text


class Exec(Action):
    verbatim: ClassVar = frozenset({"command", "args"})

    command: Filled = Field(description="The program.")
    args: list[Text] = Field([], description="Its arguments, each passed as one word.")

    async def run(self, running: Running) -> None:
        argv = [expand(w, running.scope, running.process_env) for w in (self.command, *self.args)]
        if code := await run_process(argv, running.launch):
            raise StepFailed(f"exit code {code}", code)
