"""Reads files as people save them, and keeps paths where they belong."""

import codecs
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from kubedag_runner.errors import KubedagError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise KubedagError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > limit:
        raise KubedagError(f"{path}: is larger than the limit of {limit:,} bytes.")
    return data


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit), str(path))


def decode(data: bytes, path: str) -> str:
    """UTF-8, or UTF-16 or UTF-32 where the file shows it, with any line ending."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise KubedagError(
            f"{path}:{line}: byte 0x{data[error.start]:02x} is not valid {encoding.upper()}. "
            "Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def inside(root: Path, relative: str) -> Path:
    """Join a path to a folder, and refuse it if it leads outside, also through a link."""
    base = Path(os.path.realpath(root))
    path = None if "\0" in relative else Path(os.path.realpath(base / relative))
    if path is None or os.path.isabs(relative) or base not in path.parents:
        raise KubedagError(f'"{relative}" is not a path inside {root}.')
    return path


def make_directory(path: Path, mode: int) -> None:
    """Create a directory and its parents with one mode, whatever the umask."""
    if path.is_dir():
        return
    make_directory(path.parent, mode)
    try:
        path.mkdir(mode)
    except FileExistsError:
        if not path.is_dir():
            raise
    else:
        # A volume's group is handed down by the set-group-ID bit, which must survive.
        path.chmod(mode | path.stat().st_mode & 0o2000)


def write_atomically(path: Path, data: bytes) -> None:
    """A reader sees the old content or the new, never a part."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    draft.write_bytes(data)
    draft.replace(path)


def walk(root: Path, skips: Callable[[Path], bool] = lambda _: False) -> Iterator[Path]:
    """All that lies below a folder, in a fixed order. No link is followed."""
    pending = sorted(root.iterdir(), reverse=True)
    while pending:
        if not skips(path := pending.pop()):
            yield path
            if path.is_dir() and not path.is_symlink():
                pending += sorted(path.iterdir(), reverse=True)
