"""Commands in a container: under `container`, and as `docker.run`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

from pydantic import Field, ValidationError, model_validator

from kubedag_runner.containers.contract import ContainerRequest, NoShellError, RunningContainer
from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.commands import plain_words, portable
from kubedag_runner.system.processes import ProcessOptions
from kubedag_runner.system.shells import Shell, words_of
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.workflow.container import Container, PullPolicy, Volumes
from kubedag_runner.workflow.fields import Text, Texts
from kubedag_runner.workflow.problems import explain

Command = str | list[str]
"""Text for a shell, or a program with its arguments."""

_PLAIN = re.compile(r"""(?!\w+=)(?:\$\{[^{}]*\}|\$\w|'[^'\n]*'|"[^"`\n]*"|[^'"|&;<>()`$*?#\n])+""")
_PORTABLE = {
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


async def run_in(
    spec: Container,
    commands: Sequence[Command],
    running: StepContext,
    shell: Shell | None = None,
    options: Mapping[str, Mapping[str, Any]] = {},
) -> None:
    containers, launch = running.containers, replace(running.launch, env=running.own_env)
    if spec.shell:
        words = expand_all(spec.shell, running.scope)
        shell = Shell(words_of(words if len(words) > 1 else words[0]), chosen_by_step=True)
    if spec is running.workflow.container:
        return await _each(await containers.shared(), commands, running, shell, launch)
    order = replace(containers.order(spec, running.scope, launch.directory), options=options)
    arguments = None if shell or spec.exec else _as_arguments(commands, running)
    if commands and await _in_a_shell(order, commands, arguments, running, shell, launch):
        return None
    if spec.exec:
        raise KubedagError("A container that is running already needs a command.")
    arguments = arguments or order.spec.command
    if code := await containers.engine.run_entrypoint(order, arguments, launch):
        raise StepFailed(f"exit code {code}", code)
    return None


def _as_arguments(commands: Sequence[Command], running: StepContext) -> list[str] | None:
    """One command that needs no shell could also be meant for the image's entrypoint."""
    match commands:
        case [list(argv)]:
            return argv
        case [str(text)] if _PLAIN.fullmatch(text) and "$(" not in text:
            return plain_words(text, running.scope)
    return None


async def _in_a_shell(
    order: ContainerRequest,
    commands: Sequence[Command],
    arguments: list[str] | None,
    running: StepContext,
    shell: Shell | None,
    launch: ProcessOptions,
) -> bool:
    """False where the image has no such program, so the words must be for its entrypoint."""
    try:
        started = await running.containers.engine.start(order)
    except NoShellError:
        if arguments:
            return False
        raise
    has_succeeded = False
    try:
        probe = ["sh", "-c", 'command -v -- "$1"', "sh", *(arguments or [])[:1]]
        if arguments and "/" not in arguments[0] and await started.execute(probe, launch.silent()):
            return False
        await _each(started, commands, running, shell, launch)
        has_succeeded = True
    finally:
        await started.close(has_succeeded=has_succeeded)
    return True


async def _each(
    started: RunningContainer,
    commands: Sequence[Command],
    running: StepContext,
    shell: Shell | None,
    launch: ProcessOptions,
) -> None:
    for command in commands:
        argv, variables = (
            portable(command, shell or Shell(("sh",)), running.scope)
            if isinstance(command, str)
            else (command, {})
        )
        if code := await started.execute(argv, replace(launch, env={**launch.env, **variables})):
            raise StepFailed(f"exit code {code}", code)


class Run(Action):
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
    command: Texts = Field(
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
    shell: Texts = Field([], description="The shell for the command.")
    container: dict[str, Any] = Field({}, description="The Docker API's `Config`.")
    host: dict[str, Any] = Field({}, description="The Docker API's `HostConfig`.")
    network: dict[str, Any] = Field({}, description="The Docker API's `NetworkingConfig`.")
    exec: dict[str, Any] = Field({}, description="`User`, `WorkingDir` and `Env` in a running one.")

    @model_validator(mode="after")
    def _names_a_container(self) -> Self:
        try:
            self.as_container()
        except ValidationError as error:
            raise ValueError(" ".join(map(str, explain(error, Container)))) from None
        return self

    def as_container(self) -> tuple[Container, dict[str, dict[str, Any]]]:
        """What `container` has a field for, and the rest, which only Docker can take."""
        same = {
            "image",
            "working_dir",
            "volumes",
            "env",
            "platform",
            "shell",
        } & self.model_fields_set
        fields = {name: getattr(self, name) for name in same}
        options: dict[str, dict[str, Any]] = {"network": self.network}
        for part, known in _PORTABLE.items():
            for key, value in getattr(self, part).items():
                if not (name := known.get(key.lower())):
                    options.setdefault(part, {})[key] = value
                elif isinstance(value, list) and isinstance(fields.get(name), list):
                    fields[name] = [*fields[name], *value]
                else:
                    fields[name] = value
        if fields.get("image"):
            fields |= {
                "name": self.container_name,
                "pull_policy": self.pull,
                "keep_container": not self.auto_remove,
            }
        else:
            fields["exec"] = self.container_name
        return Container.model_validate(fields), options

    async def run(self, running: StepContext) -> None:
        spec, options = self.as_container()
        for each in spec.env:
            running.scope = running.scope.with_env({each.name: expand(each.value, running.scope)})
        await run_in(spec, self.command, running, options=expand_all(options, running.scope))
