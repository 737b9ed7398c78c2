"""Installs a workflow's tools with aqua.

Each tool has a folder of its own in the cache, with a lock, and is used only once its `bin` exists.
So concurrent runs install a tool once, and an interrupted run leaves nothing half installed.
"""

import asyncio
import fcntl
import json
import os
import platform
import re
import shutil
import sysconfig
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from kubedag_runner.actions.remote import GitRemotes
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import digest, to_path_segment
from kubedag_runner.system.files import read_text
from kubedag_runner.system.processes import ProcessOptions, run_process
from kubedag_runner.workflow.packages import PackageReference
from kubedag_runner.workflow.tools import Tool, Tools

_MAX_REGISTRY_BYTES = 64 * 1024 * 1024
_LOCK_POLL_SECONDS = 0.05
_AQUA_MISSING = (
    "it needs the program aqua, which is not on PATH. kubedag includes it only on Linux (amd64 and "
    "arm64) and on Macs with Apple silicon. Install it with `brew install aqua`, or as "
    "https://aquaproj.github.io/docs/install describes."
)


@dataclass(slots=True)
class ToolInstaller:
    """Installs the tools of one workflow into the cache."""

    tools: Tools
    remotes: GitRemotes
    cache: Path
    directory: Path
    """The folder that a `local` registry's path is relative to."""
    env: Mapping[str, str]
    _registry_text: str = ""

    async def install(self) -> list[Path]:
        """Install each tool that is not in the cache, and return the folders to put on PATH."""
        registry = self.tools.registry
        if registry.type == "local":
            registry_key = await self._read_registry()
        else:
            registry_key = registry.model_dump_json()
        bin_folders = []
        for tool in self.tools.packages:
            folder = self._cache_folder(tool, registry_key)
            if not (folder / "bin").exists():
                async with _file_lock(folder.with_name(f"{folder.name}.lock")):
                    await self._install_if_absent(tool, folder)
            bin_folders.append(folder / "bin")
        return bin_folders

    def _cache_folder(self, tool: Tool, registry_key: str) -> Path:
        key = digest(
            platform.system(),
            platform.machine(),
            registry_key,
            self.remotes.rules.github_mirror,
            tool.model_dump_json(),
        )
        return self.cache / "tools" / f"{to_path_segment(tool.package)}-{key[:16]}"

    async def _install_if_absent(self, tool: Tool, folder: Path) -> None:
        if (folder / "bin").exists():
            return  # Another run installed it while this one waited for the lock.
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        try:
            await self._install_tool(tool, folder)
        except KubedagError as error:
            shutil.rmtree(folder, ignore_errors=True)
            raise KubedagError(
                f"The tool {tool.package}@{tool.version} cannot be installed: {error}"
            ) from None

    async def _install_tool(self, tool: Tool, folder: Path) -> None:
        aqua = _Aqua(_find_aqua(self.env), folder, self.env)
        aqua.configure(tool, await self._read_registry())
        # `aqua install` would also fetch aqua's proxy from GitHub. So `aqua cp` downloads the tool,
        # and its copies serve only to list the commands.
        copies = folder / "copies"
        await aqua.run("cp", "-o", copies.name)
        commands = sorted(os.listdir(copies)) if copies.is_dir() else []
        _verify_commands(tool, commands)
        if tool.digest:
            _verify_digest(tool, folder / "aqua-checksums.json")
        # The commands are links, because a program may need the files beside it.
        links = folder / "links"
        links.mkdir()
        for command in tool.commands or commands:
            program = await aqua.run("which", command)
            (links / command).symlink_to(os.path.relpath(program, links))
        shutil.rmtree(copies)
        (folder / "registry.yaml").unlink()
        links.rename(folder / "bin")

    async def _read_registry(self) -> str:
        """Return the registry's text. It is fetched with Git, so GitHub's mirror serves it too."""
        if self._registry_text:
            return self._registry_text
        registry = self.tools.registry
        if registry.type == "local":
            self._registry_text = read_text(self.directory / registry.path, _MAX_REGISTRY_BYTES)
            return self._registry_text
        reference = PackageReference.parse(
            f"{registry.repo_owner}/{registry.repo_name}@{registry.ref}"
        )
        commit = await self.remotes.resolve_commit(reference)
        async with self.remotes.fetch_commit(reference, commit, "--filter=blob:none") as (git, _):
            self._registry_text = await git("show", f"{commit}:{registry.path}")
        return self._registry_text


@dataclass(frozen=True, slots=True)
class _Aqua:
    """Runs aqua with its configuration and its downloads in one tool's folder."""

    program: str
    folder: Path
    env: Mapping[str, str]

    def configure(self, tool: Tool, registry_text: str) -> None:
        config = {
            "registries": [{"name": "own", "type": "local", "path": "registry.yaml"}],
            "packages": [{"name": tool.package, "version": tool.version, "registry": "own"}],
            "checksum": {"enabled": True},
        }
        (self.folder / "aqua.yaml").write_text(json.dumps(config))
        (self.folder / "registry.yaml").write_text(registry_text)

    async def run(self, *arguments: str) -> str:
        """Run one aqua command and return its output, or raise KubedagError."""
        env = {
            **self.env,
            "AQUA_ROOT_DIR": str(self.folder / "root"),
            "AQUA_CONFIG": str(self.folder / "aqua.yaml"),
            "AQUA_DISABLE_POLICY": "true",
            "AQUA_LOG_COLOR": "never",
            "AQUA_LOG_LEVEL": "error",
        }
        stdout = bytearray()
        stderr = bytearray()
        options = ProcessOptions(self.folder, env, stdout.extend, stderr.extend)
        exit_code = await run_process([self.program, *arguments], options)
        if exit_code:
            raise KubedagError(_summarize_aqua_log(stderr.decode(errors="replace")))
        return stdout.decode().strip()


def _find_aqua(env: Mapping[str, str]) -> str:
    """Return the aqua that was installed with kubedag or, failing that, the one on PATH."""
    for search_path in (sysconfig.get_path("scripts"), env.get("PATH", os.defpath)):
        program = shutil.which("aqua", path=search_path)
        if program:
            return program
    raise KubedagError(_AQUA_MISSING)


def _verify_commands(tool: Tool, available: list[str]) -> None:
    if not available:
        raise KubedagError("it does not have a program for this platform.")
    missing = set(tool.commands) - set(available)
    if missing:
        raise KubedagError(f'it does not have the command "{min(missing)}".')


def _verify_digest(tool: Tool, checksums_file: Path) -> None:
    checksums = json.loads(checksums_file.read_text())["checksums"]
    digests = [f"{entry['algorithm']}:{entry['checksum'].lower()}" for entry in checksums]
    if tool.digest.lower() not in digests:
        raise KubedagError(
            f"its download has the digest {', '.join(digests)}, and not {tool.digest}."
        )


def _summarize_aqua_log(log: str) -> str:
    """Return aqua's first error as a sentence, without its timestamp and its other fields."""
    first_line = log.strip().partition("\n")[0]
    message = re.sub(r"^.*?\b(ERR|WRN) | \w+=.*", "", first_line)
    error_field = re.search(r'\berror=("(?:[^"\\]|\\.)*"|\S+)', first_line)
    if not error_field:
        return f"{message}."
    cause = error_field[1].strip('"')
    return f"{message}: {cause}."


@asynccontextmanager
async def _file_lock(path: Path) -> AsyncIterator[None]:
    """Hold a lock across processes. It polls, so that the wait can be cancelled."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as lock:
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                await asyncio.sleep(_LOCK_POLL_SECONDS)
        yield
