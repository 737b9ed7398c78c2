"""Finds a Dagu installation and the folders in it, and reports what cannot be migrated."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from kubedag_runner.errors import KubedagError, describe_os_error
from kubedag_runner.loading.files import MAX_FILE_BYTES
from kubedag_runner.system.files import read_bytes, read_text
from kubedag_runner.workflow.parsing import parse_yaml
from kubedag_runner.workflow.spellings import to_snake_case

_MAX_JSON_BYTES = 64 * 1024 * 1024
_LOG_SUFFIXES = (".out", ".err", ".log")
# What reading a record raises when it does not have the shape that is expected.
_MALFORMED_DATA_ERRORS = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    OverflowError,
    RecursionError,
)


@dataclass
class MigrationReport:
    """Collects what a migration has to tell the user."""

    not_migrated: list[str] = field(default_factory=list)
    """Each thing that was not migrated, and why."""
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def record_errors(self, name: object) -> Iterator[None]:
        """Record an error in one item and suppress it, so that the other items are migrated."""
        try:
            yield
        except (KubedagError, OSError) as error:
            cause = describe_os_error(error) if isinstance(error, OSError) else str(error)
            self.not_migrated.append(cause if cause.startswith(str(name)) else f"{name}: {cause}")
        except _MALFORMED_DATA_ERRORS as error:
            self.not_migrated.append(f"{name}: is damaged or cut short ({str(error)[:200]}).")


def read_json(path: Path) -> Any:
    """Read one of Dagu's JSON files, within a size limit."""
    return json.loads(read_bytes(path, _MAX_JSON_BYTES))


def to_snake_case_keys(data: Any) -> Any:
    """Put the keys of nested mappings in snake_case. Older releases of Dagu wrote camelCase."""
    if not isinstance(data, dict):
        return data
    return {to_snake_case(str(key)): to_snake_case_keys(value) for key, value in data.items()}


class _Layout(NamedTuple):
    """Holds the two roots of a possible installation. With DAGU_HOME they are the same."""

    settings_root: Path
    data_root: Path

    def exists(self) -> bool:
        return (
            (self.settings_root / "dags").is_dir()
            or (self.settings_root / "config.yaml").is_file()
            or (self.data_root / "data/dag-runs").is_dir()
        )


