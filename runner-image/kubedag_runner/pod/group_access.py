"""Lets a container that runs as another user write where its step must.

Every container of the pod is in the group that owns its volumes.
"""

import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


def share_with_group(paths: Iterable[Path]) -> None:
    """Let the group write these files and folders, and enter the folders above them."""
    for path in paths:
        _add_mode(path, stat.S_IRWXG if path.is_dir() else stat.S_IRGRP | stat.S_IWGRP)
        for parent in path.parents:
            _add_mode(parent, stat.S_IXGRP)


def _add_mode(path: Path, bits: int) -> None:
    # A path that is missing, read-only or another user's stays as it is.
    with suppress(OSError):
        mode = stat.S_IMODE(path.stat().st_mode)
        if mode | bits != mode:
            path.chmod(mode | bits)
