"""Where the files beside a DAG resource come from, when they are not inline."""

import posixpath
from dataclasses import dataclass, fields
from typing import Any, Self

from kubedag_runner.values.text import as_text, parse_json
from kubedag_runner.workflow.packages import Reference, check_version, remote_of

SYNCED = "kubedag.dev/synced"
"""The annotation with which git sync marks its DAGs."""


def check_repository(text: str) -> tuple[str, str]:
    """Its URL, and its name as `host/path`. Raises ValueError."""
    if not (remote := remote_of(text)) or text.startswith("git://"):
        raise ValueError(
            "must be host/org/repo, or a Git URL over HTTPS or SSH. It cannot be a local path or "
            "hold a login, which belongs in a Secret"
        )
    return remote


def check_folder(text: str) -> str:
    """A folder of a repository, with "" for its top. Raises ValueError."""
    path = posixpath.normpath(text.strip("/") or ".")
    if ".." in text.split("/") or not text.isprintable() or ".git" in path.lower().split("/"):
        raise ValueError('must be a folder inside the repository, without ".." or ".git"')
    return "" if path == "." else path


@dataclass(frozen=True, slots=True)
class GitSource:
    """A DAG's `source`."""

    reference: Reference
    path: str
    secret_name: str

    @classmethod
    def parse(cls, raw: Any) -> Self:
        """Raises ValueError, with the field and the cause."""
        checks: dict[str, Any] = {
            "repository": check_repository,
            "ref": lambda ref: check_version(ref or "HEAD"),
            "path": check_folder,
            "secretName": str,
        }
        if not isinstance(raw, dict):
            raise ValueError("", "must be a mapping with `repository`, `ref` and `path`")
        for unknown in raw.keys() - checks.keys():
            raise ValueError(unknown, f"unknown field. There are {', '.join(checks)}")
        values = []
        for name, check in checks.items():
            try:
                if isinstance(raw.get(name), float):
                    raise ValueError("was read as a number, which may have changed it. Quote it")
                values.append(check(as_text(raw.get(name))))
            except ValueError as error:
                raise ValueError(name, str(error)) from None
        (url, name), ref, path, secret = values
        return cls(Reference(f"{name}@{ref}", ref, url, source=name), path, secret)


@dataclass(frozen=True, slots=True)
class Synced:
    """What git sync last took for a DAG."""

    file: str
    """From the folder that the namespace syncs."""
    commit: str
    bundle: str = ""
    """The digest of that folder's other files, which the store holds. It may have none."""

    @classmethod
    def parse(cls, text: str) -> Self | None:
        data = parse_json(text) if text else None
        if not isinstance(data, dict):
            return None
        return cls(*(as_text(data.get(each.name)) for each in fields(cls)))
