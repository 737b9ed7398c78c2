"""What git sync remembers of a namespace, and the state of each DAG that follows from it.

The record is a stored format.
"""

import json
from enum import StrEnum
from typing import Self

from pydantic import BaseModel

from kubedag.resources.dag import DAG
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import digest

FORMAT_VERSION = 1


class SyncState(StrEnum):
    """How a DAG and its file stand to each other."""

    SYNCED = "synced"
    MODIFIED = "modified"
    UNTRACKED = "untracked"
    CONFLICT = "conflict"
    MISSING = "missing"


def fingerprint(dag: DAG) -> str:
    """Return a digest that changes when a DAG is edited. Suspending it is no edit."""
    spec = {key: value for key, value in dag.spec.items() if key != "suspend"}
    return digest(json.dumps(spec, sort_keys=True), dag.text_digest)[:24]


class TrackedFile(BaseModel):
    """A DAG's file, with the versions that both had when they last agreed."""

    file: str
    base: str = ""
    """The file's blob when they agreed. After a migration, `sha256:` and the digest of its text."""
    local: str = ""
    """The DAG's fingerprint when they agreed."""
    remote: str = ""
    """The file's blob at the last pull, or "" if the file is gone."""
    error: str = ""
    """Why that blob was not applied."""

    def sync_state(self, dag: DAG | None) -> SyncState:
        if not dag:
            return SyncState.MISSING
        is_edited = fingerprint(dag) != self.local
        if not is_edited:
            return SyncState.SYNCED if self.remote else SyncState.MISSING
        return SyncState.MODIFIED if self.remote == self.base else SyncState.CONFLICT


class SyncRecord(BaseModel):
    """The result of a namespace's last pull. Each operation changes it in place."""

    version: int = FORMAT_VERSION
    commit: str = ""
    pulled_at: str = ""
    error: str = ""
    """Why the last pull failed as a whole."""
    items: dict[str, TrackedFile] = {}
    """The tracked files, by the name of their DAG."""
    left_out: dict[str, str] = {}
    """The files that are not tracked or not in the bundle, each with the reason."""
    kinds: dict[str, str] = {}
    """Whether each YAML blob is a workflow, data or unreadable, so that it is parsed only once."""
    listing: str = ""
    """A digest of the paths and blobs in `bundle`, so that the same files are not packed again."""
    bundle: str = ""
    """The digest of the current bundle, or "" if there are no files beside the workflows."""
    last_needed: dict[str, str] = {}
    """For each bundle in the store, the last day on which a DAG named it."""

    @classmethod
    def from_json(cls, text: bytes | None) -> Self:
        """Parse a stored record, or return an empty one. Raises KubedagError."""
        try:
            record = cls.model_validate_json(text or "{}")
        except ValueError:
            raise KubedagError("The state of git sync in the store is damaged.") from None
        if record.version > FORMAT_VERSION:
            raise KubedagError("Git sync was last run by a newer kubedag. Upgrade to go on.")
        return record

    @property
    def problems(self) -> list[str]:
        """One line for each file that could not be used, starting with its path."""
        errors = {item.file: item.error for item in self.items.values() if item.error}
        return [
            cause if cause.startswith(f"{file}:") else f"{file}: {cause}"
            for file, cause in sorted((errors | self.left_out).items())
        ]
