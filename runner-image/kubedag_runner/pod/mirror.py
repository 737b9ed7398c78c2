"""Gives a directory to a container that cannot mount it, by copying it to a spare volume."""

import os
import shutil
import stat
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from kubedag_runner.system.files import walk


class _FileVersion(NamedTuple):
    mode: int
    size: int = 0
    modified_ns: int = 0


_Listing = dict[Path, _FileVersion]


@dataclass(slots=True)
class DirectoryMirror:
    """Keeps a directory and its copy on a spare volume in step.

    Only what one side has changed is copied to the other, so that concurrent steps lose nothing.
    """

    source: Path
    spare_volume: Path
    read_only: bool
    _last_synced: _Listing = field(default_factory=dict)

    def copy_in(self) -> None:
        """Bring the container's copy up to date."""
        self._sync(self.source, self.spare_volume)

    def copy_out(self) -> None:
        """Bring back what the container has changed."""
        if not self.read_only:
            self._sync(self.spare_volume, self.source)

    def clear(self) -> None:
        """Empty the spare volume for its next user."""
        for name in os.listdir(self.spare_volume):
            _remove(self.spare_volume / name)

    def _sync(self, origin: Path, target: Path) -> None:
        listing = _list_versions(origin)
        deleted = self._last_synced.keys() - listing.keys()
        for name in sorted(deleted, reverse=True):
            if not (target / name).parent.is_symlink():
                _remove(target / name)
        for name, version in listing.items():
            if version != self._last_synced.get(name):
                _copy_entry(origin / name, target / name)
        self._last_synced = listing


def _list_versions(root: Path) -> _Listing:
    listing = {}
    for path in walk(root):
        status = path.lstat()
        if stat.S_ISDIR(status.st_mode):
            # A directory's size and time change with its entries, which are listed themselves.
            version = _FileVersion(status.st_mode)
        else:
            version = _FileVersion(status.st_mode, status.st_size, status.st_mtime_ns)
        listing[path.relative_to(root)] = version
    return listing


def _copy_entry(source: Path, target: Path) -> None:
    """Copy a file, a link, or a directory without its entries. Anything else is left out."""
    if _is_real_directory(source):
        if not _is_real_directory(target):
            _remove(target)
            target.mkdir(parents=True)
            shutil.copymode(source, target)
    elif source.is_symlink() or source.is_file():
        _remove(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(source, target, follow_symlinks=False)


def _remove(path: Path) -> None:
    if _is_real_directory(path):
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _is_real_directory(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()
