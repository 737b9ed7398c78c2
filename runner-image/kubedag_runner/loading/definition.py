"""Validates a DAG's spec, with its further documents and its files, into a definition."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from kubedag_runner.loading.checks import check_document
from kubedag_runner.loading.custom import NO_SHARED_ACTIONS, SharedActions
from kubedag_runner.loading.resource_fields import (
    RESOURCE_FIELDS,
    check_boolean_keys,
    check_resource_fields,
)
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.document import MAX_DEPTH, nesting_depth
from kubedag_runner.workflow.origin import GitSource, SyncedSource
from kubedag_runner.workflow.problems import FieldPath, InvalidWorkflowError, Problem

ProblemLocator = Callable[[Problem], Problem]
"""Rewrites a problem in a spec, to say where its author wrote the field."""

_MAX_DOCUMENTS = 500


@dataclass(frozen=True, slots=True)
class DefinitionSource:
    """Holds a definition as plain data, which is the form that a run's plan stores."""

    name: str
    spec: dict[str, Any]
    """The first document, with the others under `dags`."""
    directory: str | None = None
    """The folder of a workflow file. A resource has none: its `files` are written for each run."""
    synced: str = ""
    """The value of git sync's annotation."""


@dataclass(frozen=True, eq=False)
class Definition:
    """Holds a validated DAG: its main workflow, and the further documents that steps can call."""

    source: DefinitionSource
    main: Workflow
    documents: dict[str, Workflow]
    """The further documents, by name."""
    locator: ProblemLocator
    path_mappers: dict[FieldPath, Callable[[FieldPath], FieldPath]] = field(default_factory=dict)
    """For each document's path in the spec, the map from a model's path to the written one."""
    namespace: str = ""
    """The namespace in a manifest. It tells `kubedag apply` where to send it. No run reads it."""

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def files(self) -> dict[str, str]:
        """The text of each inline file, by its path."""
        return dict(self.source.spec.get("files") or {})

    @property
    def origin(self) -> GitSource | SyncedSource | None:
        """The repository that the DAG's other files come from, besides the inline ones."""
        git_source = self.source.spec.get("source")
        if git_source is not None:
            return GitSource.parse(git_source)
        return SyncedSource.parse(self.source.synced)

    def workflows(self) -> Iterator[tuple[FieldPath, Workflow]]:
        """Yield each document with its path in the spec, the main one first."""
        return zip(self.path_mappers, (self.main, *self.documents.values()), strict=True)

    def locate_problem(self, document_path: FieldPath, problem: Problem) -> Problem:
        """Locate a problem in one document's model at the place where the author wrote it."""
        written_path = self.path_mappers[document_path](problem.path)
        return self.locator(Problem((*document_path, *written_path), problem.message))


def _locate_in_spec(problem: Problem) -> Problem:
    return problem.nested_under("spec")


def load_definition(
    source: DefinitionSource,
    locate: ProblemLocator = _locate_in_spec,
    shared: SharedActions = NO_SHARED_ACTIONS,
) -> Definition:
    """Validate a source and return its definition, or raise with all of its problems."""
    spec = source.spec
    is_resource = source.directory is None
    _check_depth(spec, locate)
    problems = list(check_resource_fields(spec)) if is_resource else []

    further_documents = spec.get("dags") or []
    if not isinstance(further_documents, list) or len(further_documents) > _MAX_DOCUMENTS:
        problems.append(Problem(("dags",), f"must be a sequence of at most {_MAX_DOCUMENTS} DAGs."))
        further_documents = []
    names = [_document_name(document) for document in further_documents]
    problems += _check_document_names(names)

    main = {key: value for key, value in spec.items() if key not in RESOURCE_FIELDS}
    documents: dict[FieldPath, Any] = {(): main}
    for index, document in enumerate(further_documents):
        documents["dags", index] = document
    workflows = []
    path_mappers: dict[FieldPath, Callable[[FieldPath], FieldPath]] = {}
    for path, document in documents.items():
        checked = check_document(document, set(names), shared, sorted_keys=is_resource)
        problems += [problem.nested_under(*path) for problem in checked.problems]
        path_mappers[path] = checked.translator.to_written_path
        if checked.workflow:
            workflows.append(checked.workflow)
    if problems:
        raise _located_error(problems, locate)
    by_name = dict(zip(names, workflows[1:], strict=True))
    return Definition(source, workflows[0], by_name, locate, path_mappers)


def load_base_config(raw: Any, locate: ProblemLocator, *, sorted_keys: bool) -> Workflow:
    """Validate a base config. `sorted_keys` says that it has been through Kubernetes."""
    _check_depth(raw, locate)
    checked = check_document(raw, frozenset(), {}, sorted_keys=sorted_keys, is_base=True)
    problems = list(check_boolean_keys(raw)) if sorted_keys else []
    problems += checked.problems
    if problems or not checked.workflow:
        raise _located_error(problems, locate)
    return checked.workflow


def shared_actions_of(base: Workflow | None) -> SharedActions:
    """Return the custom actions that a base config shares with its DAGs."""
    return base.actions if base else {}


def _check_depth(data: Any, locate: ProblemLocator) -> None:
    if nesting_depth(data) > MAX_DEPTH:
        raise InvalidWorkflowError(
            [locate(Problem((), f"nests deeper than the limit of {MAX_DEPTH} levels."))]
        )


def _located_error(problems: list[Problem], locate: ProblemLocator) -> InvalidWorkflowError:
    return InvalidWorkflowError(sorted(map(locate, problems), key=_line_number))


def _line_number(problem: Problem) -> int:
    line = problem.location.rpartition(":")[2]
    return int(line) if line.isdigit() else 0


def _document_name(document: Any) -> str:
    return as_text(document.get("name")) if isinstance(document, dict) else ""


def _check_document_names(names: list[str]) -> Iterator[Problem]:
    for index, name in enumerate(names):
        if not name:
            message = f"document {index + 2} needs a name, by which steps call it."
            yield Problem(("dags", index, "name"), message)
        elif name in names[:index]:
            yield Problem(("dags", index, "name"), f'"{name}" is not unique among the documents.')
