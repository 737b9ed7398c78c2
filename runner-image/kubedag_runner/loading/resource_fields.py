"""Checks the fields that only a DAG resource has, and what kubectl does to a resource's keys."""

import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kubedag_runner.workflow.origin import GitSource
from kubedag_runner.workflow.problems import FieldPath, Problem

RESOURCE_FIELDS = ("dags", "files", "source", "suspend")
"""The fields that a DAG resource's spec has beyond those of a workflow."""

_MAX_PATH_BYTES = 255
_BOOLEAN_KEY_MESSAGE = (
    "kubectl and Helm read an unquoted y, n, yes, no, on or off as a boolean, "
    "also as a key. Put the key in quotes."
)


def check_resource_fields(spec: dict[str, Any]) -> Iterator[Problem]:
    """Yield the problems in a spec's `suspend`, `source` and `files`, and in its keys."""
    yield from check_boolean_keys({key: value for key, value in spec.items() if key != "files"})
    if not isinstance(spec.get("suspend") or False, bool):
        yield Problem(("suspend",), "must be true or false.")
    if spec.get("source") is not None:
        yield from _check_source(spec["source"])
    yield from _check_files(spec.get("files") or {})


def check_boolean_keys(value: Any, path: FieldPath = ()) -> Iterator[Problem]:
    """Yield a problem for each key that a YAML 1.1 reader has turned into `true` or `false`."""
    if isinstance(value, list):
        for index, item in enumerate(value):
            yield from check_boolean_keys(item, (*path, index))
    elif isinstance(value, dict):
        for key, item in value.items():
            if key in ("true", "false"):
                yield Problem((*path, key), _BOOLEAN_KEY_MESSAGE)
            yield from check_boolean_keys(item, (*path, key))


def _check_source(source: Any) -> Iterator[Problem]:
    try:
        GitSource.parse(source)
    except ValueError as error:
        field_name, cause = error.args
        path = ("source", field_name) if field_name else ("source",)
        yield Problem(path, f"{cause}.")


def _check_files(files: Any) -> Iterator[Problem]:
    if not isinstance(files, dict):
        yield Problem(("files",), "must be a mapping from paths to their text.")
        return
    for name, content in files.items():
        parents = [str(parent) for parent in Path(name).parents]
        parent_files = [parent for parent in parents if parent in files]
        if not _is_safe_relative_path(name):
            message = (
                f'must be a relative path of at most {_MAX_PATH_BYTES} bytes, without "." or "..".'
            )
            yield Problem(("files", name), message)
        elif parent_files:
            message = f'needs "{parent_files[0]}" to be a folder, but that is a file.'
            yield Problem(("files", name), message)
        elif not isinstance(content, str):
            yield Problem(("files", name), 'must be text. Begin it with "|".')


def _is_safe_relative_path(name: str) -> bool:
    if name != posixpath.normpath(name) or name == "." or "\0" in name:
        return False
    leads_outside = name.split("/")[0] in ("", "..")
    return not leads_outside and len(name.encode()) <= _MAX_PATH_BYTES
