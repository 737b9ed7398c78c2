"""Fills scratch directories with what the image has at the same paths.

A pod that is not root cannot create `/data`, so the operator mounts scratch space there. It cannot
see into the image, and a mount would hide a directory that exists. So an init container, which
sees the image without those mounts, copies such a directory into the space that will cover it.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from kubedag_runner.pod.layout import SEEDING


def seed(directories: list[str], scratch: Path = Path(SEEDING)) -> None:
    for index, directory in enumerate(directories):
        # The kubelet would make it as root. Made here, it belongs to the user who runs the steps.
        target = scratch / str(index)
        target.mkdir(mode=0o755)
        if os.path.isdir(directory):
            _copy(Path(directory), target)


def _copy(source: Path, target: Path) -> None:
    """What this user cannot read is left out. Steps could not have read it either."""
    with suppress(PermissionError):
        for entry in source.iterdir():
            if entry.is_dir() and not entry.is_symlink():
                (target / entry.name).mkdir()
                _copy(entry, target / entry.name)
            elif entry.is_symlink() or (entry.is_file() and os.access(entry, os.R_OK)):
                shutil.copy2(entry, target / entry.name, follow_symlinks=False)
