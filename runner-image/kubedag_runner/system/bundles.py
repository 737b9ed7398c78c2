"""Packs files into an archive and unpacks one, within limits. This is the only extractor.

An archive is read twice. The first pass checks every entry, so a bad one writes nothing.
"""

import gzip
import hashlib
import os
import posixpath
import shutil
import stat
import tarfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.files import inside
from kubedag_runner.values.text import as_size

_HEADER_BYTES = 8192
_MOST_LINKS_IN_A_ROW = 40


@dataclass(frozen=True, slots=True)
class Limits:
    packed: int
    unpacked: int
    files: int


class _Tally:
    def __init__(self, limits: Limits) -> None:
        self._limits, self._bytes, self._files, self._folders = limits, 0, 0, 0

    def add(self, entry: tarfile.TarInfo) -> None:
        self._bytes += entry.size
        self._folders += entry.isdir()
        self._files += not entry.isdir()
        if self._bytes > self._limits.unpacked:
            raise KubedagError(f"it is larger than the limit of {as_size(self._limits.unpacked)}")
        if max(self._files, self._folders) > self._limits.files:
            raise KubedagError(f"it has more than the limit of {self._limits.files:,} files")

    def packed(self, size: int) -> None:
        if size > self._limits.packed:
            limit = as_size(self._limits.packed)
            raise KubedagError(f"compressed, it is larger than the limit of {limit}")


def digest_of(archive: Path) -> str:
    with archive.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def pack(root: Path, paths: Iterable[Path], archive: Path, limits: Limits) -> None:
    """The same files give the same bytes. An error's message has no subject and no full stop."""
    tally = _Tally(limits)
    with (
        archive.open("wb") as file,
        gzip.GzipFile("", "wb", 1, file, mtime=0) as zipped,
        tarfile.open(fileobj=zipped, mode="w") as tar,
    ):
        for path in paths:
            if not (entry := _entry(path, str(path.relative_to(root)))):
                continue
            tally.add(entry)
            if entry.isfile():
                with path.open("rb") as content:
                    tar.addfile(entry, content)
            else:
                tar.addfile(entry)
            tally.packed(file.tell())
    tally.packed(archive.stat().st_size)


def _entry(path: Path, name: str) -> tarfile.TarInfo | None:
    """None for a socket, a pipe or a device."""
    facts, entry = path.lstat(), tarfile.TarInfo(name)
    entry.mode, entry.mtime = facts.st_mode & 0o777, int(facts.st_mtime)
    if stat.S_ISLNK(facts.st_mode):
        entry.type, entry.linkname = tarfile.SYMTYPE, os.readlink(path)
    elif stat.S_ISDIR(facts.st_mode):
        entry.type = tarfile.DIRTYPE
    elif stat.S_ISREG(facts.st_mode):
        entry.size = facts.st_size
    else:
        return None
    return entry


def unpack(
    archive: Path,
    root: Path,
    limits: Limits,
    *,
    links_may_leave: bool = False,
    wants: Callable[[Path], bool] = lambda _: True,
) -> None:
    """A link that may leave is made, and nothing is ever written through it."""
    try:
        _check(archive, limits, links_may_leave)
        for entry, tar in _entries(archive, limits):
            if wants(root / entry.name):
                _write(root, entry, tar)
    except (tarfile.TarError, gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise KubedagError(f"it is damaged: {error}") from None


def _check(archive: Path, limits: Limits, links_may_leave: bool) -> None:
    tally, kinds, links = _Tally(limits), {}, {}
    tally.packed(archive.stat().st_size)
    for entry, _ in _entries(archive, limits):
        tally.add(entry)
        name = entry.name
        if name != posixpath.normpath(name) or name.split("/")[0] in ("", ".", ".."):
            raise KubedagError(f'the path "{name}" leads outside')
        if name in kinds or not (entry.isfile() or entry.isdir() or entry.issym()):
            raise KubedagError(f'"{name}" comes twice, or is not a file, a folder or a link')
        kinds[name] = entry.type
        if entry.issym():
            links[name] = entry.linkname
    for name in kinds:
        parents = (kinds.get(str(parent)) for parent in PurePosixPath(name).parents)
        if any(kind not in (None, tarfile.DIRTYPE) for kind in parents):
            raise KubedagError(f'the path "{name}" goes through a link or a file')
    for name in () if links_may_leave else links:
        if leaves(name, links):
            raise KubedagError(f'the link "{name}" leads outside')


def leaves(name: str, links: Mapping[str, str]) -> bool:
    """Follows a path as the kernel would, through the archive's own links."""
    place: list[str] = []
    pending, followed = name.split("/")[::-1], 0
    while pending:
        part = pending.pop()
        if part == "..":
            if not place:
                return True
            place.pop()
        elif part not in ("", "."):
            if (target := links.get("/".join([*place, part]))) is None:
                place.append(part)
            elif target.startswith("/") or (followed := followed + 1) > _MOST_LINKS_IN_A_ROW:
                return True
            else:
                pending += target.split("/")[::-1]
    return False


class _Bounded:
    """Headers are read whole, so they need a limit as the files do."""

    def __init__(self, stream: gzip.GzipFile, limit: int) -> None:
        self._stream, self._left = stream, limit

    def read(self, size: int) -> bytes:
        self._left -= size
        if self._left < 0:
            raise KubedagError("its headers are too large")
        return self._stream.read(size)


def _entries(archive: Path, limits: Limits) -> Iterator[tuple[tarfile.TarInfo, tarfile.TarFile]]:
    with gzip.open(archive) as zipped:
        stream: Any = _Bounded(zipped, limits.unpacked + (limits.files + 8) * _HEADER_BYTES)
        with tarfile.open(fileobj=stream, mode="r|") as tar:
            for entry in tar:
                yield entry, tar


def _write(root: Path, entry: tarfile.TarInfo, tar: tarfile.TarFile) -> None:
    folder, name = posixpath.split(entry.name)
    path = (inside(root, folder) if folder else root) / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if entry.isdir():
        path.mkdir(entry.mode & 0o777 | 0o700, exist_ok=True)
        return
    path.unlink(missing_ok=True)
    if entry.issym():
        path.symlink_to(entry.linkname)
        return
    content: IO[bytes] | None = tar.extractfile(entry)
    assert content is not None
    with path.open("xb") as file:
        shutil.copyfileobj(content, file)
    path.chmod(entry.mode & 0o777)
    os.utime(path, (entry.mtime, entry.mtime))
