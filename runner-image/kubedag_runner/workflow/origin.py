"""Describes where a DAG resource's files come from, when they are not inline."""

import posixpath
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from kubedag_runner.values.text import as_text, parse_json
from kubedag_runner.workflow.packages import PackageReference, Remote, check_version, parse_remote

SYNCED_ANNOTATION = "kubedag.dev/synced"
"""The annotation with which git sync marks its DAGs."""


_SOURCE_FIELDS = ("repository", "ref", "path", "secretName")

T = TypeVar("T")


def check_repository(text: str) -> Remote:
    """Return a repository's URL and its name as `host/path`, or raise ValueError."""
    remote = parse_remote(text)
    if not remote or text.startswith("git://"):
        raise ValueError(
            "must be host/org/repo, or a Git URL over HTTPS or SSH. It cannot be a local path or "
            "hold a login, which belongs in a Secret"
        )
    return remote


def check_folder(text: str) -> str:
    """Return a normalized folder of a repository, with "" for its root, or raise ValueError."""
    path = posixpath.normpath(text.strip("/") or ".")
    goes_up = ".." in text.split("/")
    enters_git_directory = ".git" in path.lower().split("/")
    if goes_up or enters_git_directory or not text.isprintable():
        raise ValueError('must be a folder inside the repository, without ".." or ".git"')
    return "" if path == "." else path


@dataclass(frozen=True, slots=True)
class GitSource:
    """Holds a DAG's `source`: the folder of a Git repository that has its files."""

    reference: PackageReference
    path: str
    secret_name: str

    @classmethod
    def parse(cls, raw: Any) -> Self:
        """Validate a `source`, or raise a ValueError whose arguments are the field and cause."""
        if not isinstance(raw, dict):
            raise ValueError("", "must be a mapping with `repository`, `ref` and `path`")
        unknown_fields = [name for name in raw if name not in _SOURCE_FIELDS]
        if unknown_fields:
            message = f"unknown field. There are {', '.join(_SOURCE_FIELDS)}"
            raise ValueError(unknown_fields[0], message)
        remote = _parse_field(raw, "repository", check_repository)
        ref = _parse_field(raw, "ref", lambda text: check_version(text or "HEAD"))
        path = _parse_field(raw, "path", check_folder)
        secret_name = _parse_field(raw, "secretName", str)
        reference = PackageReference(
            f"{remote.source}@{ref}", ref, remote.url, source=remote.source
        )
        return cls(reference, path, secret_name)


def _parse_field(raw: dict[str, Any], name: str, validate: Callable[[str], T]) -> T:
    value = raw.get(name)
    if isinstance(value, float):
        raise ValueError(name, "was read as a number, which may have changed it. Quote it")
    try:
        return validate(as_text(value))
    except ValueError as error:
        raise ValueError(name, str(error)) from None


@dataclass(frozen=True, slots=True)
class SyncedSource:
    """Records the file and commit that git sync last pulled a DAG from. It is a stored format."""

    file: str
    """The path, relative to the folder that the namespace syncs."""
    commit: str
    bundle: str = ""
    """The digest of that folder's other files, which the store holds. Empty if it has none."""

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """Parse the annotation's value, or return None if it is absent or not a JSON object."""
        data = parse_json(text) if text else None
        if not isinstance(data, dict):
            return None
        return cls(
            file=as_text(data.get("file")),
            commit=as_text(data.get("commit")),
            bundle=as_text(data.get("bundle")),
        )
