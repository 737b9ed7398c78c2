"""Runs commands in containers, for a step or a DAG that has `container`, and for `docker.run`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

from pydantic import Field, ValidationError, model_validator

from kubedag_runner.containers.contract import ContainerRequest, NoShellError, RunningContainer
from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.results import check_exit_code
from kubedag_runner.system.commands import build_remote_command, split_and_expand
from kubedag_runner.system.processes import ProcessOptions
from kubedag_runner.system.shells import Shell, parse_shell_field
from kubedag_runner.values.references import expand_all
from kubedag_runner.values.variables import EnvBuilder
from kubedag_runner.workflow.container import Container, PullPolicy, Volumes
from kubedag_runner.workflow.fields import Text, TextList
from kubedag_runner.workflow.problems import to_problems

Command = str | list[str]
"""Text for a shell, or a program with its arguments."""

_PLAIN_COMMAND = re.compile(
    r"""(?!\w+=)(?:\$\{[^{}]*\}|\$\w|'[^'\n]*'|"[^"`\n]*"|[^'"|&;<>()`$*?#\n])+"""
)
"""A command that needs no shell: it has no assignment, pipe, redirection, glob or comment."""

_DEFAULT_SHELL = Shell(("sh",))
_SHARED_FIELDS = frozenset({"image", "working_dir", "volumes", "env", "platform", "shell"})
"""The fields that `docker.run` and `container` both have, under the same names."""
_PORTABLE_DOCKER_OPTIONS = {
    "container": {
        "env": "env",
        "workingdir": "working_dir",
        "user": "user",
        "cmd": "command",
        "image": "image",
    },
    "host": {"binds": "volumes", "networkmode": "network"},
    "exec": {"env": "env", "workingdir": "working_dir", "user": "user"},
}
"""The Docker API's options, in lower case, that map to a field of `container`, and so to a pod."""


async def run_in_container(
    spec: Container,
    commands: Sequence[Command],
    context: StepContext,
    shell: Shell | None = None,
    docker_options: Mapping[str, Mapping[str, Any]] = {},
) -> None:
    """Run a step's commands in a container, or the image's entrypoint where that is meant.

    The entrypoint is meant if there is no command, or if there is one plain command that the image
    cannot run by itself. The command's words are then the entrypoint's arguments.
    """
    containers = context.containers
    options = replace(context.launch, env=context.own_env)
    if spec.shell:
        shell = _container_shell(spec, context)
    if spec is context.workflow.container:
        await _execute_commands(await containers.shared(), commands, context, shell, options)
        return

    request = containers.order(spec, context.scope, options.directory)
    request = replace(request, options=docker_options)
    entrypoint_arguments = None
    if not shell and not spec.exec:
        entrypoint_arguments = _as_entrypoint_arguments(commands, context)
    if commands:
        were_run = await _try_commands(
            request, commands, entrypoint_arguments, context, shell, options
        )
        if were_run:
            return

    if spec.exec:
        raise KubedagError("A container that is running already needs a command.")
    arguments = entrypoint_arguments or request.spec.command
    check_exit_code(await containers.engine.run_entrypoint(request, arguments, options))


def _container_shell(spec: Container, context: StepContext) -> Shell:
    words = expand_all(spec.shell, context.scope)
    # A single item may be a whole command line, such as "bash -e".
    command = words[0] if len(words) == 1 else words
    return Shell(parse_shell_field(command), chosen_by_step=True)


def _as_entrypoint_arguments(commands: Sequence[Command], context: StepContext) -> list[str] | None:
    """Return the words of a single command that needs no shell, or else None."""
    match commands:
        case [list(argv)]:
            return argv
        case [str(text)] if _PLAIN_COMMAND.fullmatch(text) and "$(" not in text:
            return split_and_expand(text, context.scope)
    return None


async def _try_commands(
    request: ContainerRequest,
    commands: Sequence[Command],
    entrypoint_arguments: list[str] | None,
    context: StepContext,
    shell: Shell | None,
    options: ProcessOptions,
) -> bool:
    """Start a container and run the commands in it. Return False if they are for the entrypoint.

    That is so if they can be its arguments, and the image has no shell or no such program.
    """
    try:
        container = await context.containers.engine.start(request)
    except NoShellError:
        if entrypoint_arguments:
            return False
        raise
    has_succeeded = False
    try:
        if entrypoint_arguments and not await _can_run(container, entrypoint_arguments[0], options):
            return False
        await _execute_commands(container, commands, context, shell, options)
        has_succeeded = True
    finally:
        await container.close(has_succeeded=has_succeeded)
    return True


