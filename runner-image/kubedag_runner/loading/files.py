"""Loads a file from disk: a Dagu workflow, a manifest with DAG resources, or a base config."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from kubedag_runner.loading.custom import NONE_SHARED, Shared
from kubedag_runner.loading.definition import (
    RESOURCE_FIELDS,
    Definition,
    Locate,
    Source,
    define,
    define_base,
)
from kubedag_runner.names import is_file_name, without_suffix
from kubedag_runner.system.files import read_text
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.document import Document
from kubedag_runner.workflow.parsing import parse
from kubedag_runner.workflow.problems import FieldPath, Invalid, Problem
from kubedag_runner.workflow.spellings import snake

MAX_FILE_SIZE = 4 * 1024 * 1024

_WRITTEN_AS = {"working_dir": ["dir"], "run": ["command", "script"], "action": ["executor", "type"]}


def load_file(path: Path, shared: Shared = NONE_SHARED) -> list[Definition]:
    """The file's DAGs. A Dagu file has one, and a manifest has one for each DAG resource."""
    return load_text(read_text(path, MAX_FILE_SIZE), str(path), path.absolute().parent, shared)


def load_beside(directory: Path, name: str, shared: Shared) -> Definition | None:
    """The DAG that a name means in a folder: by its file's name, with or without the suffix."""
    if not name or "\0" in name or len(name) > 250:
        return None
    paths = [directory / name] if is_file_name(name) else []
    paths += [directory / f"{name}{suffix}" for suffix in (".yaml", ".yml")]
    path = next((path for path in paths if path.is_file()), None)
    return load_file(path, shared)[0] if path else None


def load_text(text: str, file: str, directory: Path | None, shared: Shared) -> list[Definition]:
    """Without a directory the text is a resource's spec, which holds its files itself."""
    documents = parse(text, file)
    if all(document.data is None for document in documents):
        raise Invalid([Problem((), "the file is empty. A workflow needs `steps`.", f"{file}:1")])
    if any(isinstance(d.data, dict) and "apiVersion" in d.data for d in documents):
        return _resources(documents, file, shared)
    return [_workflow(documents, file, directory, shared)]


def load_base(path: Path) -> tuple[Workflow, dict[str, Any]]:
    """A base config, and the data that it was made from."""
    return load_base_text(read_text(path, MAX_FILE_SIZE), str(path))


def load_base_text(text: str, file: str) -> tuple[Workflow, dict[str, Any]]:
    documents = parse(text, file) or [Document()]
    data = documents[0].data or {}
    return define_base(data, _at(documents[0], file, ()), sorted_keys=False), data


def _workflow(
    documents: list[Document], file: str, directory: Path | None, shared: Shared
) -> Definition:
    first = documents[0].data
    problems = [
        Problem((), f"document {number} is empty. Remove its `---`.", f"{file}:{each.line(())}")
        for number, each in enumerate(documents, 1)
        if each.data is None
    ]
    locate_first = _at(documents[0], file, ())
    if first is not None and not isinstance(first, dict):
        problems.append(locate_first(Problem((), "a workflow is a mapping with `steps`.")))
    for name in RESOURCE_FIELDS if isinstance(first, dict) else ():
        if name in first and (directory or (name == "dags" and documents[1:])):
            message = "only a DAG resource has this field. `kubedag convert` makes one."
            problems.append(locate_first(Problem((name,), message)))
    if problems:
        raise Invalid(problems)

    def locate(problem: Problem) -> Problem:
        index = problem.path[1:2] and problem.path[1]
        if documents[1:] and problem.path[:1] == ("dags",) and isinstance(index, int):
            return _at(documents[index + 1], file, ())(replace(problem, path=problem.path[2:]))
        return locate_first(problem)

    others = [document.data for document in documents[1:]]
    spec = first | ({"dags": others} if others else {})
    name = without_suffix(Path(file).name)
    return define(Source(name, spec, str(directory) if directory else None), locate, shared)


def _resources(documents: list[Document], file: str, shared: Shared) -> list[Definition]:
    definitions, problems = [], []
    for document in documents:
        data = document.data if isinstance(document.data, dict) else {}
        if data.get("kind") != "DAG":
            continue
        metadata, spec = data.get("metadata"), data.get("spec")
        metadata = metadata if isinstance(metadata, dict) else {}
        name = as_text(metadata.get("name"))
        if not name or not isinstance(spec, dict):
            message = "a DAG resource needs `metadata.name` and `spec`."
            problems.append(_at(document, file, ())(Problem((), message)))
            continue
        try:
            definition = define(Source(name, spec), _at(document, file, ("spec",)), shared)
            definitions.append(replace(definition, namespace=as_text(metadata.get("namespace"))))
        except Invalid as invalid:
            problems += invalid.problems
    if problems or not definitions:
        raise Invalid(problems or [Problem((), "holds no resource of kind DAG.", f"{file}:1")])
    return definitions


def _at(document: Document, file: str, prefix: FieldPath) -> Locate:
    def locate(problem: Problem) -> Problem:
        path = _as_written(document.data, (*prefix, *problem.path))
        return Problem(path, problem.message, f"{file}:{document.line(path)}")

    return locate


def _as_written(data: Any, path: FieldPath) -> FieldPath:
    """The path in the author's own spelling of each field."""
    written: list[str | int] = []
    for part in path:
        if isinstance(data, dict) and part not in data:
            spellings = [part, *_WRITTEN_AS.get(str(part), [])]
            part = next((key for key in data if snake(key) in spellings), part)
        written.append(part)
        if isinstance(data, dict):
            data = data.get(part)
        else:
            is_item = isinstance(data, list) and isinstance(part, int) and part < len(data)
            data = data[part] if is_item else None
    return tuple(written)
