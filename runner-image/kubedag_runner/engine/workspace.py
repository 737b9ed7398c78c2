"""Lays out the inline files of DAG resources."""

from pathlib import Path

from kubedag_runner.loading.definition import Definition
from kubedag_runner.names import file_name
from kubedag_runner.system.files import inside


class Workspace:
    """The DAGs of one run share a directory, as files in one folder do.

    A DAG whose files would overwrite another's gets a directory of its own.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        self._directories: dict[str, Path] = {}
        self._shared: dict[str, str] = {}

    def directory_of(self, definition: Definition) -> Path:
        if definition.source.directory is not None:
            return Path(definition.source.directory)
        if definition.name not in self._directories:
            self._directories[definition.name] = self._lay_out(definition)
        return self._directories[definition.name]

    def _lay_out(self, definition: Definition) -> Path:
        files, directory = definition.files, self._root
        if any(self._shared.get(name, text) != text for name, text in files.items()):
            directory = self._root / ".dags" / file_name(definition.name)
        else:
            self._shared |= files
        directory.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            path = inside(directory, name)
            # One that exists was laid out before, and an earlier step may have changed it since.
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(text.encode(errors="replace"))
                path.chmod(0o755 if text.startswith("#!") else 0o644)
        return directory
