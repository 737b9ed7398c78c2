"""A checked workflow with its further documents and its files."""

import posixpath
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kubedag_runner.loading.checks import check
from kubedag_runner.loading.custom import NONE_SHARED, Shared
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.document import MAX_DEPTH, depth_of
from kubedag_runner.workflow.origin import GitSource, Synced
from kubedag_runner.workflow.problems import FieldPath, Invalid, Problem

Locate = Callable[[Problem], Problem]
"""Rewrites a problem in a spec, to say where its author wrote the field."""

RESOURCE_FIELDS = ("dags", "files", "source", "suspend")
_MAX_DOCUMENTS = 500


def in_spec(problem: Problem) -> Problem:
    return problem.under("spec")


@dataclass(frozen=True, slots=True)
class Source:
    """A definition as plain data: the form in which it is frozen."""

    name: str
    spec: dict[str, Any]
    """The first document, with the others under `dags`."""
    directory: str | None = None
    """Where a workflow file lies. A resource has none: its `files` are laid out for each run."""
    synced: str = ""
    """The annotation of git sync."""


@dataclass(frozen=True, eq=False)
class Definition:
    source: Source
    main: Workflow
    documents: dict[str, Workflow]
    locate: Locate
    origins: dict[FieldPath, Callable[[FieldPath], FieldPath]] = field(default_factory=dict)
    namespace: str = ""
    """What a manifest names. It tells `kubedag apply` where to send it, and no run reads it."""

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def files(self) -> dict[str, str]:
        return dict(self.source.spec.get("files") or {})

    @property
    def origin(self) -> GitSource | Synced | None:
        """Where its files come from, besides `files`."""
        raw = self.source.spec.get("source")
        return GitSource.parse(raw) if raw is not None else Synced.parse(self.source.synced)

    def workflows(self) -> Iterator[tuple[FieldPath, Workflow]]:
        """Each document, with its path in the spec."""
        return zip(self.origins, (self.main, *self.documents.values()), strict=True)

    def placed(self, document: FieldPath, problem: Problem) -> Problem:
        path = self.origins[document](problem.path)
        return self.locate(Problem((*document, *path), problem.message))


def define(source: Source, locate: Locate = in_spec, shared: Shared = NONE_SHARED) -> Definition:
    spec, is_resource = source.spec, source.directory is None
    if depth_of(spec) > MAX_DEPTH:
        raise Invalid([locate(Problem((), f"nests deeper than the limit of {MAX_DEPTH} levels."))])
    others = spec.get("dags") or []
    problems = list(_resource_problems(spec)) if is_resource else []
    if not isinstance(others, list) or len(others) > _MAX_DOCUMENTS:
        problems.append(Problem(("dags",), f"must be a sequence of at most {_MAX_DOCUMENTS} DAGs."))
        others = []
    names = [as_text(other.get("name")) if isinstance(other, dict) else "" for other in others]
    problems += _name_problems(names)
    main = {key: value for key, value in spec.items() if key not in RESOURCE_FIELDS}
    paths: list[FieldPath] = [(), *(("dags", index) for index in range(len(others)))]
    results = [check(raw, set(names), shared, sorted_keys=is_resource) for raw in (main, *others)]
    for path, result in zip(paths, results, strict=True):
        problems += [problem.under(*path) for problem in result.problems]
    if problems:
        raise Invalid(sorted(map(locate, problems), key=_line))
    first, *rest = [result.workflow for result in results if result.workflow]
    origins = {path: r.translation.origin for path, r in zip(paths, results, strict=True)}
    return Definition(source, first, dict(zip(names, rest, strict=True)), locate, dict(origins))


def actions_of(base: Workflow | None) -> Shared:
    return base.actions if base else {}


def define_base(raw: Any, locate: Locate, *, sorted_keys: bool) -> Workflow:
    if depth_of(raw) > MAX_DEPTH:
        raise Invalid([locate(Problem((), f"nests deeper than the limit of {MAX_DEPTH} levels."))])
    result = check(raw, frozenset(), {}, sorted_keys=sorted_keys, is_base=True)
    problems = [*(_boolean_keys(raw, ()) if sorted_keys else ()), *result.problems]
    if problems or not result.workflow:
        raise Invalid(sorted(map(locate, problems), key=_line))
    return result.workflow


def _line(problem: Problem) -> int:
    line = problem.place.rpartition(":")[2]
    return int(line) if line.isdigit() else 0


def _name_problems(names: list[str]) -> Iterator[Problem]:
    for index, name in enumerate(names):
        if not name:
            message = f"document {index + 2} needs a name, by which steps call it."
            yield Problem(("dags", index, "name"), message)
        elif name in names[:index]:
            yield Problem(("dags", index, "name"), f'"{name}" is not unique among the documents.')


def _resource_problems(spec: dict[str, Any]) -> Iterator[Problem]:
    yield from _boolean_keys({key: value for key, value in spec.items() if key != "files"}, ())
    if not isinstance(spec.get("suspend") or False, bool):
        yield Problem(("suspend",), "must be true or false.")
    try:
        if spec.get("source") is not None:
            GitSource.parse(spec["source"])
    except ValueError as error:
        yield Problem(("source", *filter(None, error.args[:1])), f"{error.args[1]}.")
    files = spec.get("files") or {}
    if not isinstance(files, dict):
        yield Problem(("files",), "must be a mapping from paths to their text.")
        return
    for name, content in files.items():
        parents = [str(parent) for parent in Path(name).parents]
        is_plain = name == posixpath.normpath(name) and name != "." and "\0" not in name
        if not is_plain or name.split("/")[0] in ("", "..") or len(name.encode()) > 255:
            message = 'must be a relative path of at most 255 bytes, without "." or "..".'
            yield Problem(("files", name), message)
        elif clash := next((parent for parent in parents if parent in files), None):
            yield Problem(("files", name), f'needs "{clash}" to be a folder, but that is a file.')
        elif not isinstance(content, str):
            yield Problem(("files", name), 'must be text. Begin it with "|".')


def _boolean_keys(value: Any, path: FieldPath) -> Iterator[Problem]:
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if key in ("true", "false"):
                yield Problem(
                    (*path, key),
                    "kubectl and Helm read an unquoted y, n, yes, no, on or off as a boolean, "
                    "also as a key. Put the key in quotes.",
                )
            yield from _boolean_keys(item, (*path, key))
