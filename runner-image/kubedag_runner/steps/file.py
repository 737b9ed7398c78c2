"""Implements `file.*`, which work on files without a shell.

Each prints what it did as JSON, except that `file.read` prints the file's content by default.
"""

import asyncio
import os
import re
import shutil
import stat
import tempfile
from abc import abstractmethod
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.results import print_line
from kubedag_runner.system.files import make_directory, read_bytes, refuse_named_pipe, walk
from kubedag_runner.values.patterns import compile_linear
from kubedag_runner.values.text import as_text, to_bytes
from kubedag_runner.workflow.fields import NonBlank, Text, require_pattern

_CHUNK_BYTES = 256 * 1024
_MAX_JSON_CONTENT_BYTES = 16 * 1024 * 1024
_FILE_TYPES = {stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink", stat.S_IFREG: "file"}
_GLOB_TOKEN = r"\*\*/|\*\*|\[[^\]]+\]|."
_GLOB_TO_REGEX = {
    "**/": r"(?:\C*/)?",
    "**": r"\C*",
    "*": "[^/]*",
    "?": "[^/]",
    "{": "(?:",
    "}": ")",
}

Mode = Annotated[Text, AfterValidator(require_pattern(r"0?[0-7]{3}", 'a mode such as "0640"'))]
Overwrite = Annotated[bool, Field(description="Replace what is there.")]
CreateDirs = Annotated[bool, Field(description="Create missing parent directories.")]
DryRun = Annotated[bool, Field(description="Only say what would be done.")]
MissingOk = Annotated[bool, Field(description="Succeed if there is no such path.")]
FollowSymlinks = Annotated[
    bool, Field(description="Where the path is a link, take what it points to.")
]
Recursive = Annotated[bool, Field(description="Take a directory with all that is in it.")]


class FileAction(Action):
    """The base of the file steps. They work in a thread, so a large tree delays no other step."""

    @abstractmethod
    def perform(self, context: StepContext) -> dict[str, Any]:
        """Do the blocking work, and return the result to print."""

    async def run(self, context: StepContext) -> None:
        _, _, operation = context.step.kind.partition(".")
        result = {"operation": operation} | await asyncio.to_thread(self.perform, context)
        if getattr(self, "dry_run", False):
            result["dryRun"] = True
        print_line(context, as_text(result))

    def resolve_path(self, context: StepContext, path: str) -> Path:
        """Return the file that a path in `with` means. The artifact steps override this."""
        return context.path(path)

    def display_path(self, context: StepContext, path: Path) -> str:
        """Return a path as the result shows it. The artifact steps override this."""
        return str(path)

    def describe_file(
        self, context: StepContext, path: Path, follow_symlinks: bool = False
    ) -> dict[str, Any]:
        """Return a file's path, type, size, mode and time of modification."""
        status = path.stat(follow_symlinks=follow_symlinks)
        return {
            "path": self.display_path(context, path),
            "type": _FILE_TYPES.get(stat.S_IFMT(status.st_mode), "other"),
            "size": status.st_size,
            "mode": stat.filemode(status.st_mode).replace("l", "L"),
            "modTime": _format_time(status.st_mtime_ns),
        }


class Stat(FileAction):
    """Describes a file or a directory."""

    path: NonBlank = Field(description="The file or directory.")
    missing_ok: MissingOk = False
    follow_symlinks: FollowSymlinks = False

    def perform(self, context: StepContext) -> dict[str, Any]:
        path = self.resolve_path(context, self.path)
        if self.missing_ok:
            exists = path.exists() if self.follow_symlinks else os.path.lexists(path)
            if not exists:
                return {"path": str(path), "exists": False}
        return self.describe_file(context, path, self.follow_symlinks) | {"exists": True}


class Read(FileAction):
    """Prints a file, as it is or inside a JSON description."""

    path: NonBlank = Field(description="The file to read.")
    format: Literal["raw", "json"] = Field("raw", description="`json` adds facts about the file.")
    max_bytes: int = Field(0, ge=0, description="Fail if the file is larger. 0 is no limit.")

    async def run(self, context: StepContext) -> None:
        path = self.resolve_path(context, self.path)
        if self.max_bytes and path.stat().st_size > self.max_bytes:
            raise KubedagError(f"{path} is larger than max_bytes, {self.max_bytes:,}.")
        refuse_named_pipe(path)
        if self.format == "json":
            await super().run(context)
            return
        with path.open("rb") as file:
            while chunk := await asyncio.to_thread(file.read, _CHUNK_BYTES):
                context.launch.stdout(chunk)

    def perform(self, context: StepContext) -> dict[str, Any]:
        path = self.resolve_path(context, self.path)
        data = read_bytes(path, _MAX_JSON_CONTENT_BYTES)
        description = self.describe_file(context, path, follow_symlinks=True)
        return description | {"bytes": len(data), "content": data.decode(errors="replace")}


class Write(FileAction):
    """Writes text to a file."""

    path: NonBlank = Field(description="The file to write.")
    content: Text = Field(description="Its text.")
    mode: Mode = Field("0600", description="Its permissions, in octal.")
    overwrite: Overwrite = False
    atomic: bool = Field(True, description="A reader sees the old text or the new, never a part.")
    create_dirs: CreateDirs = False
    dry_run: DryRun = False

    def perform(self, context: StepContext) -> dict[str, Any]:
        path = self.resolve_path(context, self.path)
        data = to_bytes(self.content)
        _prepare_target(path, self.overwrite, self.create_dirs, self.dry_run)
        if not self.dry_run:
            self._write(path, data)
        return {
            "path": self.display_path(context, path),
            "bytes": len(data),
            "created": not self.dry_run,
        }

    def _write(self, path: Path, data: bytes) -> None:
        if self.atomic and path.exists():
            descriptor, temporary_path = tempfile.mkstemp(prefix=".kubedag-", dir=path.parent)
            self._write_and_close(descriptor, data)
            os.replace(temporary_path, path)
        else:
            if_exists = os.O_TRUNC if self.overwrite else os.O_EXCL
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | if_exists, 0o600)
            self._write_and_close(descriptor, data)

    def _write_and_close(self, descriptor: int, data: bytes) -> None:
        with open(descriptor, "wb") as file:
            os.fchmod(descriptor, int(self.mode, 8))
            file.write(data)


