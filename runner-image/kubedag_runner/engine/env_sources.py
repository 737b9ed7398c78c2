"""Loads the variables that come from outside a workflow's file: dotenv files and secrets."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from kubedag_runner.engine.session import Session
from kubedag_runner.errors import KubedagError
from kubedag_runner.system.files import read_bytes, read_text
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import from_bytes
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.dag import Secret, Workflow

MAX_FILE_BYTES = 1024 * 1024


@dataclass(frozen=True, slots=True)
class EnvSources:
    """Reads a DAG's dotenv files and secrets, from its working directory or beside its file."""

    session: Session
    workflow: Workflow
    dag_name: str
    file_directory: Path | None

    @property
    def _process_env(self) -> Mapping[str, str]:
        return self.session.host.process_env

    def find_file(self, name: str, *search_first: Path) -> Path | None:
        """Look for a file in each of these directories, and then beside the DAG file."""
        for directory in (*search_first, self.file_directory):
            if directory is None:
                continue
            path = directories.join(directory, name, self._process_env)
            if path.is_file():
                return path
        return None

    def load_dotenv_files(self, directory: Path, scope: Scope) -> dict[str, str]:
        """Read `.env` and then the DAG's `dotenv` files. An empty `dotenv` turns them all off."""
        if self.workflow.dotenv == []:
            return {}
        paths: list[Path] = []
        for name in (".env", *(self.workflow.dotenv or [])):
            path = self.find_file(expand(name, scope, self._process_env), directory)
            if path and path not in paths:
                paths.append(path)

        values: dict[str, str] = {}
        for path in paths:
            from kubedag_runner.engine.dotenv_files import parse_dotenv

            text = read_text(path, MAX_FILE_BYTES)
            values |= parse_dotenv(text, path, scope.with_env(values), self._process_env)
        return values

    def load_secrets(self, directory: Path, scope: Scope, *, required: bool) -> dict[str, str]:
        """Read the DAG's `secrets`, and mask each one from here on.

        Unless they are `required`, one that cannot be read is left out.
        """
        values = {}
        for secret in self.workflow.secrets:
            try:
                value = self._read_secret(secret, directory, scope)
            except KubedagError as error:
                if not required:
                    continue
                raise KubedagError(f"The secret {secret.name} cannot be read: {error}") from None
            self.session.masker.add(value, label=f"{self.dag_name}/{secret.name}")
            values[secret.name] = value
        return values

    def _read_secret(self, secret: Secret, directory: Path, scope: Scope) -> str:
        if secret.provider == "kubernetes":
            namespace = self.session.plan.namespace
            if secret.options.get("namespace", namespace) != namespace:
                raise KubedagError("a run reads Secrets of its own namespace only.")
            return self.session.host.read_kubernetes_secret(secret)
        if secret.provider == "file":
            path = self.find_file(secret.key, directory) or directory / secret.key
            return from_bytes(read_bytes(path, MAX_FILE_BYTES))
        value = scope.env.get(secret.key, self._process_env.get(secret.key))
        if value is None:
            raise KubedagError(f"the variable {secret.key} is not set.")
        return value
