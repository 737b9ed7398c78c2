"""`ssh.run` and `sftp.*`: commands and files on another host."""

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

from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.commands import portable
from kubedag_runner.system.files import walk
from kubedag_runner.system.shells import Shell, words_of
from kubedag_runner.values.references import expand, variables_in
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.fields import Filled, Texts
from kubedag_runner.workflow.servers import Ssh

if TYPE_CHECKING:
    from asyncssh import SFTPClient


class _OnHost(Action, Ssh):
    @classmethod
    def with_defaults(cls, inputs: dict[str, Any], workflow: Workflow) -> dict[str, Any]:
        """The DAG's password is for its own host, not for another that a step names."""
        shared = workflow.ssh.model_dump(exclude_unset=True) if workflow.ssh else {}
        if inputs.get("host", shared.get("host")) != shared.get("host") and shared.get("host"):
            shared.pop("password", None)
        return shared | inputs


class Run(_OnHost):
    verbatim: ClassVar = frozenset({"command"})

    command: Texts = Field(min_length=1, description="A command or a script, or several.")

    async def run(self, running: StepContext) -> None:
        await self.run_each(self.command, running, None)

    async def run_each(
        self, commands: Sequence[str | list[str]], running: StepContext, shell: Shell | None
    ) -> None:
        from kubedag_runner.system import ssh

        shell = Shell(words_of(self.shell), chosen_by_step=True) if self.shell else shell
        directory, own = expand(running.step.working_dir.strip(), running.scope), running.own_env
        async with ssh.connected(self, running.path) as connection:
            for command in commands:
                argv, variables = command, dict[str, str]()
                if isinstance(command, str):
                    argv, variables = portable(
                        command, shell or Shell((ssh.LOGIN_SHELL,)), running.scope
                    )
                    # The host gets only those that the command names, because some are secrets.
                    variables |= {
                        name: own[name] for name, _ in variables_in(command) if name in own
                    }
                if code := await ssh.run_remotely(
                    connection, argv, variables, directory, running.launch
                ):
                    raise StepFailed(f"exit code {code}", code)


async def run_on_default_host(
    commands: Sequence[str | list[str]], running: StepContext, shell: Shell | None = None
) -> None:
    inputs = Run.with_defaults(
        {"command": "-"} | ({"shell": ""} if shell else {}), running.workflow
    )
    await Run.resolve(inputs, running.scope).run_each(commands, running, shell)


class _Transfer(_OnHost):
    source: Filled = Field(description="A file or a directory.")
    destination: Filled = Field(description="Its path on the other side.")

    async def run(self, running: StepContext) -> None:
        from kubedag_runner.system.ssh import SFTPError, connected

        async with (
            connected(self, running.path) as connection,
            connection.start_sftp_client() as sftp,
        ):
            try:
                count = await self.transfer(sftp, running)
            except SFTPError as error:
                raise KubedagError(
                    f"{self.source} cannot be copied to {self.destination}: {error.reason}."
                ) from None
        running.launch.stdout(f"Copied {count} file{'s' * (count != 1)}.\n".encode())

    @abstractmethod
    async def transfer(self, sftp: "SFTPClient", running: StepContext) -> int: ...


def _remote(path: str) -> str:
    """A relative path starts at home, so `~` adds nothing."""
    return path.removeprefix("~/") if path != "~" else "."


def _draft_name() -> str:
    """A file has its name only once it is whole."""
    return f".kubedag-{secrets.token_hex(6)}"


class Upload(_Transfer):
    async def transfer(self, sftp: "SFTPClient", running: StepContext) -> int:
        source, target = running.path(self.source), _remote(self.destination)
        source.stat()
        if source.is_dir():
            pairs = [
                (source, target),
                *((p, posixpath.join(target, p.relative_to(source))) for p in walk(source)),
            ]
        else:
            is_folder = target.endswith("/") or await sftp.isdir(target)
            pairs = [(source, posixpath.join(target, source.name) if is_folder else target)]
            await sftp.makedirs(posixpath.dirname(pairs[0][1]) or ".", exist_ok=True)
        for path, remote in pairs:
            if path.is_dir():
                await sftp.makedirs(remote, exist_ok=True)
                continue
            draft = posixpath.join(posixpath.dirname(remote), _draft_name())
            try:
                await sftp.put(path, draft, preserve=True, follow_symlinks=True)
                await sftp.posix_rename(draft, remote)
            except BaseException:
                with suppress(Exception):
                    await asyncio.wait_for(sftp.remove(draft), 2)
                raise
        return sum(not path.is_dir() for path, _ in pairs)


class Download(_Transfer):
    async def transfer(self, sftp: "SFTPClient", running: StepContext) -> int:
        source, target = _remote(self.source), running.path(self.destination)
        if not await sftp.isdir(source) and (self.destination.endswith("/") or target.is_dir()):
            target /= posixpath.basename(source)
        return await self._fetch(sftp, source, target)

    async def _fetch(self, sftp: "SFTPClient", source: str, target: Path) -> int:
        if await sftp.isdir(source):
            target.mkdir(parents=True, exist_ok=True)
            count = 0
            for name in await sftp.listdir(source):
                # The host chooses these names and links, and none may lead outside.
                below = posixpath.join(source, name)
                is_linked_folder = await sftp.islink(below) and not await sftp.isfile(below)
                if name not in ("", ".", "..") and "/" not in name and not is_linked_folder:
                    count += await self._fetch(sftp, below, target / name)
            return count
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(_draft_name())
        try:
            await sftp.get(source, draft, preserve=True, follow_symlinks=True)
            draft.chmod(draft.stat().st_mode & 0o777)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
        return 1