async def _can_run(container: RunningContainer, program: str, options: ProcessOptions) -> bool:
    """Return whether the container's shell knows a program. A path is taken to be one."""
    if "/" in program:
        return True
    probe = ["sh", "-c", 'command -v -- "$1"', "sh", program]
    return await container.execute(probe, options.silent()) == 0


async def _execute_commands(
    container: RunningContainer,
    commands: Sequence[Command],
    context: StepContext,
    shell: Shell | None,
    options: ProcessOptions,
) -> None:
    for command in commands:
        if isinstance(command, str):
            argv, variables = build_remote_command(command, shell or _DEFAULT_SHELL, context.scope)
            command_options = replace(options, env={**options.env, **variables})
            exit_code = await container.execute(argv, command_options)
        else:
            exit_code = await container.execute(command, options)
        check_exit_code(exit_code)


class Run(Action):
    """Runs commands or an image's entrypoint in a container. This is `docker.run`."""

    verbatim: ClassVar = frozenset(
        {
            "command",
            "volumes",
            "image",
            "working_dir",
            "container_name",
            "platform",
            "shell",
            "env",
            "container",
            "host",
            "exec",
            "network",
        }
    )

    image: Text = Field("", description="The image to start.")
    command: TextList = Field(
        [], description="A command, or several. Without one, the entrypoint runs."
    )
    container_name: Text = Field(
        "", description="Its name in Docker. With no image, a running one."
    )
    pull: PullPolicy = Field("missing", description="When the image is pulled.")
    auto_remove: bool = Field(True, description="With `false`, Docker keeps it after a success.")
    working_dir: Text = Field("", description="Where the command runs in it.")
    volumes: Volumes = Field([], description="As `SOURCE:/target[:ro]`, from the step's directory.")
    env: Any = Field([], description="Variables beyond the workflow's and the image's.")
    platform: Text = Field("", description="Such as `linux/arm64`.")
    shell: TextList = Field([], description="The shell for the command.")
    container: dict[str, Any] = Field({}, description="The Docker API's `Config`.")
    host: dict[str, Any] = Field({}, description="The Docker API's `HostConfig`.")
    network: dict[str, Any] = Field({}, description="The Docker API's `NetworkingConfig`.")
    exec: dict[str, Any] = Field({}, description="`User`, `WorkingDir` and `Env` in a running one.")

    @model_validator(mode="after")
    def _check_container(self) -> Self:
        try:
            self.as_container()
        except ValidationError as error:
            problems = [str(problem) for problem in to_problems(error, Container)]
            raise ValueError(" ".join(problems)) from None
        return self

    def as_container(self) -> tuple[Container, dict[str, dict[str, Any]]]:
        """Split the step into a `container` and the remaining options, which only Docker takes."""
        fields = {name: getattr(self, name) for name in _SHARED_FIELDS & self.model_fields_set}
        docker_options: dict[str, dict[str, Any]] = {"network": self.network}
        for section, field_names in _PORTABLE_DOCKER_OPTIONS.items():
            for option, value in getattr(self, section).items():
                name = field_names.get(option.lower())
                if not name:
                    docker_options.setdefault(section, {})[option] = value
                elif isinstance(value, list) and isinstance(fields.get(name), list):
                    fields[name] = [*fields[name], *value]
                else:
                    fields[name] = value

        if fields.get("image"):
            fields["name"] = self.container_name
            fields["pull_policy"] = self.pull
            fields["keep_container"] = not self.auto_remove
        else:
            fields["exec"] = self.container_name
        return Container.model_validate(fields), docker_options

    async def run(self, context: StepContext) -> None:
        spec, docker_options = self.as_container()
        builder = EnvBuilder(context.scope)
        for variable in spec.env:
            builder.define(variable.name, variable.value)
        context.scope = builder.scope
        docker_options = expand_all(docker_options, context.scope)
        await run_in_container(spec, self.command, context, docker_options=docker_options)
