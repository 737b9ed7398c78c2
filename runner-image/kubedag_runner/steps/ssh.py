"""Implements `ssh.run` and `sftp.*`, which run commands and copy files on another host."""

import asyncio
import os
import posixpath
import secrets
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import Field

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.results import check_exit_code, print_line
from kubedag_runner.system.commands import build_remote_command
from kubedag_runner.system.files import walk
from kubedag_runner.system.shells import Shell, parse_shell_field
from kubedag_runner.values.references import expand, find_variable_references
from kubedag_runner.workflow.connections import Ssh
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.fields import NonBlank, TextList

if TYPE_CHECKING:
    from asyncssh import SFTPClient

_CLEANUP_TIMEOUT_SECONDS = 2


class _SshAction(Action, Ssh):
    """A step type whose `with` has the fields of the DAG's `ssh`, which gives their defaults."""

    @classmethod
    def with_defaults(cls, inputs: dict[str, Any], workflow: Workflow) -> dict[str, Any]:
        defaults = workflow.ssh.model_dump(exclude_unset=True) if workflow.ssh else {}
        default_host = defaults.get("host")
        names_another_host = default_host and inputs.get("host", default_host) != default_host
        # The DAG's password is for the DAG's own host, and must not be sent to another.
        if names_another_host:
            defaults.pop("password", None)
        return defaults | inputs


class Run(_SshAction):
    """Runs commands on another host, in order and over one connection."""

    verbatim: ClassVar = frozenset({"command"})

    command: TextList = Field(min_length=1, description="A command or a script, or several.")

    async def run(self, context: StepContext) -> None:
        await self.run_commands(self.command, context, None)

    async def run_commands(
        self, commands: Sequence[str | list[str]], context: StepContext, shell: Shell | None
    ) -> None:
        """Run each command, which is text for a shell or a program with its arguments."""
        from kubedag_runner.system import ssh

        if self.shell:
            shell = Shell(parse_shell_field(self.shell), chosen_by_step=True)
        elif not shell:
            shell = Shell((ssh.LOGIN_SHELL,))
        directory = expand(context.step.working_dir.strip(), context.scope)
        async with ssh.open_connection(self, context.path) as connection:
            for command in commands:
                argv, variables = _argv_and_variables(command, shell, context)
                exit_code = await ssh.run_remotely(
                    connection, argv, variables, directory, context.launch
                )
                check_exit_code(exit_code)


def _argv_and_variables(
    command: str | list[str], shell: Shell, context: StepContext
) -> tuple[list[str], dict[str, str]]:
    if not isinstance(command, str):
        return command, {}
    argv, variables = build_remote_command(command, shell, context.scope)
    # The host gets only the variables that the command names, because some are secrets.
    step_env = context.own_env
    for name, _ in find_variable_references(command):
        if name in step_env:
            variables[name] = step_env[name]
    return argv, variables


async def run_on_default_host(
    commands: Sequence[str | list[str]], context: StepContext, shell: Shell | None = None
) -> None:
    """Run the commands of a `run` or `exec` step on the host that the DAG's `ssh` names."""
    # `command` is required, but only the settings of the connection are used.
    inputs = {"command": "-"}
    if shell:
        # The step's own shell wins over the one in the DAG's `ssh`.
        inputs["shell"] = ""
    action = Run.resolve(Run.with_defaults(inputs, context.workflow), context.scope)
    await action.run_commands(commands, context, shell)


class _Transfer(_SshAction):
    """What `sftp.upload` and `sftp.download` share: the connection and the report."""

    source: NonBlank = Field(description="A file or a directory.")
    destination: NonBlank = Field(description="Its path on the other side.")

    async def run(self, context: StepContext) -> None:
        from kubedag_runner.system.ssh import SFTPError, open_connection

        async with (
            open_connection(self, context.path) as connection,
            connection.start_sftp_client() as sftp,
        ):
            try:
                file_count = await self.transfer(sftp, context)
            except SFTPError as error:
                raise KubedagError(
                    f"{self.source} cannot be copied to {self.destination}: {error.reason}."
                ) from None
        noun = "file" if file_count == 1 else "files"
        print_line(context, f"Copied {file_count} {noun}.")

    @abstractmethod
    async def transfer(self, sftp: "SFTPClient", context: StepContext) -> int:
        """Copy the source, and return the number of files."""


