"""Turns a Dagu file into DAG resources that give the same result on the cluster."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kubedag.resources.base import API_VERSION, Manifest
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition, Source
from kubedag_runner.loading.files import load_beside, load_file
from kubedag_runner.loading.needs import called_names, known_values, packages_in
from kubedag_runner.names import resource_name
from kubedag_runner.system.files import read_bytes, read_text, walk
from kubedag_runner.values.references import expand
from kubedag_runner.workflow.dag import Workflow

MAX_FILES_SIZE = 900 * 1024
_CLIENT_SIDE_APPLY_LIMIT = 240 * 1024
_SCRIPTS = ("", ".sh", ".bash", ".py", ".js", ".rb", ".pl")
_PATH_LIKE = re.compile(r"[\w.@+-]+(?:/[\w.@+-]+)*")


@dataclass
class Conversion:
    resources: list[Manifest] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    sources: dict[str, Source] = field(default_factory=dict)
    paths: dict[str, Path] = field(default_factory=dict)
    """The Dagu files that were named outright, by their DAGs' names."""


def convert_file(path: Path, namespace: str | None) -> Conversion:
    """The file's DAG first, then those that it calls from the files beside it."""
    conversion, definition = Conversion(), load_file(path, None)[0]
    if definition.source.directory is None:
        raise KubedagError(f"{path}: is a resource already.")
    _add_with_calls(conversion, definition, namespace)
    return conversion


def convert_files(paths: list[Path]) -> Conversion:
    """Dagu files and DAG resources alike. A file that is bad is noted, and the rest go on."""
    conversion = Conversion()
    for path in paths:
        try:
            for definition in load_file(path, None):
                if definition.source.directory:
                    _add_with_calls(conversion, definition, None)
                    conversion.paths[resource_name(definition.name)] = path
                else:
                    metadata = {"name": definition.name, "namespace": definition.namespace}
                    spec = storable(definition.source.spec, keeps_order=False)
                    conversion.resources.append({"metadata": metadata, "spec": spec})
        except KubedagError as error:
            conversion.errors.append(str(error))
    return conversion


def _add_with_calls(conversion: Conversion, first: Definition, namespace: str | None) -> None:
    pending = [first]
    for definition in pending:
        name, source = resource_name(definition.name), definition.source
        if (known := conversion.sources.get(name)) and known != source:
            raise KubedagError(
                f'"{known.name}" and "{source.name}" would both be the DAG "{name}".'
            )
        if not known:
            conversion.resources.append(to_resource(definition, namespace, conversion.notes))
            conversion.sources[name] = source
            called = (
                load_beside(Path(source.directory or ""), each, None)
                for each in called_names(definition)
            )
            pending += filter(None, called)


def to_resource(definition: Definition, namespace: str | None, notes: list[str]) -> Manifest:
    name = resource_name(definition.name)
    spec = storable(definition.source.spec)
    if name != definition.name and "name" not in spec:
        spec = {"name": definition.name} | spec
    if files := _Bundle(definition, notes).files():
        spec["files"] = files
    if len(str(spec)) > _CLIENT_SIDE_APPLY_LIMIT:
        notes.append(f"{name} is so large that `kubectl apply` needs --server-side for it.")
    metadata = {"name": name} | ({"namespace": namespace} if namespace else {})
    return {"apiVersion": API_VERSION, "kind": "DAG", "metadata": metadata, "spec": spec}


def storable(value: Any, key: str = "", *, keeps_order: bool = True) -> Any:
    """Kubernetes sorts keys and drops nulls. A list of pairs keeps its order, and "" its place."""
    if isinstance(value, list):
        return [storable(item, key, keeps_order=keeps_order) for item in value]
    if not isinstance(value, dict):
        return value
    if key in ("env", "params"):
        return {name: "" if item is None else item for name, item in value.items()}
    result = {k: storable(v, k, keeps_order=keeps_order) for k, v in value.items() if v is not None}
    if keeps_order and key != "with" and isinstance(env := result.get("env"), dict):
        result["env"] = [{name: item} for name, item in env.items()]
    return result


