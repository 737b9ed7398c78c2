"""Implements `run`, the step type of a step that names no `action`."""

from dataclasses import replace
from typing import Self

from pydantic import Field, model_validator

from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.results import check_exit_code
from kubedag_runner.system.commands import is_command, run_shell_text
from kubedag_runner.system.shells import Shell, parse_shell_field
from kubedag_runner.workflow.dag import ShellCommand
from kubedag_runner.workflow.fields import Text
from kubedag_runner.workflow.spellings import BARE_WORD


class Run(Action):
    """Runs the step's commands or scripts in order: here, in a container or over SSH."""

    shell: ShellCommand | None = Field(None, description="Overrides the DAG's shell.")
    shell_args: list[Text] = Field([], description="Arguments for that shell.")
    shell_packages: list[Text] = Field([], description="Packages for nix-shell.")

    @model_validator(mode="after")
    def _check_arguments_have_shell(self) -> Self:
        if self.shell_args and not self.shell:
            raise ValueError("shell_args needs shell")
        return self

    def select_shell(self, default: Shell) -> Shell:
        """Return the step's own shell if it names one, and else the DAG's."""
        if not self.shell:
            return replace(default, packages=self.shell_packages)
        words = (*parse_shell_field(self.shell), *self.shell_args)
        return Shell(words, chosen_by_step=True, packages=self.shell_packages)

    async def run(self, context: StepContext) -> None:
        commands = context.step.run
        container = context.workflow.container_of(context.step)
        # The DAG's shell is one of this machine, so only a step's own shell is used elsewhere.
        step_shell = context.shell if self.shell else None
        if container:
            from kubedag_runner.steps.container import run_in_container

            await run_in_container(container, commands, context, step_shell)
        elif context.workflow.is_remote(context.step):
            from kubedag_runner.steps.ssh import run_on_default_host

            await run_on_default_host(commands, context, step_shell)
        else:
            for command in commands:
                await _run_locally(command, context)


async def _run_locally(command: str, context: StepContext) -> None:
    if await _is_dag_name(command, context):
        from kubedag_runner.steps import subdag

        await subdag.Call(dag=command).run(context)
    else:
        check_exit_code(await run_shell_text(command, context.shell, context.scope, context.launch))


def describe_program_and_dag(name: str) -> str:
    """Return the warning for `run: name` where both a program and a DAG have that name."""
    return (
        f"`run: {name}` runs the program, and not the DAG of that name. "
        "To call the DAG, write `action: dag.run`."
    )


async def _is_dag_name(command: str, context: StepContext) -> bool:
    """Return whether a command is one word that names a DAG and no program.

    A program always wins, so that a new DAG cannot take over an existing step.
    """
    if not BARE_WORD.fullmatch(command):
        return False
    if await is_command(command, context.shell, context.launch):
        if context.knows_dag(command):
            context.scope.warn(describe_program_and_dag(command))
        return False
    return await context.can_call(command)
