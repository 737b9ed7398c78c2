"""The index that lists a namespace's runs, newest first. Its keys are a stored format.

The index lies beside the runs' folders, and consists of empty objects. Their keys count time
downwards, so the order of a plain listing is the order of the history, and a page costs the same
however long that is. A key also holds the run's phase, so a filter opens only the runs that pass.

    all/POSITION_PHASE_FOLDER          every run
    by-dag/DAG/POSITION_PHASE_FOLDER   the runs of one DAG
    open/POSITION_PHASE_FOLDER         the runs that may still change, or are not compacted yet
    by-id/RUN_ID                       not empty: it holds the run's folder

A run of format 1 is listed under `v1/`, and one of format 2 under `v2/`. They differ in where a
position has its slashes: `v1` needs a folder for every ten seconds. `by-id` is under `v1` for both.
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
_VERSIONS = (2, 1)
_TIME_DIGITS = re.compile(r"[0-9/]*")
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
    return _in_version(f"{_MAX_UNIX_TIME - unix_time:010}", 1)


def _in_version(key: str, version: int) -> str:
    """Move the slashes of the time at the start of a key. Positions and cursors use version 1."""
    match = _TIME_DIGITS.match(key)
    if not match or not match[0]:
        return key
    digits = match[0].replace("/", "")
    if version == 1:
        folders = [digits[:3], digits[3:5], digits[5:7], digits[7:9], digits[9:]]
    else:
        folders = [digits[:3], digits[3:6], digits[6:]]
    return "/".join(folders) + key[match.end() :]


class RunIndex:
    """Names and lists the keys of one namespace's index. `RunHistory` writes them."""

    def __init__(self, objects: ObjectStore, namespace: str) -> None:
        self._objects = objects
        self._root = f"{namespace_short_id(namespace)}/index"
        self._runs_root = runs_root(namespace)

    def id_key(self, run_id: str) -> str:
        """Return the key of the object that holds the folder of the run with this ID."""
        return f"{self._root}/v1/by-id/{run_id}"

    def entry_keys(self, summary: Summary) -> set[str]:
        """Return the keys that list a run in its present phase, without the one under `open`."""
        return {self._key(summary, "all"), self._key(summary, _dag_scope(summary.dag))}

    def open_key(self, summary: Summary) -> str:
        return self._key(summary, OPEN_SCOPE)

    def possible_keys(self, summary: Summary) -> set[str]:
        """Return every key that could list a run, in any phase and any scope."""
        keys: set[str] = set()
        for phase in _RUN_PHASES:
            in_phase = summary.replace(phase=phase)
            keys |= {*self.entry_keys(in_phase), self.open_key(in_phase)}
        return keys

    def _key(self, summary: Summary, scope: str) -> str:
        position = f"{descending_time_key(summary.created_at)}_{_MAX_ORDER - summary.order:019}"
        folder_name = summary.folder.rpartition("/")[2]
        entry = f"{_in_version(position, summary.version)}_{summary.phase}_{folder_name}"
        return f"{self._root}/v{summary.version}/{scope}/{entry}"

    async def list_dag_scopes(self) -> set[str]:
        """Return the scope of each DAG that has runs."""
        scopes = set()
        for version in _VERSIONS:
            root = f"{self._root}/v{version}"
            folders = await self._objects.list_folders(f"{root}/by-dag")
            scopes |= {folder.removeprefix(f"{root}/") for folder in folders}
        return scopes

    async def list_entries(self, scope: str, after: str = "") -> AsyncGenerator[IndexEntry]:
        """Yield the entries of both formats in one order."""
        async with (
            aclosing(self._list_version(1, scope, after)) as old_entries,
            aclosing(self._list_version(2, scope, after)) as new_entries,
        ):
            old = await anext(old_entries, None)
            async for new in new_entries:
                while old and old <= new:
                    # Release 0.1.0 lists a run again if it is rolled back to.
                    if old != new:
                        yield old
                    old = await anext(old_entries, None)
                yield new
            while old:
                yield old
                old = await anext(old_entries, None)

    def list_dag_entries(self, dag: str) -> AsyncGenerator[IndexEntry]:
        return self.list_entries(_dag_scope(dag))

    async def _list_version(
        self, version: int, scope: str, after: str
    ) -> AsyncGenerator[IndexEntry]:
        keys = self._objects.list_keys(
            f"{self._root}/v{version}/{scope}", _in_version(after, version)
        )
        async with aclosing(keys):
            async for key in keys:
                match = _ENTRY_KEY.fullmatch(_in_version(key, 1))
                if match:
                    date_and_name = match.group("year", "month", "day", "name")
                    folder = "/".join((self._runs_root, *date_and_name))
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
