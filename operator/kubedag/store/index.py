"""The index that lists a namespace's runs, newest first. Its keys are a stored format.

The index lies beside the runs' folders, and consists of empty objects. Their keys count time
downwards, so the order of a plain listing is the order of the history, and a page costs the same
however long that is. A key also holds the run's phase, so a filter opens only the runs that pass.

    all/POSITION_PHASE_FOLDER          every run
    by-dag/DAG/POSITION_PHASE_FOLDER   the runs of one DAG
    open/POSITION_PHASE_FOLDER         the runs that may still change
    by-id/RUN_ID                       not empty: it holds the run's folder
"""

import re
from collections.abc import AsyncGenerator, Set
from contextlib import aclosing
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from kubedag.store.objects import ObjectStore
from kubedag.store.summary import Summary
from kubedag_runner.names import namespace_short_id
from kubedag_runner.records.folder import dag_key, runs_root
from kubedag_runner.records.record import Phase

CURSOR_PATTERN = r"^[0-9/]{14}_[0-9]{19}~$"
AFTER_ALL = "~"
"""Sorts after every character of a key, so `PREFIX~` sorts after all keys with that prefix."""
OPEN_SCOPE = "open"

_ENTRY_KEY = re.compile(
    r"(?P<position>[0-9/]{14}_\d{19})_(?P<phase>\w+?)_"
    r"(?P<name>dag-run_(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)T.+)"
)
_RUN_PHASES = [phase for phase in Phase if phase not in (Phase.PENDING, Phase.SKIPPED)]
_MAX_UNIX_TIME = 9_999_999_999
_MAX_ORDER = 10**19 - 1
_MAX_KEYS_PER_PAGE = 20_000
"""A page ends after this many keys were scanned, even if few of them passed the filter."""


class IndexEntry(NamedTuple):
    """What the index knows of one run."""

    position: str
    """Sorts the newest run first."""
    phase: str
    folder: str

    @property
    def cursor(self) -> str:
        """The cursor of a page that begins just after this entry."""
        return self.position + AFTER_ALL


class IndexPage(NamedTuple):
    """Some entries, and the cursor of the next page, which is empty after the last."""

    entries: list[IndexEntry]
    next_cursor: str


@dataclass(frozen=True, slots=True)
class RunFilter:
    """Which runs to list. The default is all."""

    dag: str | None = None
    phases: Set[Phase] = frozenset()
    since: datetime | None = None
    until: datetime | None = None
    run_id: str = ""
    """A part of the ID."""


def descending_time_key(moment: datetime) -> str:
    """Return a key for a second, such that a later time sorts first.

    It has slashes, which keep a folder small, because a disk lists each folder as a whole.
    """
    unix_time = min(max(int(moment.timestamp()), 0), _MAX_UNIX_TIME)
    digits = f"{_MAX_UNIX_TIME - unix_time:010}"
    return "/".join((digits[:3], digits[3:5], digits[5:7], digits[7:9], digits[9:]))


class RunIndex:
    """Names and lists the keys of one namespace's index. `RunHistory` writes them."""

    def __init__(self, objects: ObjectStore, namespace: str) -> None:
        self._objects = objects
        self._root = f"{namespace_short_id(namespace)}/index/v1"
        self._runs_root = runs_root(namespace)

    def id_key(self, run_id: str) -> str:
        """Return the key of the object that holds the folder of the run with this ID."""
        return f"{self._root}/by-id/{run_id}"

    def entry_keys(self, summary: Summary) -> set[str]:
        """Return the keys that list a run in its present phase."""
        position = f"{descending_time_key(summary.created_at)}_{_MAX_ORDER - summary.order:019}"
        folder_name = summary.folder.rpartition("/")[2]
        scopes = ["all", _dag_scope(summary.dag)]
        if not summary.is_settled:
            scopes.append(OPEN_SCOPE)
        entry = f"{position}_{summary.phase}_{folder_name}"
        return {f"{self._root}/{scope}/{entry}" for scope in scopes}

    def possible_entry_keys(self, summary: Summary) -> set[str]:
        """Return every key that could list a run, in any phase and any scope."""
        keys: set[str] = set()
        for phase in _RUN_PHASES:
            keys |= self.entry_keys(summary.replace(phase=phase, is_delivering=True))
        return keys

    async def list_dag_scopes(self) -> list[str]:
        """Return the scope of each DAG that has runs."""
        folders = await self._objects.list_folders(f"{self._root}/by-dag")
        return [folder.removeprefix(f"{self._root}/") for folder in folders]

    async def list_entries(self, scope: str, after: str = "") -> AsyncGenerator[IndexEntry]:
        async for key in self._objects.list_keys(f"{self._root}/{scope}", after):
            match = _ENTRY_KEY.fullmatch(key)
            if match:
                folder = "/".join((self._runs_root, *match.group("year", "month", "day", "name")))
                yield IndexEntry(match["position"], match["phase"], folder)

    async def list_page(self, run_filter: RunFilter, limit: int, cursor: str) -> IndexPage:
        """Return up to `limit` entries that pass a filter. A rare filter may give a short page."""
        scope = "all" if run_filter.dag is None else _dag_scope(run_filter.dag)
        first_position = descending_time_key(run_filter.until) if run_filter.until else ""
        last_time_key = descending_time_key(run_filter.since) if run_filter.since else ""
        last_position = last_time_key + AFTER_ALL

        matching: list[IndexEntry] = []
        scanned = 0
        async with aclosing(self.list_entries(scope, max(cursor, first_position))) as entries:
            async for entry in entries:
                if entry.position > last_position:
                    break
                if len(matching) == limit or scanned == _MAX_KEYS_PER_PAGE:
                    return IndexPage(matching, cursor)
                scanned += 1
                cursor = entry.cursor
                if _has_id_and_phase(entry, run_filter):
                    matching.append(entry)
        return IndexPage(matching, next_cursor="")


def _dag_scope(dag: str) -> str:
    return f"by-dag/{dag_key(dag)}"


def _has_id_and_phase(entry: IndexEntry, run_filter: RunFilter) -> bool:
    # A run's folder is named dag-run_TIME_DAG_ID_UID.
    run_id = entry.folder.split("_")[3]
    has_phase = not run_filter.phases or entry.phase in run_filter.phases
    return has_phase and run_filter.run_id in run_id