class _Transfer(FileAction):
    """The checks that `file.copy` and `file.move` share."""

    source: NonBlank = Field(description="The file or directory.")
    destination: NonBlank = Field(description="Its new path.")
    overwrite: Overwrite = False
    create_dirs: CreateDirs = False
    recursive: Recursive = False
    dry_run: DryRun = False

    @abstractmethod
    def transfer(self, source: Path, target: Path) -> dict[str, Any]:
        """Copy or move the source unless this is a dry run, and return what to print about it."""

    def source_path(self, context: StepContext) -> Path:
        return context.path(self.source)

    def perform(self, context: StepContext) -> dict[str, Any]:
        source = self.source_path(context)
        target = context.path(self.destination)
        source.lstat()  # This raises if there is no such path.
        if _is_real_directory(source) and not self.recursive:
            raise KubedagError(f"{source} is a directory. Set `recursive: true` to take it.")
        if _paths_overlap(source, target):
            raise KubedagError(f"{source} and {target} are the same, or one lies in the other.")
        _prepare_target(target, self.overwrite, self.create_dirs, self.dry_run)
        if _is_real_directory(target) and not _is_real_directory(source):
            raise KubedagError(f"{target} is a directory. Name the file in `destination`.")
        return {"source": str(source), "destination": str(target)} | self.transfer(source, target)


class Copy(_Transfer):
    """Copies a file, or merges a directory into another."""

    follow_symlinks: FollowSymlinks = False

    def source_path(self, context: StepContext) -> Path:
        path = context.path(self.source)
        return path.resolve() if self.follow_symlinks else path

    def transfer(self, source: Path, target: Path) -> dict[str, Any]:
        if self.dry_run:
            return {"copied": False}
        sizes = list(self._copy(source, target))
        return {"files": len(sizes), "bytes": sum(sizes), "copied": True}

    def _copy(self, source: Path, target: Path) -> Iterator[int]:
        """Copy a file or a tree, and yield each file's size. A link counts as empty."""
        # A link at the target is replaced, and not written through.
        if not _is_real_directory(target):
            target.unlink(missing_ok=True)
        if not _is_real_directory(source):
            shutil.copy2(source, target, follow_symlinks=False)
            yield 0 if source.is_symlink() else source.stat().st_size
            return
        target.mkdir(exist_ok=True)
        for entry in source.iterdir():
            yield from self._copy(entry, target / entry.name)
        shutil.copymode(source, target)


class Move(_Transfer):
    """Moves a file or a directory."""

    def transfer(self, source: Path, target: Path) -> dict[str, Any]:
        if self.dry_run:
            return {"moved": False}
        if _is_real_directory(target):
            shutil.rmtree(target)
        elif target.is_symlink() or _is_real_directory(source):
            target.unlink(missing_ok=True)
        shutil.move(source, target)
        return {"moved": True}


