"""Finds the files beside a Dagu workflow that its steps need, to put them inline in `files`."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.requirements import find_containers, find_packages, static_scope
from kubedag_runner.system.files import read_bytes, read_text, walk
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.step import Step

_MAX_TOTAL_BYTES = 900 * 1024
_SCRIPT_SUFFIXES = ("", ".sh", ".bash", ".py", ".js", ".rb", ".pl")
# A file below these is expected in the image, so leaving it out needs no note.
_SYSTEM_DIRECTORIES = ("/bin", "/usr", "/etc")
_PATH_LIKE = re.compile(r"[\w.@+-]+(?:/[\w.@+-]+)*")
_OUTPUT_REDIRECT = re.compile(r">>?\s*\S+")
_PYTHON_IMPORT = re.compile(r"^\s*(?:from|import) ([\w.]+)", re.MULTILINE)


def collect_files(
    definition: Definition, notes: list[str], callers_directory: Path | None = None
) -> dict[str, str]:
    """Return the text of each file that a definition names and that lies below its folder.

    A sub-DAG's steps run in `callers_directory`, so the files that they name there count too. A
    note is added to `notes` for each file that is left out, or that may be sensitive.
    """
    root = Path(os.path.realpath(definition.source.directory or ""))
    workflows = [workflow for _, workflow in definition.workflows()]
    collector = _FileCollector(root, notes, workflows)
    for workflow in workflows:
        collector.add_workflow(workflow)
    files = collector.files

    if callers_directory and callers_directory.resolve() != root:
        # Its notes about the workflows' secrets would repeat those above.
        collector = _FileCollector(callers_directory.resolve(), [], workflows)
        for workflow in workflows:
            collector.add_files_of_steps(workflow)
        files |= collector.files
    return dict(sorted(files.items()))


class _FileCollector:
    """Reads the files that workflows name, and keeps them by their paths from one root."""

    def __init__(self, root: Path, notes: list[str], workflows: list[Workflow]) -> None:
        self.files: dict[str, str] = {}
        self._root = root
        self._notes = notes
        self._secret_paths: set[Path] = set()
        self._total_chars = 0
        for workflow in workflows:
            self._exclude_secrets(workflow)

    def _exclude_secrets(self, workflow: Workflow) -> None:
        """Keep out the files that a workflow reads secrets from, whichever step names them."""
        for secret in workflow.secrets:
            if secret.provider != "kubernetes":
                self._notes.append(f"The secret {secret.name} is not included. Use a Secret.")
                for directory in self._search_path(workflow):
                    self._secret_paths.add(directory / secret.key)

    def add_workflow(self, workflow: Workflow) -> None:
        """Add a workflow's dotenv files, schema, local packages and its steps' files."""
        scope = static_scope(workflow)
        self._add_dotenv_files(workflow, scope)
        self._add_params_schema(workflow, scope)
        self._add_local_packages(workflow)
        for step in workflow.all_steps():
            for pattern in step.dependencies:
                for path in self._glob(pattern):
                    self._add_file(path)
        self._add_container_volumes(workflow, scope)
        self.add_files_of_steps(workflow)

    def add_files_of_steps(self, workflow: Workflow) -> None:
        """Add the files whose names are words in a workflow's steps."""
        scope = static_scope(workflow)
        for step in workflow.all_steps():
            if not step.kind.startswith("dag."):
                self._add_files_named_by_step(workflow, step, scope)

    def _add_container_volumes(self, workflow: Workflow, scope: Scope) -> None:
        """Add what a container mounts by a relative path, such as `./data:/in`."""
        for use in find_containers(workflow):
            directories = self._search_path(workflow, use.step.working_dir if use.step else "")
            for volume in use.spec.volumes:
                source = expand(volume.partition(":")[0], scope)
                is_relative_path = source.startswith(".") or "/" in source.lstrip("/")
                if is_relative_path and not source.startswith(("/", "~", "$")):
                    self._add_mounted_path(next(_join_to_each(source, directories)), volume)

    def _add_mounted_path(self, path: Path, volume: str) -> None:
        if path.is_file():
            self._add_file(path)
        elif path.is_dir():
            # The workflow's own folder may hold anything, and a missing path is made by the run.
            files = []
            if self._root in path.parents:
                files = list(filter(Path.is_file, walk(path, lambda file: file.name == ".git")))
            size = sum(file.stat().st_size for file in files)
            if self._root in path.parents and self._total_chars + size <= _MAX_TOTAL_BYTES:
                for file in files:
                    self._add_file(file)
            else:
                self._notes.append(
                    f"The volume {volume} is not included whole: it is too large, or is no folder "
                    "below the workflow's. List its files in `dependencies`, or use runner.volumes."
                )

    def _search_path(self, workflow: Workflow, step_working_dir: str = "") -> list[Path]:
        """Return the directories that a relative path may start from, the most specific first."""
        scope = static_scope(workflow)
        dag_directory = self._root / expand(workflow.working_dir, scope)
        step_directory = dag_directory / expand(step_working_dir, scope)
        return [step_directory, dag_directory, self._root]

    def _add_dotenv_files(self, workflow: Workflow, scope: Scope) -> None:
        if workflow.dotenv == []:
            return
        for name in [".env", *(workflow.dotenv or [])]:
            path = _find_file(expand(name, scope), self._search_path(workflow))
            if path:
                self._notes.append(
                    f"{path.name} is included, and whoever reads the DAG can see it."
                )
                self._add_file(path, read_text(path, _MAX_TOTAL_BYTES))

    def _add_params_schema(self, workflow: Workflow, scope: Scope) -> None:
        schema = workflow.params.json_schema
        if not isinstance(schema, str):
            return
        path = _find_file(expand(schema, scope), self._search_path(workflow))
        if path:
            self._add_file(path, read_text(path, _MAX_TOTAL_BYTES))

    def _add_local_packages(self, workflow: Workflow) -> None:
        for step, reference in find_packages(workflow):
            if not reference.path:
                continue
            candidates = _join_to_each(
                reference.path, self._search_path(workflow, step.working_dir)
            )
            folder = next(filter(Path.is_dir, candidates), None)
            if not folder:
                continue
            for path in walk(folder, exclude=lambda path: path.name == ".git"):
                if path.is_file():
                    self._add_file(path)

    def _add_files_named_by_step(self, workflow: Workflow, step: Step, scope: Scope) -> None:
        """Add each existing file whose name is a word in the step, unless the step writes it."""
        conditions = [precondition.condition or "" for precondition in step.preconditions]
        output_files = {step.stdout.file, step.stderr.file}
        for text in [*step.run, str(step.inputs), *conditions]:
            without_redirects = _OUTPUT_REDIRECT.sub("", expand(text, scope))
            for word in set(_PATH_LIKE.findall(without_redirects)) - output_files:
                path = _find_file(word, self._search_path(workflow, step.working_dir))
                if path:
                    self._add_with_imports(path)

    def _add_with_imports(self, path: Path) -> None:
        """Add a file and, if it is a script, the files that it sources, imports or names."""
        text = self._add_file(path)
        if text is None or path.suffix not in _SCRIPT_SUFFIXES:
            return
        modules = [f"{module.replace('.', '/')}.py" for module in _PYTHON_IMPORT.findall(text)]
        words = {*_PATH_LIKE.findall(text), *modules}
        # In `$DIR/lib.sh` the first segment is a variable, so try each word without it too.
        words |= {word.partition("/")[2] for word in words}
        for word in words - {""}:
            imported = _find_file(word, [path.parent, self._root])
            if imported and self._root in imported.parents:
                self._add_with_imports(imported)

    def _glob(self, pattern: str) -> Iterator[Path]:
        """Yield the files that an entry of `dependencies` matches, with those in its folders."""
        pattern = pattern.removesuffix("**").rstrip("/")
        matches = [self._root] if pattern in ("", ".") else sorted(self._root.glob(pattern))
        if not matches:
            raise KubedagError(f'dependencies: "{pattern}" matches no file in {self._root}.')
        for match in matches:
            paths = sorted(match.rglob("*")) if match.is_dir() else [match]
            yield from (path for path in paths if path.is_file() and ".git" not in path.parts)

    def _add_file(self, path: Path, text: str | None = None) -> str | None:
        """Add a file and return its text, or None if it is left out or was added before."""
        is_below_root = self._root in path.parents and self._root in path.resolve().parents
        if not is_below_root:
            if not str(path).startswith(_SYSTEM_DIRECTORIES):
                self._notes.append(
                    f"{path} lies outside the workflow's folder, and is not included."
                )
            return None
        name = str(path.relative_to(self._root))
        if name in self.files or path in self._secret_paths:
            return None
        if text is None:
            try:
                text = read_bytes(path, _MAX_TOTAL_BYTES).decode()
            except UnicodeDecodeError:
                self._notes.append(f"{name} is not UTF-8 text, and is not included. Use a volume.")
                return None
        self._total_chars += len(text)
        if self._total_chars > _MAX_TOTAL_BYTES:
            raise KubedagError(f"With {name}, the files pass the limit of 900 KiB. Use a volume.")
        if (
            os.access(path, os.X_OK)
            and not text.startswith("#!")
            and path.suffix in _SCRIPT_SUFFIXES
        ):
            self._notes.append(
                f"{name} has no #! line, so it will not be executable in a run. "
                "Add one, or start it with `sh`."
            )
        self.files[name] = text
        return text


def _join_to_each(name: str, directories: list[Path]) -> Iterator[Path]:
    return (Path(os.path.normpath(directory / name)) for directory in directories)


def _find_file(name: str, directories: list[Path]) -> Path | None:
    return next(filter(os.path.isfile, _join_to_each(name, directories)), None)
