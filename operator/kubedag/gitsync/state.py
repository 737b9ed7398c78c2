"""What git sync remembers of a namespace, which is a stored format, and what follows from it."""

import json
from enum import StrEnum
from typing import Self

from pydantic import BaseModel

from kubedag.resources.dag import DAG
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import digest

FORMAT_VERSION = 1


class SyncState(StrEnum):
    SYNCED = "synced"
    MODIFIED = "modified"
    UNTRACKED = "untracked"
    CONFLICT = "conflict"
    MISSING = "missing"


def fingerprint(dag: DAG) -> str:
    """Suspending a DAG is no edit."""
    spec = {key: value for key, value in dag.spec.items() if key != "suspend"}
    return digest(json.dumps(spec, sort_keys=True), dag.text_digest)[:24]


class Item(BaseModel):
    """A DAG and its file, when they last agreed."""

    file: str
    base: str = ""
    """The file's blob then. After a migration it is `sha256:` and the digest of its text."""
    local: str = ""
    """The DAG's fingerprint then."""
    remote: str = ""
    """The file's blob at the last pull, or "" if it is gone."""
    error: str = ""
    """Why that blob was not taken."""

    def standing(self, dag: DAG | None) -> SyncState:
        if not dag:
            return SyncState.MISSING
        if fingerprint(dag) == self.local:
            return SyncState.SYNCED if self.remote else SyncState.MISSING
        return SyncState.MODIFIED if self.remote == self.base else SyncState.CONFLICT


class SyncRecord(BaseModel):
    version: int = FORMAT_VERSION
    commit: str = ""
    pulled_at: str = ""
    error: str = ""
    items: dict[str, Item] = {}
    """By the DAG's name."""
    left_out: dict[str, str] = {}
    """Files that became no item, with the reason."""
    kinds: dict[str, str] = {}
    """What each YAML blob was found to be, so that it is read once."""
    listing: str = ""
    """A digest of the files in `bundle`."""
    bundle: str = ""
    last_needed: dict[str, str] = {}
    """For each bundle in the store, the last day on which a DAG named it."""

    @classmethod
    def from_json(cls, text: bytes | None) -> Self:
        try:
            state = cls.model_validate_json(text or "{}")
        except ValueError:
            raise KubedagError("The state of git sync in the store is damaged.") from None
        if state.version > FORMAT_VERSION:
            raise KubedagError("Git sync was last run by a newer kubedag. Upgrade to go on.")
        return state

    @property
    def problems(self) -> list[str]:
        failed = {item.file: item.error for item in self.items.values() if item.error}
        return [
            cause if cause.startswith(f"{file}:") else f"{file}: {cause}"
            for file, cause in sorted((failed | self.left_out).items())
        ]
