"""Reads and writes files safely: with size limits, in any encoding, and inside their folder."""

import codecs
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from kubedag_runner.errors import KubedagError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Read a file, or raise KubedagError if it is unreadable or larger than `max_bytes`."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise KubedagError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > max_bytes:
        raise KubedagError(f"{path}: is larger than the limit of {max_bytes:,} bytes.")
    return data


def refuse_named_pipe(path: Path) -> Path:
    """Return a path that a step names, unless it is a pipe. Opening one would block the runner.

    `/dev/stdout` and the like are pipes that the runner already has open.
    """
    if path.is_fifo() and not str(path).startswith(("/dev/std", "/dev/fd/", "/proc/")):
        raise KubedagError(f"{path} is a pipe, not a file.")
    return path


def read_text(path: Path, max_bytes: int) -> str:
    """Read and decode a text file of at most `max_bytes`, or raise KubedagError."""
    return decode_text(read_bytes(path, max_bytes), str(path))


def decode_text(data: bytes, path: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and normalize line endings. Errors name `path`."""
    encoding = _detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise KubedagError(
            f"{path}:{line}: byte 0x{data[error.start]:02x} is not valid {encoding.upper()}. "
            "Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a byte order mark, UTF-16 shows by the zero byte in its first character.
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def safe_join(root: Path, relative: str) -> Path:
    """Join a path to a folder, or raise KubedagError if it leads outside, even by a symlink."""
    if "\0" not in relative and not os.path.isabs(relative):
        real_root = Path(os.path.realpath(root))
        path = Path(os.path.realpath(real_root / relative))
        if real_root in path.parents:
            return path
    raise KubedagError(f'"{relative}" is not a path inside {root}.')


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
        set_group_id = path.stat().st_mode & stat.S_ISGID
        path.chmod(mode | set_group_id)


def write_atomically(path: Path, data: bytes) -> None:
    """Replace a file so that a reader sees the old content or the new, never a part."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}")
    temporary.write_bytes(data)
    temporary.replace(path)


@contextmanager
def replace_file(path: Path, new_mode: int) -> Iterator[BinaryIO]:
    """Open a user's file for writing, and replace it only once the block has succeeded.

    As with a plain write, an existing file keeps its mode, and a link keeps pointing to it.
    """
    target = Path(os.path.realpath(path))
    if path.exists() and not path.is_file():
        # A device, such as /dev/stdout, cannot be replaced.
        with open(refuse_named_pipe(path), "wb") as file:
            yield file
        return
    import tempfile

    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else new_mode
    descriptor, temporary_path = tempfile.mkstemp(prefix=".kubedag-", dir=target.parent)
    try:
        with open(descriptor, "wb") as file:
            yield file
        os.chmod(temporary_path, mode)
        os.replace(temporary_path, target)
    finally:
        Path(temporary_path).unlink(missing_ok=True)


def walk(root: Path, exclude: Callable[[Path], bool] = lambda _: False) -> Iterator[Path]:
    """Yield every path below a folder in a fixed order, without following symlinks.

    An excluded folder is skipped with all that it holds.
    """
    pending = sorted(root.iterdir(), reverse=True)
    while pending:
        path = pending.pop()
        if exclude(path):
            continue
        yield path
        if path.is_dir() and not path.is_symlink():
            pending += sorted(path.iterdir(), reverse=True)
