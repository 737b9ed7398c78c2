"""Implements `exec`."""

from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field

from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.results import check_exit_code
from kubedag_runner.system.processes import run_process
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.fields import NonBlank, Text


class Exec(Action):
    """Runs a program with its arguments and no shell: here, in a container or over SSH."""

    verbatim: ClassVar = frozenset({"command", "args"})

    command: NonBlank = Field(description="The program.")
    args: list[Text] = Field([], description="Its arguments, each passed as one word.")

    async def run(self, context: StepContext) -> None:
        container = context.workflow.container_of(context.step)
        if container:
            from kubedag_runner.steps.container import run_in_container

            await run_in_container(container, [self._argv(context.scope)], context)
        elif context.workflow.is_remote(context.step):
            from kubedag_runner.steps.ssh import run_on_default_host

            await run_on_default_host([self._argv(context.scope)], context)
        else:
            # Only a command on this machine may read the runner's own variables.
            argv = self._argv(context.scope, context.process_env)
            check_exit_code(await run_process(argv, context.launch))

    def _argv(self, scope: Scope, process_env: Mapping[str, str] | None = None) -> list[str]:
        return [expand(word, scope, process_env) for word in (self.command, *self.args)]
