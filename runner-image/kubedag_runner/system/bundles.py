"""Packs files into an archive and unpacks one, within limits. This is the only extractor.

An archive is read twice. The first pass checks every entry, so a bad archive writes nothing.

The errors have no subject and no full stop, so that a caller can put them in its own sentence.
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
from kubedag_runner.system.files import safe_join
from kubedag_runner.values.text import format_size

_HEADER_BYTES_PER_FILE = 8192
_MAX_SYMLINK_HOPS = 40


@dataclass(frozen=True, slots=True)
class ArchiveLimits:
    """Limits an archive's bytes, before and after compression, and its number of files."""

    packed: int
    unpacked: int
    files: int


class _LimitChecker:
    """Counts an archive's entries, and raises KubedagError as soon as they pass a limit."""

    def __init__(self, limits: ArchiveLimits) -> None:
        self._limits = limits
        self._total_bytes = 0
        self._file_count = 0
        self._folder_count = 0

    def add(self, entry: tarfile.TarInfo) -> None:
        self._total_bytes += entry.size
        if entry.isdir():
            self._folder_count += 1
        else:
            self._file_count += 1
        if self._total_bytes > self._limits.unpacked:
            raise KubedagError(
                f"it is larger than the limit of {format_size(self._limits.unpacked)}"
            )
        if max(self._file_count, self._folder_count) > self._limits.files:
            raise KubedagError(f"it has more than the limit of {self._limits.files:,} files")

    def check_packed_size(self, size: int) -> None:
        if size > self._limits.packed:
            limit = format_size(self._limits.packed)
            raise KubedagError(f"compressed, it is larger than the limit of {limit}")


def file_digest(archive: Path) -> str:
    """Return the SHA-256 of a file, in hexadecimal."""
    with archive.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def pack(root: Path, paths: Iterable[Path], archive: Path, limits: ArchiveLimits) -> None:
    """Write the paths below `root` to a gzipped tar. The same files give the same bytes."""
    checker = _LimitChecker(limits)
    with (
        archive.open("wb") as file,
        gzip.GzipFile(filename="", mode="wb", compresslevel=1, fileobj=file, mtime=0) as zipped,
        tarfile.open(fileobj=zipped, mode="w") as tar,
    ):
        for path in paths:
            entry = _make_entry(path, str(path.relative_to(root)))
            if not entry:
                continue
            checker.add(entry)
            if entry.isfile():
                with path.open("rb") as content:
                    tar.addfile(entry, content)
            else:
                tar.addfile(entry)
            checker.check_packed_size(file.tell())
    checker.check_packed_size(archive.stat().st_size)


def _make_entry(path: Path, name: str) -> tarfile.TarInfo | None:
    """Return the tar header for a path, or None for a socket, a pipe or a device."""
    status = path.lstat()
    entry = tarfile.TarInfo(name)
    entry.mode = status.st_mode & 0o777
    entry.mtime = int(status.st_mtime)
    if stat.S_ISLNK(status.st_mode):
        entry.type = tarfile.SYMTYPE
        entry.linkname = os.readlink(path)
    elif stat.S_ISDIR(status.st_mode):
        entry.type = tarfile.DIRTYPE
    elif stat.S_ISREG(status.st_mode):
        entry.size = status.st_size
    else:
        return None
    return entry


def unpack(
    archive: Path,
    root: Path,
    limits: ArchiveLimits,
    *,
    allow_external_links: bool = False,
    include: Callable[[Path], bool] = lambda _: True,
) -> None:
    """Check a whole archive, then extract the paths that `include` accepts into `root`.

    With `allow_external_links`, a symlink may point outside `root`. Nothing is ever written through
    it.
    """
    try:
        _check_archive(archive, limits, allow_external_links)
        for entry, tar in _read_entries(archive, limits):
            if include(root / entry.name):
                _extract_entry(root, entry, tar)
    except (tarfile.TarError, gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise KubedagError(f"it is damaged: {error}") from None


def _check_archive(archive: Path, limits: ArchiveLimits, allow_external_links: bool) -> None:
    checker = _LimitChecker(limits)
    checker.check_packed_size(archive.stat().st_size)
    entry_types = {}
    links = {}
    for entry, _ in _read_entries(archive, limits):
        checker.add(entry)
        name = entry.name
        if name != posixpath.normpath(name) or name.split("/")[0] in ("", ".", ".."):
            raise KubedagError(f'the path "{name}" leads outside')
        has_supported_type = entry.isfile() or entry.isdir() or entry.issym()
        if name in entry_types or not has_supported_type:
            raise KubedagError(f'"{name}" comes twice, or is not a file, a folder or a link')
        entry_types[name] = entry.type
        if entry.issym():
            links[name] = entry.linkname
    for name in entry_types:
        for parent in PurePosixPath(name).parents:
            if entry_types.get(str(parent)) not in (None, tarfile.DIRTYPE):
                raise KubedagError(f'the path "{name}" goes through a link or a file')
    if allow_external_links:
        return
    for name in links:
        if escapes_root(name, links):
            raise KubedagError(f'the link "{name}" leads outside')


def escapes_root(name: str, links: Mapping[str, str]) -> bool:
    """Return whether a path escapes its root, or loops, when it is resolved as the kernel would.

    `links` has the target of each symlink below that root.
    """
    resolved: list[str] = []
    pending = name.split("/")[::-1]
    hops = 0
    while pending:
        part = pending.pop()
        if part in ("", "."):
            continue
        if part == "..":
            if not resolved:
                return True
            resolved.pop()
            continue
        target = links.get("/".join([*resolved, part]))
        if target is None:
            resolved.append(part)
            continue
        hops += 1
        if target.startswith("/") or hops > _MAX_SYMLINK_HOPS:
            return True
        pending += target.split("/")[::-1]
    return False


class _LimitedReader:
    """Limits the bytes that are decompressed, because tarfile reads a header of any size whole."""

    def __init__(self, stream: gzip.GzipFile, max_bytes: int) -> None:
        self._stream = stream
        self._remaining_bytes = max_bytes

    def read(self, size: int) -> bytes:
        self._remaining_bytes -= size
        if self._remaining_bytes < 0:
            raise KubedagError("its headers are too large")
        return self._stream.read(size)


def _read_entries(
    archive: Path, limits: ArchiveLimits
) -> Iterator[tuple[tarfile.TarInfo, tarfile.TarFile]]:
    max_header_bytes = (limits.files + 8) * _HEADER_BYTES_PER_FILE
    with gzip.open(archive) as zipped:
        stream: Any = _LimitedReader(zipped, limits.unpacked + max_header_bytes)
        with tarfile.open(fileobj=stream, mode="r|") as tar:
            for entry in tar:
                yield entry, tar


def _extract_entry(root: Path, entry: tarfile.TarInfo, tar: tarfile.TarFile) -> None:
    folder, name = posixpath.split(entry.name)
    parent = safe_join(root, folder) if folder else root
    path = parent / name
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
