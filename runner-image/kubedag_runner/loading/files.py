"""Loads a file from disk: a Dagu workflow, a manifest with DAG resources, or a base config."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from kubedag_runner.loading.custom import NO_SHARED_ACTIONS, SharedActions
from kubedag_runner.loading.definition import (
    Definition,
    DefinitionSource,
    ProblemLocator,
    load_base_config,
    load_definition,
)
from kubedag_runner.loading.resource_fields import RESOURCE_FIELDS
from kubedag_runner.names import has_yaml_suffix, is_in_subfolder, strip_yaml_suffix
from kubedag_runner.system.files import read_text
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.document import Document
from kubedag_runner.workflow.parsing import parse_yaml
from kubedag_runner.workflow.problems import FieldPath, InvalidWorkflowError, Problem
from kubedag_runner.workflow.spellings import to_snake_case

MAX_FILE_BYTES = 4 * 1024 * 1024

_MAX_FILE_STEM_CHARS = 250
# The legacy keys under which an author may have written each field.
_LEGACY_KEYS = {
    "working_dir": ["dir"],
    "run": ["command", "script"],
    "action": ["executor", "type"],
}


def load_file(path: Path, shared: SharedActions = NO_SHARED_ACTIONS) -> list[Definition]:
    """Load a file's DAGs. A Dagu file has one, and a manifest has one for each DAG resource."""
    return load_text(read_text(path, MAX_FILE_BYTES), str(path), path.absolute().parent, shared)


def find_dag_file(directory: Path, name: str) -> Path | None:
    """Return the file in or below a folder that has this name, with or without its suffix."""
    if not name or "\0" in name or len(name) > _MAX_FILE_STEM_CHARS:
        return None
    paths = [directory / name] if has_yaml_suffix(name) else []
    paths += [directory / f"{name}{suffix}" for suffix in (".yaml", ".yml")]
    return next(filter(Path.is_file, paths), None)


class DagFinder:
    """Finds the files that the steps of a run call by name.

    A file looks beside itself. One that was called as `reports/daily` looks where its caller does,
    since Dagu takes every such name from the top folder.
    """

    def __init__(self, shared: SharedActions) -> None:
        self._shared = shared
        self._top_directories: dict[tuple[str | None, str], Path] = {}

    def directory_for(self, caller: Definition) -> Path:
        """Return the folder from which a file's calls are looked up."""
        source = caller.source
        own_directory = Path(source.directory or "")
        return self._top_directories.get((source.directory, source.name), own_directory)

    def exists(self, name: str, caller: Definition) -> bool:
        return find_dag_file(self.directory_for(caller), name) is not None

    def load(self, name: str, caller: Definition) -> Definition | None:
        directory = self.directory_for(caller)
        path = find_dag_file(directory, name)
        if not path:
            return None
        definition = load_file(path, self._shared)[0]
        if is_in_subfolder(name):
            self._top_directories[definition.source.directory, definition.name] = directory
        return definition


def load_text(
    text: str, file: str, directory: Path | None, shared: SharedActions
) -> list[Definition]:
    """Load the DAGs in YAML text. `file` names the DAG, and locates its problems.

    Without a directory the text is a resource's spec, which holds its files inline.
    """
    documents = parse_yaml(text, file)
    if all(document.data is None for document in documents):
        raise InvalidWorkflowError(
            [Problem((), "the file is empty. A workflow needs `steps`.", f"{file}:1")]
        )
    if any("apiVersion" in _as_mapping(document.data) for document in documents):
        return _load_manifest(documents, file, shared)
    return [_load_workflow(documents, file, directory, shared)]


def load_base_file(path: Path) -> tuple[Workflow, dict[str, Any]]:
    """Load a base config from a file, and return it with the data that it was made from."""
    return load_base_text(read_text(path, MAX_FILE_BYTES), str(path))


def load_base_text(text: str, file: str) -> tuple[Workflow, dict[str, Any]]:
    """Load a base config from YAML text, and return it with the data that it was made from."""
    documents = parse_yaml(text, file) or [Document()]
    data = documents[0].data or {}
    return load_base_config(data, _make_locator(documents[0], file), sorted_keys=False), data


