"""Installs a workflow's tools with aqua.

Each has a folder of its own in the cache, with a lock, and is used only once its `bin` is there.
So runs side by side install a tool once, and one that was cut short leaves nothing half done.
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
from kubedag_runner.names import digest, file_name
from kubedag_runner.system.files import read_text
from kubedag_runner.system.processes import ProcessOptions, run_process
from kubedag_runner.workflow.packages import Reference
from kubedag_runner.workflow.tools import Registry, Tool, Tools

_MAX_REGISTRY = 64 * 1024 * 1024


@dataclass(slots=True)
class Installer:
    tools: Tools
    remotes: GitRemotes
    cache: Path
    directory: Path
    """Where a `local` registry's path starts."""
    env: Mapping[str, str]
    _registry: str = ""

    async def install(self) -> list[Path]:
        """The folders to put on PATH."""
        registry = self.tools.registry
        origin = (
            await self._registry_text() if registry.type == "local" else registry.model_dump_json()
        )
        folders = []
        for tool in self.tools.packages:
            key = digest(
                platform.system(),
                platform.machine(),
                origin,
                self.remotes.rules.github_mirror,
                tool.model_dump_json(),
            )
            folder = self.cache / "tools" / f"{file_name(tool.package)}-{key[:16]}"
            if not (folder / "bin").exists():
                async with _locked(folder.with_name(f"{folder.name}.lock")):
                    await self._install_once(tool, folder)
            folders.append(folder / "bin")
        return folders

    async def _install_once(self, tool: Tool, folder: Path) -> None:
        if (folder / "bin").exists():
            return
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        try:
            await self._install(tool, folder)
        except KubedagError as error:
            shutil.rmtree(folder, ignore_errors=True)
            raise KubedagError(
                f"The tool {tool.package}@{tool.version} cannot be installed: {error}"
            ) from None

    async def _install(self, tool: Tool, folder: Path) -> None:
        config = {
            "registries": [{"name": "own", "type": "local", "path": "registry.yaml"}],
            "packages": [{"name": tool.package, "version": tool.version, "registry": "own"}],
            "checksum": {"enabled": True},
        }
        (folder / "aqua.yaml").write_text(json.dumps(config))
        (folder / "registry.yaml").write_text(await self._registry_text())
        # `aqua install` would also fetch aqua's proxy from GitHub. The copies only tell the names.
        await self._aqua(folder, "cp", "-o", "copies")
        offered = sorted(os.listdir(folder / "copies")) if (folder / "copies").is_dir() else []
        if not offered or (missing := set(tool.commands) - set(offered)):
            wanted = f'the command "{min(missing)}"' if offered else "a program for this platform"
            raise KubedagError(f"it does not have {wanted}.")
        if tool.digest:
            sums = json.loads((folder / "aqua-checksums.json").read_text())["checksums"]
            if tool.digest.lower() not in (
                found := [f"{s['algorithm']}:{s['checksum'].lower()}" for s in sums]
            ):
                raise KubedagError(
                    f"its download has the digest {', '.join(found)}, and not {tool.digest}."
                )
        (folder / "links").mkdir()
        for name in tool.commands or offered:
            # A link, because a program may need the files beside it.
            program = await self._aqua(folder, "which", name)
            (folder / "links" / name).symlink_to(os.path.relpath(program, folder / "links"))
        shutil.rmtree(folder / "copies")
        (folder / "registry.yaml").unlink()
        (folder / "links").rename(folder / "bin")

    async def _aqua(self, folder: Path, *arguments: str) -> str:
        program = shutil.which("aqua", path=sysconfig.get_path("scripts")) or "aqua"
        settings = {
            "ROOT_DIR": folder / "root",
            "CONFIG": folder / "aqua.yaml",
            "DISABLE_POLICY": "true",
            "LOG_COLOR": "never",
            "LOG_LEVEL": "error",
        }
        env = {**self.env, **{f"AQUA_{name}": str(value) for name, value in settings.items()}}
        out, err = bytearray(), bytearray()
        if await run_process(
            [program, *arguments], ProcessOptions(folder, env, out.extend, err.extend)
        ):
            raise KubedagError(_cause(err.decode(errors="replace")))
        return out.decode().strip()

    async def _registry_text(self) -> str:
        """Through Git, so that the mirror of GitHub serves for it too."""
        registry: Registry = self.tools.registry
        if self._registry:
            return self._registry
        if registry.type == "local":
            self._registry = read_text(self.directory / registry.path, _MAX_REGISTRY)
        else:
            reference = Reference.parse(
                f"{registry.repo_owner}/{registry.repo_name}@{registry.ref}"
            )
            commit = await self.remotes.commit_of(reference)
            async with self.remotes.fetched(reference, commit, "--filter=blob:none") as (git, _):
                self._registry = await git("show", f"{commit}:{registry.path}")
        return self._registry


def _cause(log: str) -> str:
    """The first of aqua's complaints, without its time and its many fields."""
    first = log.strip().partition("\n")[0]
    what = re.sub(r"^.*?\b(ERR|WRN) | \w+=.*", "", first)
    why = re.search(r'\berror=("(?:[^"\\]|\\.)*"|\S+)', first)
    return ": ".join([what, *([why[1].strip('"')] if why else [])]) + "."


@asynccontextmanager
async def _locked(path: Path) -> AsyncIterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as lock:
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                await asyncio.sleep(0.05)
        yield
