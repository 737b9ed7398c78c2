"""Fills scratch directories with what the image has at the same paths.

A pod that is not root cannot create `/data`, so the operator mounts scratch space there. It cannot
see into the image, and a mount would hide a directory that exists. So an init container, which
sees the image without those mounts, copies such a directory into the space that will cover it.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path


def seed_scratch_directories(directories: list[Path], scratch_volume: Path) -> None:
    """Copy each directory to the `subPath` of the scratch volume that its index names."""
    for index, directory in enumerate(directories):
        # The kubelet would make it as root. Made here, it belongs to the user who runs the steps.
        target = scratch_volume / str(index)
        target.mkdir(mode=0o755)
        if os.path.isdir(directory):
            _copy_readable(directory, target)


def _copy_readable(source: Path, target: Path) -> None:
    """Copy a tree without what this user cannot read. Steps could not have read that either."""
    with suppress(PermissionError):
        for entry in source.iterdir():
            copy = target / entry.name
            if entry.is_symlink():
                shutil.copy2(entry, copy, follow_symlinks=False)
            elif entry.is_dir():
                copy.mkdir()
                _copy_readable(entry, copy)
            elif entry.is_file() and os.access(entry, os.R_OK):
                shutil.copy2(entry, copy)