def _load_workflow(
    documents: list[Document], file: str, directory: Path | None, shared: SharedActions
) -> Definition:
    """Load a Dagu file, whose further documents become the spec's `dags`."""
    problems = list(_check_file_structure(documents, file, is_on_disk=directory is not None))
    if problems:
        raise InvalidWorkflowError(problems)
    main, *others = documents

    def locate(problem: Problem) -> Problem:
        match problem.path:
            case ("dags", int(index), *_) if others:
                in_document = replace(problem, path=problem.path[2:])
                return _make_locator(others[index], file)(in_document)
        return _make_locator(main, file)(problem)

    spec = dict(main.data)
    if others:
        spec["dags"] = [document.data for document in others]
    name = strip_yaml_suffix(Path(file).name)
    return load_definition(
        DefinitionSource(name, spec, str(directory) if directory else None), locate, shared
    )


def _check_file_structure(
    documents: list[Document], file: str, is_on_disk: bool
) -> Iterator[Problem]:
    for number, document in enumerate(documents, 1):
        if document.data is None:
            message = f"document {number} is empty. Remove its `---`."
            yield Problem((), message, f"{file}:{document.line(())}")
    main, *others = documents
    locate = _make_locator(main, file)
    if main.data is not None and not isinstance(main.data, dict):
        yield locate(Problem((), "a workflow is a mapping with `steps`."))
    for name in RESOURCE_FIELDS:
        conflicts_with_documents = name == "dags" and bool(others)
        if name in _as_mapping(main.data) and (is_on_disk or conflicts_with_documents):
            message = "only a DAG resource has this field. `kubedag convert` makes one."
            yield locate(Problem((name,), message))


def _load_manifest(documents: list[Document], file: str, shared: SharedActions) -> list[Definition]:
    """Load each DAG resource in a manifest, and skip resources of other kinds."""
    definitions = []
    problems: list[Problem] = []
    for document in documents:
        if _as_mapping(document.data).get("kind") != "DAG":
            continue
        try:
            definitions.append(_load_resource(document, file, shared))
        except InvalidWorkflowError as error:
            problems += error.problems
    if problems:
        raise InvalidWorkflowError(problems)
    if not definitions:
        raise InvalidWorkflowError([Problem((), "holds no resource of kind DAG.", f"{file}:1")])
    return definitions


def _load_resource(document: Document, file: str, shared: SharedActions) -> Definition:
    metadata = _as_mapping(document.data.get("metadata"))
    spec = document.data.get("spec")
    name = as_text(metadata.get("name"))
    if not name or not isinstance(spec, dict):
        problem = Problem((), "a DAG resource needs `metadata.name` and `spec`.")
        raise InvalidWorkflowError([_make_locator(document, file)(problem)])
    definition = load_definition(
        DefinitionSource(name, spec), _make_locator(document, file, ("spec",)), shared
    )
    return replace(definition, namespace=as_text(metadata.get("namespace")))


def _as_mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _make_locator(document: Document, file: str, prefix: FieldPath = ()) -> ProblemLocator:
    """Return a function that gives a problem its file, its line and its written path."""

    def locate(problem: Problem) -> Problem:
        path = _respell_path(document.data, (*prefix, *problem.path))
        return Problem(path, problem.message, f"{file}:{document.line(path)}")

    return locate


def _respell_path(data: Any, path: FieldPath) -> FieldPath:
    """Return the path with each key in the spelling that the author used."""
    written: list[str | int] = []
    for part in path:
        if isinstance(data, dict):
            key = part if part in data else _find_written_key(data, part)
            written.append(key)
            data = data.get(key)
        else:
            written.append(part)
            is_item = isinstance(data, list) and isinstance(part, int) and part < len(data)
            data = data[part] if is_item else None
    return tuple(written)


def _find_written_key(mapping: dict[str, Any], name: str | int) -> str | int:
    spellings = [name, *_LEGACY_KEYS.get(str(name), [])]
    return next((key for key in mapping if to_snake_case(key) in spellings), name)