class Upload(_Transfer):
    """Copies a file or a directory to the other host."""

    async def transfer(self, sftp: "SFTPClient", context: StepContext) -> int:
        source = context.path(self.source)
        target = _remote_path(self.destination)
        source.stat()  # This raises if there is no such path.
        if source.is_dir():
            return await _upload_directory(sftp, source, target)
        if target.endswith("/") or await sftp.isdir(target):
            target = posixpath.join(target, source.name)
        await sftp.makedirs(posixpath.dirname(target) or ".", exist_ok=True)
        await _upload_file(sftp, source, target)
        return 1


async def _upload_directory(sftp: "SFTPClient", source: Path, target: str) -> int:
    paths = list(walk(source))
    await sftp.makedirs(target, exist_ok=True)
    file_count = 0
    for path in paths:
        remote_path = posixpath.join(target, path.relative_to(source))
        if path.is_dir():
            await sftp.makedirs(remote_path, exist_ok=True)
        else:
            await _upload_file(sftp, path, remote_path)
            file_count += 1
    return file_count


async def _upload_file(sftp: "SFTPClient", source: Path, target: str) -> None:
    temporary_path = posixpath.join(posixpath.dirname(target), _temporary_name())
    try:
        await sftp.put(source, temporary_path, preserve=True, follow_symlinks=True)
        await _replace(sftp, temporary_path, target)
    except BaseException:
        with suppress(Exception):
            await asyncio.wait_for(sftp.remove(temporary_path), _CLEANUP_TIMEOUT_SECONDS)
        raise


async def _replace(sftp: "SFTPClient", source: str, target: str) -> None:
    """Move a file over another. Only a server with OpenSSH's extension can do that in one step."""
    from asyncssh import SFTPOpUnsupported

    with suppress(SFTPOpUnsupported):
        await sftp.posix_rename(source, target)
        return
    if not await sftp.isfile(target):
        await sftp.rename(source, target)
        return
    # The old file is only moved aside, so that it is not lost if the second rename fails.
    old_file = f"{source}.old"
    await sftp.rename(target, old_file)
    try:
        await sftp.rename(source, target)
    except BaseException:
        await sftp.rename(old_file, target)
        raise
    await sftp.remove(old_file)


class Download(_Transfer):
    """Copies a file or a directory from the other host."""

    async def transfer(self, sftp: "SFTPClient", context: StepContext) -> int:
        source = _remote_path(self.source)
        target = context.path(self.destination)
        is_file = not await sftp.isdir(source)
        if is_file and (self.destination.endswith("/") or target.is_dir()):
            target /= posixpath.basename(source)
        return await _download(sftp, source, target)


async def _download(sftp: "SFTPClient", source: str, target: Path) -> int:
    """Download a file or a whole directory, and return the number of files."""
    if not await sftp.isdir(source):
        await _download_file(sftp, source, target)
        return 1
    target.mkdir(parents=True, exist_ok=True)
    file_count = 0
    for name in await sftp.listdir(source):
        # The host chooses these names and links, and none of them may lead outside.
        remote_path = posixpath.join(source, name)
        is_link_to_non_file = await sftp.islink(remote_path) and not await sftp.isfile(remote_path)
        is_plain_name = name not in ("", ".", "..") and "/" not in name
        if is_plain_name and not is_link_to_non_file:
            file_count += await _download(sftp, remote_path, target / name)
    return file_count


async def _download_file(sftp: "SFTPClient", source: str, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary_path = target.with_name(_temporary_name())
    try:
        await sftp.get(source, temporary_path, preserve=True, follow_symlinks=True)
        # This drops the setuid, setgid and sticky bits.
        temporary_path.chmod(temporary_path.stat().st_mode & 0o777)
        os.replace(temporary_path, target)
    finally:
        temporary_path.unlink(missing_ok=True)


def _remote_path(path: str) -> str:
    """Drop a leading `~`. SFTP does not expand it, and starts a relative path at home anyway."""
    return "." if path == "~" else path.removeprefix("~/")


def _temporary_name() -> str:
    """Return a name for a file in transit, which gets its real name only once it is complete."""
    return f".kubedag-{secrets.token_hex(6)}"
