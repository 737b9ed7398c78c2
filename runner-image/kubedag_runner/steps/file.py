"""`file.*`: files, without a shell. Each prints what it did as JSON, and `file.read` the
content."""

import asyncio
import os
import re
import shutil
import stat
import tempfile
from abc import abstractmethod
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from kubedag_runner.errors import KubedagError
from kubedag_runner.records.record import timestamp
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.files import make_directory, read_bytes, walk
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.fields import Filled, Text, matching

_CHUNK = 256 * 1024
_MAX_IN_JSON = 16 * 1024 * 1024
_GLOB = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]", "{": "(?:", "}": ")"}

Mode = Annotated[Text, AfterValidator(matching(r"0?[0-7]{3}", 'a mode such as "0640"'))]
Overwrite = Annotated[bool, Field(description="Replace what is there.")]
CreateDirs = Annotated[bool, Field(description="Create missing parent directories.")]
DryRun = Annotated[bool, Field(description="Only say what would be done.")]
MissingOk = Annotated[bool, Field(description="Succeed if there is no such path.")]
Follow = Annotated[bool, Field(description="Where the path is a link, take what it points to.")]
Recursive = Annotated[bool, Field(description="Take a directory with all that is in it.")]


class FileAction(Action):
    """The work is done in a thread, so that a large tree holds up no other step."""

    @abstractmethod
    def work(self, running: StepContext) -> dict[str, Any]: ...

    def locate(self, running: StepContext, path: str) -> Path:
        return running.path(path)

    def shown(self, running: StepContext, path: Path) -> str:
        return str(path)

    async def run(self, running: StepContext) -> None:
        result = await asyncio.to_thread(self.work, running)
        result = {"operation": running.step.kind.partition(".")[2]} | result
        result |= {"dryRun": True} if getattr(self, "dry_run", False) else {}
        running.launch.stdout(as_text(result).encode(errors="replace") + b"\n")

    def facts(self, running: StepContext, path: Path, follow: bool = False) -> dict[str, Any]:
        facts = path.stat(follow_symlinks=follow)
        kinds = {stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink", stat.S_IFREG: "file"}
        return {
            "path": self.shown(running, path),
            "type": kinds.get(stat.S_IFMT(facts.st_mode), "other"),
            "size": facts.st_size,
            "mode": f"{stat.S_IMODE(facts.st_mode):04o}",
            "modTime": timestamp(datetime.fromtimestamp(facts.st_mtime, UTC)),
        }


class Stat(FileAction):
    path: Filled = Field(description="The file or directory.")
    missing_ok: MissingOk = False
    follow_symlinks: Follow = False

    def work(self, running: StepContext) -> dict[str, Any]:
        path = self.locate(running, self.path)
        if self.missing_ok and not (
            path.exists() if self.follow_symlinks else os.path.lexists(path)
        ):
            return {"path": str(path), "exists": False}
        return self.facts(running, path, self.follow_symlinks) | {"exists": True}


class Read(FileAction):
    path: Filled = Field(description="The file to read.")
    format: Literal["raw", "json"] = Field("raw", description="`json` adds facts about the file.")
    max_bytes: int = Field(0, ge=0, description="Fail if the file is larger. 0 is no limit.")

    async def run(self, running: StepContext) -> None:
        path = self.locate(running, self.path)
        if 0 < self.max_bytes < path.stat().st_size:
            raise KubedagError(f"{path} is larger than max_bytes, {self.max_bytes:,}.")
        if path.is_fifo():
            raise KubedagError(f"{path} is a pipe, not a file.")
        if self.format == "json":
            return await super().run(running)
        with path.open("rb") as file:
            while data := await asyncio.to_thread(file.read, _CHUNK):
                running.launch.stdout(data)
        return None

    def work(self, running: StepContext) -> dict[str, Any]:
        path = self.locate(running, self.path)
        content = read_bytes(path, _MAX_IN_JSON).decode(errors="replace")
        return self.facts(running, path, follow=True) | {"content": content}


class Write(FileAction):
    path: Filled = Field(description="The file to write.")
    content: Text = Field(description="Its text.")
    mode: Mode = Field("0600", description="Its permissions, in octal.")
    overwrite: Overwrite = False
    atomic: bool = Field(True, description="A reader sees the old text or the new, never a part.")
    create_dirs: CreateDirs = False
    dry_run: DryRun = False

    def work(self, running: StepContext) -> dict[str, Any]:
        path, data = self.locate(running, self.path), self.content.encode(errors="surrogateescape")
        _prepare(path, self.overwrite, self.create_dirs, self.dry_run)
        if not self.dry_run:
            is_swap = self.atomic and path.exists()
            if is_swap:
                descriptor, target = tempfile.mkstemp(prefix=".kubedag-", dir=path.parent)
            else:
                flags = os.O_WRONLY | os.O_CREAT | (os.O_TRUNC if self.overwrite else os.O_EXCL)
                descriptor = os.open(path, flags, 0o600)
            with open(descriptor, "wb") as file:
                os.fchmod(descriptor, int(self.mode, 8))
                file.write(data)
            if is_swap:
                os.replace(target, path)
        return {"path": self.shown(running, path), "bytes": len(data)}


def _prepare(target: Path, overwrite: bool, create_dirs: bool, dry_run: bool) -> None:
    if os.path.lexists(target) and not overwrite:
        raise KubedagError(f"{target} exists. Set `overwrite: true` to replace it.")
    if not (create_dirs or target.parent.is_dir()):
        raise KubedagError(
            f"{target.parent} is not a directory. Set `create_dirs: true` to make it."
        )
    if not dry_run:
        make_directory(target.parent, 0o750)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


class _Transfer(FileAction):
    source: Filled = Field(description="The file or directory.")
    destination: Filled = Field(description="Its new path.")
    overwrite: Overwrite = False
    create_dirs: CreateDirs = False
    recursive: Recursive = False
    dry_run: DryRun = False

    @abstractmethod
    def transfer(self, source: Path, target: Path) -> None: ...

    def origin(self, running: StepContext) -> Path:
        return running.path(self.source)

    def work(self, running: StepContext) -> dict[str, Any]:
        source, target = self.origin(running), running.path(self.destination)
        source.lstat()
        if _is_folder(source) and not self.recursive:
            raise KubedagError(f"{source} is a directory. Set `recursive: true` to take it.")
        real_source, real_target = (p.parent.resolve() / p.name for p in (source, target))
        if real_target.is_relative_to(real_source) or real_source.is_relative_to(real_target):
            raise KubedagError(f"{source} and {target} are the same, or one lies in the other.")
        _prepare(target, self.overwrite, self.create_dirs, self.dry_run)
        if _is_folder(target) and not _is_folder(source):
            raise KubedagError(f"{target} is a directory. Name the file in `destination`.")
        if not self.dry_run:
            self.transfer(source, target)
        return {"source": str(source), "destination": str(target)}


class Copy(_Transfer):
    follow_symlinks: Follow = False

    def origin(self, running: StepContext) -> Path:
        path = running.path(self.source)
        return path.resolve() if self.follow_symlinks else path

    def transfer(self, source: Path, target: Path) -> None:
        if not _is_folder(target):
            target.unlink(missing_ok=True)
        if not _is_folder(source):
            shutil.copy2(source, target, follow_symlinks=False)
            return
        target.mkdir(exist_ok=True)
        for entry in source.iterdir():
            self.transfer(entry, target / entry.name)
        shutil.copymode(source, target)


class Move(_Transfer):
    def transfer(self, source: Path, target: Path) -> None:
        if _is_folder(target):
            shutil.rmtree(target)
        elif target.is_symlink() or _is_folder(source):
            target.unlink(missing_ok=True)
        shutil.move(source, target)


class Delete(FileAction):
    path: Filled = Field(description="The file or directory.")
    recursive: Recursive = False
    missing_ok: MissingOk = False
    dry_run: DryRun = False

    def work(self, running: StepContext) -> dict[str, Any]:
        path = running.path(self.path)
        if self.missing_ok and not os.path.lexists(path):
            return {"path": str(path), "deleted": False}
        path.lstat()
        if _is_folder(path) and path.resolve() == Path("/"):
            raise KubedagError("The root directory is never deleted. Is a variable empty?")
        if _is_folder(path) and not self.recursive:
            raise KubedagError(f"{path} is a directory. Set `recursive: true` to delete it.")
        if not self.dry_run:
            shutil.rmtree(path) if _is_folder(path) else path.unlink()
        return {"path": str(path), "deleted": not self.dry_run}


class Mkdir(FileAction):
    path: Filled = Field(description="The directory to make, with its parents.")
    mode: Mode = Field("0750", description="Its permissions, in octal.")
    dry_run: DryRun = False

    def work(self, running: StepContext) -> dict[str, Any]:
        path = running.path(self.path)
        is_new = not path.is_dir()
        if not self.dry_run:
            make_directory(path, int(self.mode, 8))
        return {"path": str(path), "created": is_new and not self.dry_run}


class List(FileAction):
    path: Filled = Field(description="The directory to list.")
    recursive: bool = Field(False, description="Also list what is in its directories.")
    include_dirs: bool = Field(False, description="Also list directories.")
    pattern: str = Field("", description="A glob for paths from that directory, as `**/*.csv`.")

    def work(self, running: StepContext) -> dict[str, Any]:
        root, wanted = self.locate(running, self.path), _glob(self.pattern or "**")
        entries = [
            self.facts(running, path)
            for path in (walk(root) if self.recursive else sorted(root.iterdir()))
            if wanted.fullmatch(str(path.relative_to(root)))
            and (self.include_dirs or not _is_folder(path))
        ]
        files = sum(entry["type"] != "directory" for entry in entries)
        return {"path": self.shown(running, root), "files": files, "entries": entries}


def _glob(pattern: str) -> re.Pattern[str]:
    parts, depth = [], 0
    for token in re.findall(r"\*\*/|\*\*|\[[^\]]+\]|.", pattern, re.DOTALL):
        depth += (token == "{") - (token == "}")
        if token.startswith("[") and len(token) > 1:
            parts.append(re.sub(r"^\[!", "[^", token))
        else:
            parts.append("|" if token == "," and depth else _GLOB.get(token) or re.escape(token))
    try:
        return re.compile("".join(parts), re.DOTALL)
    except re.error:
        raise KubedagError(f'with.pattern: "{pattern}" is not a valid glob.') from None
