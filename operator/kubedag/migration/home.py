"""Where a Dagu installation keeps what."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, Self

from kubedag_runner.errors import KubedagError, explain_os_error
from kubedag_runner.loading.files import MAX_FILE_SIZE
from kubedag_runner.system.files import read_bytes, read_text
from kubedag_runner.workflow.parsing import parse
from kubedag_runner.workflow.spellings import snake

_MAX_DOCUMENT = 64 * 1024 * 1024


@dataclass
class Report:
    left: list[str] = field(default_factory=list)
    """What was not moved, and why."""
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def item(self, name: object) -> Iterator[None]:
        """A fault in one thing is noted, and the rest go on."""
        try:
            yield
        except (KubedagError, OSError) as error:
            cause = explain_os_error(error) if isinstance(error, OSError) else str(error)
            self.left.append(cause if cause.startswith(str(name)) else f"{name}: {cause}")
        except (
            ValueError,
            TypeError,
            LookupError,
            AttributeError,
            OverflowError,
            RecursionError,
        ) as error:
            self.left.append(f"{name}: is damaged or cut short ({str(error)[:200]}).")


def read_json(path: Path) -> Any:
    return json.loads(read_bytes(path, _MAX_DOCUMENT))


def in_snake_case(data: Any) -> Any:
    """Older releases wrote camelCase."""
    return (
        {snake(str(k)): in_snake_case(v) for k, v in data.items()}
        if isinstance(data, dict)
        else data
    )


@dataclass(frozen=True)
class Home:
    settings_root: Path
    data_root: Path
    config: dict[str, Any]

    @classmethod
    def find(cls, given: Path) -> Self:
        """A DAGU_HOME, a user's home, or one of the two folders that Dagu has in that."""
        given = given.expanduser().resolve()
        places = [(given, given), (given / ".dagu", given / ".dagu")]
        for user in (given, *given.parents[1:3]):
            pair = (user / ".config/dagu", user / ".local/share/dagu")
            if given in (user, *pair):
                places.insert(0 if given in pair else len(places), pair)
        moved = [
            Path(os.environ.get(name, "")) / "dagu" for name in ("XDG_CONFIG_HOME", "XDG_DATA_HOME")
        ]
        if given in (moved[0], Path.home()) and all(path.is_absolute() for path in moved):
            places.insert(0, (moved[0], moved[1]))
        for settings, data in places:
            if (
                (settings / "dags").is_dir()
                or (settings / "config.yaml").is_file()
                or (data / "data/dag-runs").is_dir()
            ):
                return cls(settings, data, _config(settings / "config.yaml"))
        raise KubedagError(
            f"{given}: holds no Dagu installation: no dags, data or config.yaml, and no "
            ".config/dagu."
        )

    def _path(self, setting: str, usual: Path) -> Path:
        """The installation may be a copy, or be mounted somewhere else than where it ran."""
        if not (written := self.config.get("paths", {}).get(setting) or self.config.get(setting)):
            return usual
        path = self.settings_root / os.path.expanduser(str(written))
        if path.exists() and not any((parent / "config.yaml").is_file() for parent in path.parents):
            return path
        return _moved(path, self.settings_root) or _moved(path, self.data_root) or path

    @property
    def dags(self) -> Path:
        return self._path("dags_dir", self.settings_root / "dags")

    @property
    def base_config(self) -> Path:
        return self._path("base_config", self.settings_root / "base.yaml")

    @property
    def data(self) -> Path:
        return self._path("data_dir", self.data_root / "data")

    def part(self, name: str) -> Path:
        return self._path(f"{name.replace('-', '_')}_dir", self.data / name)

    @property
    def suspended(self) -> list[str]:
        folders = (
            self._path("suspend_flags_dir", self.data_root / "suspend"),
            self.data / "suspend",
        )
        return [path.stem for folder in folders for path in folder.glob("*.suspend")]

    def check_access(self) -> None:
        """Dagu keeps its records private, and a search would pass over them in silence."""
        parts = (self.part(name) for name in ("dag-runs", "queue", "users"))
        for root in (self.dags, *parts, self._path("log_dir", self.data_root / "logs")):
            found = (
                os.path.join(folder, name)
                for folder, *names in os.walk(root)
                for name in chain(*names)
            )
            for path in chain([str(self.data), str(root)], found):
                if os.path.exists(path) and not os.access(path, os.R_OK):
                    raise KubedagError(
                        f"{path}: cannot be read. Run this as its owner, the user "
                        f"{os.stat(path).st_uid}. "
                        "In the chart, that is migration.runAsUser."
                    )

    def log(self, recorded: str) -> Path | None:
        """A record is input, so it can name nothing but a log."""
        path = Path(os.path.normpath(recorded))
        if path.suffix not in (".out", ".err", ".log") or not path.is_absolute():
            return None
        found = (
            _moved(path, self._path("log_dir", self.data_root / "logs"))
            or _moved(path, self.data_root)
            or path
        )
        return found if found.is_file() and not found.is_symlink() else None


def _moved(path: Path, root: Path) -> Path | None:
    tails = (root.joinpath(*path.parts[start:]) for start in range(1, len(path.parts)))
    return next((each for each in tails if each.exists()), None)


def _config(path: Path) -> dict[str, Any]:
    documents = parse(read_text(path, MAX_FILE_SIZE), str(path)) if path.is_file() else []
    config = in_snake_case(documents[0].data if documents else None) or {}
    if not isinstance(config, dict) or not isinstance(config.get("paths") or {}, dict):
        raise KubedagError(f"{path}: it and its `paths` must be mappings.")
    return config | {"paths": config.get("paths") or {}}
