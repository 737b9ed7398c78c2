"""`run`: a command, a script, or commands in a row."""

from dataclasses import replace
from typing import Self

from pydantic import Field, model_validator

from kubedag_runner.errors import StepFailed
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.commands import is_command, run_text
from kubedag_runner.system.shells import Shell, words_of
from kubedag_runner.workflow.dag import ShellCommand
from kubedag_runner.workflow.fields import Text
from kubedag_runner.workflow.spellings import BARE_WORD


class Run(Action):
    shell: ShellCommand | None = Field(None, description="Overrides the DAG's shell.")
    shell_args: list[Text] = Field([], description="Arguments for that shell.")
    shell_packages: list[Text] = Field([], description="Packages for nix-shell.")

    @model_validator(mode="after")
    def _arguments_have_a_shell(self) -> Self:
        if self.shell_args and not self.shell:
            raise ValueError("shell_args needs shell")
        return self

    def select(self, default: Shell) -> Shell:
        if not self.shell:
            return replace(default, packages=self.shell_packages)
        return Shell((*words_of(self.shell), *self.shell_args), True, self.shell_packages)

    async def run(self, running: StepContext) -> None:
        if container := running.workflow.container_of(running.step):
            from kubedag_runner.steps.container import run_in

            shell = running.shell if self.shell else None
            return await run_in(container, running.step.run, running, shell)
        if running.workflow.is_remote(running.step):
            from kubedag_runner.steps.ssh import run_on_default_host

            return await run_on_default_host(
                running.step.run, running, running.shell if self.shell else None
            )
        for text in running.step.run:
            if await _names_a_dag(text, running):
                from kubedag_runner.steps.subdag import Call

                await Call(dag=text).run(running)
            elif code := await run_text(text, running.shell, running.scope, running.launch):
                raise StepFailed(f"exit code {code}", code)
        return None


async def _names_a_dag(text: str, running: StepContext) -> bool:
    """A command always wins, so that a new DAG cannot take over an existing step."""
    return (
        bool(BARE_WORD.fullmatch(text))
        and not await is_command(text, running.shell, running.launch)
        and await running.can_call(text)
    )