class Delete(FileAction):
    """Deletes a file or a directory."""

    path: NonBlank = Field(description="The file or directory.")
    recursive: Recursive = False
    missing_ok: MissingOk = False
    dry_run: DryRun = False

    def perform(self, context: StepContext) -> dict[str, Any]:
        path = context.path(self.path)
        if self.missing_ok and not os.path.lexists(path):
            return {"path": str(path), "deleted": False}
        path.lstat()  # This raises if there is no such path.
        is_directory = _is_real_directory(path)
        if is_directory and path.resolve() == Path("/"):
            raise KubedagError("The root directory is never deleted. Is a variable empty?")
        if is_directory and not self.recursive:
            raise KubedagError(f"{path} is a directory. Set `recursive: true` to delete it.")

        if self.dry_run:
            return {"path": str(path), "deleted": False}
        if is_directory:
            shutil.rmtree(path)
        else:
            path.unlink()
        return {"path": str(path), "deleted": True}


class Mkdir(FileAction):
    """Creates a directory with its parents."""

    path: NonBlank = Field(description="The directory to make, with its parents.")
    mode: Mode = Field("0750", description="Its permissions, in octal.")
    dry_run: DryRun = False

    def perform(self, context: StepContext) -> dict[str, Any]:
        path = context.path(self.path)
        if not self.dry_run:
            make_directory(path, int(self.mode, 8))
        return {"path": str(path), "created": not self.dry_run}


class List(FileAction):
    """Describes the files in a directory."""

    path: NonBlank = Field(description="The directory to list.")
    recursive: bool = Field(False, description="Also list what is in its directories.")
    include_dirs: bool = Field(False, description="Also list directories.")
    pattern: str = Field("", description="A glob for paths from that directory, as `**/*.csv`.")

    def perform(self, context: StepContext) -> dict[str, Any]:
        root = self.resolve_path(context, self.path)
        pattern = _compile_glob(self.pattern or "**")
        paths = walk(root) if self.recursive else sorted(root.iterdir())
        entries = []
        for path in paths:
            if not pattern.fullmatch(to_bytes(str(path.relative_to(root)))):
                continue
            if self.include_dirs or not _is_real_directory(path):
                entries.append(self._describe_entry(context, root, path))
        file_count = sum(entry["type"] != "directory" for entry in entries)
        return {"path": self.display_path(context, root), "files": file_count, "entries": entries}

    def _describe_entry(self, context: StepContext, root: Path, path: Path) -> dict[str, Any]:
        entry = self.describe_file(context, path)
        return entry | {
            "path": self.entry_path(context, root, path),
            "isDir": entry["type"] == "directory",
            "isRegular": entry["type"] == "file",
            "isSymlink": entry["type"] == "symlink",
        }

    def entry_path(self, context: StepContext, root: Path, path: Path) -> str:
        """Return an entry's path, from the listed directory. `artifact.list` overrides this."""
        return str(path.relative_to(root))


def _format_time(nanoseconds: int) -> str:
    """Format a time as RFC 3339 in UTC, with only those decimals that are not zero."""
    seconds, fraction = divmod(nanoseconds, 10**9)
    decimals = f".{fraction:09d}".rstrip("0").removesuffix(".")
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}{decimals}Z"


def _prepare_target(target: Path, overwrite: bool, create_dirs: bool, dry_run: bool) -> None:
    """Fail unless the step may write to `target`, and create its parent directories."""
    if os.path.lexists(target) and not overwrite:
        raise KubedagError(f"{target} exists. Set `overwrite: true` to replace it.")
    if not create_dirs and not target.parent.is_dir():
        raise KubedagError(
            f"{target.parent} is not a directory. Set `create_dirs: true` to make it."
        )
    if not dry_run:
        make_directory(target.parent, 0o750)


def _is_real_directory(path: Path) -> bool:
    """Return whether a path is a directory, and not a link to one."""
    return path.is_dir() and not path.is_symlink()


def _paths_overlap(first: Path, second: Path) -> bool:
    """Return whether one path is or contains the other, following links in their parents only."""
    first = first.parent.resolve() / first.name
    second = second.parent.resolve() / second.name
    return first.is_relative_to(second) or second.is_relative_to(first)


def _compile_glob(pattern: str) -> Any:
    """Translate a glob with `**`, `*`, `?`, `[a-z]` and `{a,b}` into a pattern for RE2."""
    parts = []
    brace_depth = 0
    for token in re.findall(_GLOB_TOKEN, pattern, re.DOTALL):
        if token == "{":
            brace_depth += 1
        elif token == "}":
            brace_depth -= 1

        is_character_class = token.startswith("[") and len(token) > 1
        if is_character_class:
            parts.append(re.sub(r"^\[!", "[^", token))
        elif token == "," and brace_depth:
            parts.append("|")
        else:
            parts.append(_GLOB_TO_REGEX.get(token) or re.escape(token))
    try:
        return compile_linear(to_bytes("(?s)" + "".join(parts)))
    except ValueError:
        raise KubedagError(f'with.pattern: "{pattern}" is not a valid glob.') from None