@dataclass(frozen=True)
class DaguHome:
    """Locates the parts of one Dagu installation, by its `config.yaml` or by Dagu's defaults."""

    settings_root: Path
    data_root: Path
    config: dict[str, Any]

    @classmethod
    def find(cls, path: Path) -> Self:
        """Find the installation in a DAGU_HOME, a user's home, or one of Dagu's XDG folders."""
        path = path.expanduser().resolve()
        for layout in _list_possible_layouts(path):
            if layout.exists():
                config = _read_config(layout.settings_root / "config.yaml")
                return cls(layout.settings_root, layout.data_root, config)
        raise KubedagError(
            f"{path}: holds no Dagu installation: no dags, data or config.yaml, and no "
            ".config/dagu."
        )

    @property
    def dags(self) -> Path:
        """The folder of workflow files."""
        return self._configured_path("dags_dir", self.settings_root / "dags")

    @property
    def base_config(self) -> Path:
        """The base config's file, which may not exist."""
        return self._configured_path("base_config", self.settings_root / "base.yaml")

    @property
    def data(self) -> Path:
        """The folder of runs, queues, users and other state."""
        return self._configured_path("data_dir", self.data_root / "data")

    @property
    def logs(self) -> Path:
        """The folder of log files."""
        return self._configured_path("log_dir", self.data_root / "logs")

    @property
    def suspended_names(self) -> list[str]:
        """The names of the DAGs whose schedules are suspended."""
        configured = self._configured_path("suspend_flags_dir", self.data_root / "suspend")
        names = []
        for folder in (configured, self.data / "suspend"):
            names += [path.stem for path in folder.glob("*.suspend")]
        return names

    def data_folder(self, name: str) -> Path:
        """Return the folder of one kind of state, such as `dag-runs`."""
        return self._configured_path(f"{name.replace('-', '_')}_dir", self.data / name)

    def check_access(self) -> None:
        """Raise KubedagError if anything that is migrated cannot be read.

        Dagu keeps its records private, and a search would silently skip what it cannot read.
        """
        data_folders = [self.data_folder(name) for name in ("dag-runs", "queue", "users")]
        _check_readable(str(self.data))
        for root in (self.dags, *data_folders, self.logs):
            _check_readable(str(root))
            for folder, subfolders, files in os.walk(root):
                for name in (*subfolders, *files):
                    _check_readable(os.path.join(folder, name))

    def find_log(self, recorded_path: str) -> Path | None:
        """Return the log file that a record names, if it exists.

        A record is untrusted input, so it may name only a regular file with a log's suffix.
        """
        path = Path(os.path.normpath(recorded_path))
        if path.suffix not in _LOG_SUFFIXES or not path.is_absolute():
            return None
        path = _relocate(path, self.logs, self.data_root)
        return path if path.is_file() and not path.is_symlink() else None

    def _configured_path(self, setting: str, default: Path) -> Path:
        """Return the path that a setting names, or the default.

        The installation may be a copy, or be mounted somewhere other than where it ran. So a path
        that is missing, or that lies in an installation, is first looked for below this one.
        """
        configured = self.config.get("paths", {}).get(setting) or self.config.get(setting)
        if not configured:
            return default
        path = self.settings_root / os.path.expanduser(str(configured))
        if path.exists() and not _is_in_installation(path):
            return path
        return _relocate(path, self.settings_root, self.data_root)


def _list_possible_layouts(path: Path) -> list[_Layout]:
    """Return the installations that a path may stand for, the most likely first."""
    layouts = [_Layout(path, path), _Layout(path / ".dagu", path / ".dagu")]
    # `.config/dagu` lies two levels below a user's home, and `.local/share/dagu` three.
    for user_home in (path, *path.parents[1:3]):
        layout = _Layout(user_home / ".config/dagu", user_home / ".local/share/dagu")
        if path in (layout.settings_root, layout.data_root):
            layouts.insert(0, layout)
        elif path == user_home:
            layouts.append(layout)
    xdg = _Layout(
        Path(os.environ.get("XDG_CONFIG_HOME", "")) / "dagu",
        Path(os.environ.get("XDG_DATA_HOME", "")) / "dagu",
    )
    is_xdg_set = xdg.settings_root.is_absolute() and xdg.data_root.is_absolute()
    if is_xdg_set and path in (xdg.settings_root, Path.home()):
        layouts.insert(0, xdg)
    return layouts


def _is_in_installation(path: Path) -> bool:
    return any((parent / "config.yaml").is_file() for parent in path.parents)


def _check_readable(path: str) -> None:
    if os.path.exists(path) and not os.access(path, os.R_OK):
        raise KubedagError(
            f"{path}: cannot be read. Run this as its owner, the user {os.stat(path).st_uid}. "
            "In the chart, that is migration.runAsUser."
        )


def _relocate(path: Path, *roots: Path) -> Path:
    """Return the longest tail of a path that exists below one of the roots, or else the path."""
    for root in roots:
        for start in range(1, len(path.parts)):
            candidate = root.joinpath(*path.parts[start:])
            if candidate.exists():
                return candidate
    return path


def _read_config(path: Path) -> dict[str, Any]:
    documents = parse_yaml(read_text(path, MAX_FILE_BYTES), str(path)) if path.is_file() else []
    data = documents[0].data if documents else None
    config = to_snake_case_keys(data) or {}
    if not isinstance(config, dict) or not isinstance(config.get("paths") or {}, dict):
        raise KubedagError(f"{path}: it and its `paths` must be mappings.")
    return config | {"paths": config.get("paths") or {}}
