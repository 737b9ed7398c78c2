"""Gives each DAG resource a directory, and writes its inline files there."""

from pathlib import Path

from kubedag_runner.loading.definition import Definition
from kubedag_runner.names import digest, to_path_segment
from kubedag_runner.system.files import safe_join

_SEPARATE_DIRECTORIES = ".dags"


class Workspace:
    """The directories of the DAG resources that one run uses.

    The DAGs share the root directory, as DAG files in one folder do. A DAG whose files would
    overwrite another's gets a directory of its own.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        self._directories_by_dag: dict[str, Path] = {}
        self._checkouts_by_origin: dict[str, Path] = {}
        self._files_in_root: dict[str, str] = {}

    def checkout_directory(self, origin: str) -> tuple[Path, bool]:
        """Return the directory for a repository's files, and whether they must be fetched."""
        if origin in self._checkouts_by_origin:
            return self._checkouts_by_origin[origin], False
        is_root_in_use = self._checkouts_by_origin or self._directories_by_dag
        if is_root_in_use:
            directory = self._root / _SEPARATE_DIRECTORIES / digest(origin)[:12]
        else:
            directory = self._root
        self._checkouts_by_origin[origin] = directory
        return directory, True

    def assign_directory(self, definition: Definition, directory: Path) -> None:
        """Assign a DAG to a directory of a checkout, and write its inline files there.

        Call this before the repository's files are unpacked, so that the inline files win.
        """
        _write_missing_files(directory, definition.files)
        self._directories_by_dag[definition.name] = directory

    def directory_of(self, definition: Definition) -> Path:
        """Return a DAG's directory. A resource's inline files are written on first use."""
        if definition.source.directory is not None:
            return Path(definition.source.directory)
        if definition.name not in self._directories_by_dag:
            self.assign_directory(definition, self._allocate_directory(definition))
        return self._directories_by_dag[definition.name]

    def _allocate_directory(self, definition: Definition) -> Path:
        files = definition.files
        if not files:
            return self._root
        has_conflict = any(
            self._files_in_root.get(name, text) != text for name, text in files.items()
        )
        if has_conflict or self._checkouts_by_origin:
            return self._root / _SEPARATE_DIRECTORIES / to_path_segment(definition.name)
        self._files_in_root |= files
        return self._root


def _write_missing_files(directory: Path, files: dict[str, str]) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        path = safe_join(directory, name)
        # A file that exists was written before, and an earlier step may have changed it since.
        if path.exists():
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode(errors="replace"))
        path.chmod(0o755 if text.startswith("#!") else 0o644)
