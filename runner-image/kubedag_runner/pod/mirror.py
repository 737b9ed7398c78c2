"""Lends a directory to a container that cannot mount it, by copying it to a spare volume and
back."""

import os
import shutil
from dataclasses import dataclass, field
from pathlib import Path

from kubedag_runner.system.files import walk

_Listing = dict[Path, tuple[int, int, int]]


def _listing(root: Path) -> _Listing:
    facts = {path.relative_to(root): path.lstat() for path in walk(root)}
    return {
        name: (
            f.st_mode,
            *((0, 0) if f.st_mode & 0o170000 == 0o040000 else (f.st_size, f.st_mtime_ns)),
        )
        for name, f in facts.items()
    }


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@dataclass(slots=True)
class Mirror:
    """Only what one side has changed is carried to the other, so steps beside it lose nothing."""

    source: Path
    spare: Path
    read_only: bool
    _agreed: _Listing = field(default_factory=dict)

    def fill(self) -> None:
        self._carry(self.source, self.spare)

    def take_back(self) -> None:
        if not self.read_only:
            self._carry(self.spare, self.source)

    def _carry(self, origin: Path, target: Path) -> None:
        now = _listing(origin)
        for name in sorted(self._agreed.keys() - now.keys(), reverse=True):
            if not (target / name).parent.is_symlink():
                _remove(target / name)
        for name in (name for name, facts in now.items() if facts != self._agreed.get(name)):
            old, new = target / name, origin / name
            if new.is_dir() and not new.is_symlink():
                if old.is_symlink() or not old.is_dir():
                    _remove(old)
                    old.mkdir(parents=True)
                    shutil.copymode(new, old)
            elif new.is_symlink() or new.is_file():
                _remove(old)
                old.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(new, old, follow_symlinks=False)
        self._agreed = now

    def clear(self) -> None:
        for name in os.listdir(self.spare):
            _remove(self.spare / name)