class _Bundle:
    """The files that a definition names, and that lie at or below its own directory."""

    def __init__(self, definition: Definition, notes: list[str]) -> None:
        self._definition, self._notes = definition, notes
        self._root = Path(os.path.realpath(definition.source.directory or ""))
        self._files: dict[str, str] = {}
        self._secrets: set[Path] = set()
        self._size = 0

    def files(self) -> dict[str, str]:
        workflows = [workflow for _, workflow in self._definition.workflows()]
        for workflow in workflows:
            for secret in workflow.secrets:
                if secret.provider != "kubernetes":
                    self._notes.append(f"The secret {secret.name} is not included. Use a Secret.")
                    self._secrets |= {start / secret.key for start in self._starts(workflow, "")}
        for workflow in workflows:
            self._add_workflow(workflow)
        return dict(sorted(self._files.items()))

    def _starts(self, workflow: Workflow, step_directory: str) -> list[Path]:
        scope = known_values(workflow)
        directory = self._root / expand(workflow.working_dir, scope)
        return [directory / expand(step_directory, scope), directory, self._root]

    def _add_workflow(self, workflow: Workflow) -> None:
        starts, scope = self._starts(workflow, ""), known_values(workflow)
        for name in [] if workflow.dotenv == [] else [".env", *(workflow.dotenv or [])]:
            if path := self._find(expand(name, scope), starts):
                self._notes.append(
                    f"{path.name} is included, and whoever reads the DAG can see it."
                )
                self._add(path, read_text(path, MAX_FILES_SIZE))
        schema = workflow.params.json_schema
        if isinstance(schema, str) and (path := self._find(expand(schema, scope), starts)):
            self._add(path, read_text(path, MAX_FILES_SIZE))
        for step, reference in packages_in(workflow):
            folders = (
                Path(os.path.normpath(start / reference.path))
                for start in self._starts(workflow, step.working_dir)
            )
            if reference.path and (
                folder := next((each for each in folders if each.is_dir()), None)
            ):
                for path in filter(Path.is_file, walk(folder, lambda each: each.name == ".git")):
                    self._add(path)
        for step in workflow.all_steps():
            for pattern in step.dependencies:
                for path in self._matches(pattern):
                    self._add(path)
            texts = [*step.run, str(step.inputs), *(c.condition or "" for c in step.preconditions)]
            written = {step.stdout.file, step.stderr.file}
            for text in (expand(text, scope) for text in texts if not step.kind.startswith("dag.")):
                for word in set(_PATH_LIKE.findall(re.sub(r">>?\s*\S+", "", text))) - written:
                    if path := self._find(word, self._starts(workflow, step.working_dir)):
                        self._add_with_helpers(path)

    def _add_with_helpers(self, script: Path) -> None:
        """And the files that it names in turn, as it does those that it sources or imports."""
        known = set(self._files)
        self._add(script)
        for text in [self._files[name] for name in self._files.keys() - known]:
            modules = re.findall(r"^\s*(?:from|import) ([\w.]+)", text, re.MULTILINE)
            words = [*_PATH_LIKE.findall(text), *(f"{m.replace('.', '/')}.py" for m in modules)]
            # In `$DIR/lib.sh` the first part is a variable.
            for word in {*words, *(each.partition("/")[2] for each in words)} - {""}:
                path = self._find(word, [script.parent, self._root])
                if path and self._root in path.parents and script.suffix in _SCRIPTS:
                    self._add_with_helpers(path)

    def _find(self, name: str, starts: list[Path]) -> Path | None:
        paths = (Path(os.path.normpath(start / name)) for start in starts)
        return next((path for path in paths if os.path.isfile(path)), None)

    def _matches(self, pattern: str) -> Iterator[Path]:
        pattern = pattern.removesuffix("**").rstrip("/")
        found = sorted(self._root.glob(pattern)) if pattern not in ("", ".") else [self._root]
        if not found:
            raise KubedagError(f'dependencies: "{pattern}" matches no file in {self._root}.')
        for match in found:
            paths = sorted(match.rglob("*")) if match.is_dir() else [match]
            yield from (path for path in paths if path.is_file() and ".git" not in path.parts)

    def _add(self, path: Path, text: str | None = None) -> None:
        if self._root not in path.parents or self._root not in path.resolve().parents:
            if not str(path).startswith(("/bin", "/usr", "/etc")):
                self._notes.append(
                    f"{path} lies outside the workflow's folder, and is not included."
                )
            return
        name = str(path.relative_to(self._root))
        if name in self._files or path in self._secrets:
            return
        try:
            text = read_bytes(path, MAX_FILES_SIZE).decode() if text is None else text
        except UnicodeDecodeError:
            self._notes.append(f"{name} is not UTF-8 text, and is not included. Use a volume.")
            return
        self._size += len(text)
        if self._size > MAX_FILES_SIZE:
            raise KubedagError(f"With {name}, the files pass the limit of 900 KiB. Use a volume.")
        self._files[name] = text
