"""Recognizes what Git holds in place of a file that is kept in Git LFS."""

import re
from collections.abc import Iterable
from pathlib import Path

MAX_POINTER_BYTES = 1024
LEFT_OUT = "is kept in Git LFS, which is not fetched, and is left out."
_POINTER = re.compile(rb"version https://git-lfs\.github\.com/spec/v1\r?\n(.*\n)*oid sha256:")


def is_lfs_pointer(content: bytes) -> bool:
    return len(content) < MAX_POINTER_BYTES and bool(_POINTER.match(content))


def find_lfs_pointers(root: Path, paths: Iterable[str]) -> list[str]:
    """Return those of the paths below `root` that are pointers."""

    def is_pointer(file: Path) -> bool:
        is_regular = file.is_file() and not file.is_symlink()
        is_small = is_regular and file.stat().st_size < MAX_POINTER_BYTES
        return is_small and is_lfs_pointer(file.read_bytes())

    return [path for path in paths if is_pointer(root / path)]
