"""Lays out the inline files of DAG resources."""

from pathlib import Path

from kubedag_runner.loading.definition import Definition
from kubedag_runner.names import digest, file_name
from kubedag_runner.system.files import inside


class Workspace:
    """The DAGs of one run share a directory, as files in one folder do.

    A DAG whose files would overwrite another's gets a directory of its own.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        self._directories: dict[str, Path] = {}
        self._shared: dict[str, str] = {}
        self._trees: dict[str, Path] = {}

    def tree_for(self, origin: str) -> tuple[Path, bool]:
        """Where the files from a repository go, and whether they have yet to be put there."""
        is_new = origin not in self._trees
        if is_new:
            is_taken = self._trees or self._directories
            self._trees[origin] = (
                self._root / ".dags" / digest(origin)[:12] if is_taken else self._root
            )
        return self._trees[origin], is_new

    def place(self, definition: Definition, directory: Path) -> None:
        """Its inline files win over the repository's, so they come first."""
        self._directories[definition.name] = _write(directory, definition.files)

    def directory_of(self, definition: Definition) -> Path:
        if definition.source.directory is not None:
            return Path(definition.source.directory)
        if definition.name not in self._directories:
            self._directories[definition.name] = self._lay_out(definition)
        return self._directories[definition.name]

    def _lay_out(self, definition: Definition) -> Path:
        files = definition.files
        if self._trees or any(self._shared.get(name, text) != text for name, text in files.items()):
            return _write(
                self._root / ".dags" / file_name(definition.name) if files else self._root, files
            )
        self._shared |= files
        return _write(self._root, files)


def _write(directory: Path, files: dict[str, str]) -> Path:
    directory.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        path = inside(directory, name)
        # One that exists was laid out before, and an earlier step may have changed it since.
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text.encode(errors="replace"))
            path.chmod(0o755 if text.startswith("#!") else 0o644)
    return directory
