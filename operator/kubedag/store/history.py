"""A namespace's run history: each run's summary, and the index that lists them."""

import logging
from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import NamedTuple

from kubedag.store.index import OPEN_SCOPE, IndexEntry, IndexPage, RunFilter, RunIndex
from kubedag.store.objects import ObjectStore, map_concurrently
from kubedag.store.summary import Summary
from kubedag_runner.errors import KubedagError
from kubedag_runner.records.record import Phase

_SUMMARY_FILE = "run.json"
_RUNS_PER_BATCH = 100
_log = logging.getLogger(__name__)


class RunPage(NamedTuple):
    """Some runs, and the cursor of the next page, which is empty after the last."""

    summaries: list[Summary]
    next_cursor: str


class RecentRuns(NamedTuple):
    """A DAG's newest run, and the phases of its last runs, the newest first."""

    latest: Summary | None
    phases: list[Phase]


class RunHistory:
    """Reads and writes the runs of one namespace.

    The store has no transactions. So each change is made in an order that leaves the history
    usable wherever it is cut short.
    """

    def __init__(self, objects: ObjectStore, namespace: str) -> None:
        self.objects = objects
        self.index = RunIndex(objects, namespace)
        self._namespace = namespace

    async def read_summary(self, folder: str) -> Summary | None:
        """Return the summary in a run's folder. Raises KubedagError if it is unreadable."""
        text = await self.objects.get(_summary_key(folder))
        if not text:
            return None
        summary = Summary.from_json(text)
        # A namespace that is gone may have had this short ID.
        return summary if summary.namespace == self._namespace else None

    async def find_summary(self, run_id: str) -> Summary | None:
        """Return the summary of the top-level run with this ID."""
        folder = await self.objects.get(self.index.id_key(run_id))
        if not folder:
            return None
        summary = await self.read_summary(folder.decode())
        return summary if summary and summary.run_id == run_id else None

    async def save(self, summary: Summary, previous: Summary | None) -> None:
        """Write a summary in place of its previous version, and update the index."""
        summary_key = _summary_key(summary.folder)
        if summary.parent:
            # A sub-DAG run is found through its parent, and is not in the index.
            await self.objects.put(summary_key, summary.to_json())
            return
        if not previous or previous.run_id != summary.run_id:
            await self._claim_id(summary)
        keys = self.index.entry_keys(summary)
        previous_keys = self.index.entry_keys(previous) if previous else set()
        await map_concurrently(self._put_index_key, keys - previous_keys)
        await self.objects.put(summary_key, summary.to_json())
        await map_concurrently(self.objects.delete, previous_keys - keys)

    async def repair_index(self, summary: Summary) -> None:
        """Make a run's index keys match its summary, whatever they are now.

        Two replicas that saved at once can each leave a key of their own, or delete the other's.
        """
        if summary.parent:
            return
        keys = self.index.entry_keys(summary)
        await map_concurrently(self._put_index_key, keys)
        await map_concurrently(self.objects.delete, self.index.possible_entry_keys(summary) - keys)

    async def delete(self, summary: Summary) -> None:
        """Delete a run's files and index keys.

        The summary is the last file to go, so that a deletion which was cut short can be repeated.
        """
        summary_key = _summary_key(summary.folder)
        files = await self.objects.list_sizes(summary.folder)
        await map_concurrently(self.objects.delete, files.keys() - {summary_key})
        await self.objects.delete(summary_key)
        await map_concurrently(self.objects.delete, self.index.possible_entry_keys(summary))
        is_id_reused = await self.find_summary(summary.run_id) is not None
        if not is_id_reused:
            await self.objects.delete(self.index.id_key(summary.run_id))

    async def list_page(self, run_filter: RunFilter, limit: int, cursor: str = "") -> RunPage:
        """Return up to `limit` runs, newest first. A rare filter may give a short page."""
        return await list_merged_page([self], run_filter, limit, cursor)

    async def list_all(self, run_filter: RunFilter) -> AsyncIterator[Summary]:
        """Yield every run that passes a filter, newest first."""
        cursor = ""
        while True:
            summaries, cursor = await self.list_page(run_filter, _RUNS_PER_BATCH, cursor)
            for summary in summaries:
                yield summary
            if not cursor:
                return

    async def list_recent(self, dag: str, count: int) -> RecentRuns:
        """Return how a DAG's last runs stand. Only the newest one's summary is opened."""
        page = await self.index.list_page(RunFilter(dag), count, "")
        if not page.entries:
            return RecentRuns(None, [])
        # A run has two entries while it changes phase.
        phases_by_folder = {entry.folder: Phase(entry.phase) for entry in page.entries}
        latest = await self.read_summary(page.entries[0].folder)
        return RecentRuns(latest, list(phases_by_folder.values()))

    async def list_unsettled(self) -> list[Summary]:
        """Return the runs that have not ended, or whose pods may still add to the store."""
        entries = [entry async for entry in self.index.list_entries(OPEN_SCOPE)]
        return [summary for summary in await map_concurrently(self.read_entry, entries) if summary]

    async def list_dags(self) -> list[str]:
        """Return the names of the DAGs that have runs here."""
        names = []
        for scope in await self.index.list_dag_scopes():
            summary = await self._read_first_entry(scope)
            if summary:
                names.append(summary.dag)
        return names

    async def read_entry(self, entry: IndexEntry) -> Summary | None:
        """Return an index entry's summary, or None if the entry is stale or the run unreadable."""
        try:
            summary = await self.read_summary(entry.folder)
        except KubedagError as error:
            _log.error("%s: %s", entry.folder, error)
            return None
        return summary if summary and summary.phase == entry.phase else None

    async def _read_first_entry(self, scope: str) -> Summary | None:
        async with aclosing(self.index.list_entries(scope)) as entries:
            async for entry in entries:
                summary = await self.read_entry(entry)
                if summary:
                    return summary
        return None

    async def _claim_id(self, summary: Summary) -> None:
        """Point a run's ID at its folder.

        A name can be used again once its DAGRun is gone. The earlier run's ID then gets a suffix.
        """
        earlier = await self.find_summary(summary.run_id)
        if earlier and earlier.folder != summary.folder:
            uid_prefix = earlier.folder[-8:]
            await self.save(earlier.replace(run_id=f"{earlier.run_id}.{uid_prefix}"), earlier)
        await self.objects.put(self.index.id_key(summary.run_id), summary.folder.encode())

    async def _put_index_key(self, key: str) -> None:
        await self.objects.put(key, b"")


class _Candidate(NamedTuple):
    """An index entry, with the history that can open it."""

    history: RunHistory
    entry: IndexEntry

    async def read(self) -> Summary | None:
        return await self.history.read_entry(self.entry)


async def list_merged_page(
    histories: list[RunHistory], run_filter: RunFilter, limit: int, cursor: str
) -> RunPage:
    """Return one page of the runs of several namespaces.

    A cursor stands for a time, so one cursor serves them all.
    """
    summaries: list[Summary] = []
    while True:
        missing = limit - len(summaries)
        candidates, cursor = await _list_candidates(histories, run_filter, missing, cursor)
        summaries += [
            summary for summary in await map_concurrently(_Candidate.read, candidates) if summary
        ]
        # An entry is stale while its run changes phase, and another round then fills its place.
        if not cursor or len(summaries) == limit or len(candidates) < missing:
            return RunPage(summaries, cursor)


async def _list_candidates(
    histories: list[RunHistory], run_filter: RunFilter, limit: int, cursor: str
) -> tuple[list[_Candidate], str]:
    """Merge a page of each index, and return the first `limit` entries and the next cursor."""

    async def list_index(history: RunHistory) -> IndexPage:
        return await history.index.list_page(run_filter, limit, cursor)

    pages = await map_concurrently(list_index, histories)
    # Beyond the earliest cursor, one namespace has runs that were not listed.
    next_cursor = min((page.next_cursor for page in pages if page.next_cursor), default="")
    candidates = []
    for history, page in zip(histories, pages, strict=True):
        for entry in page.entries:
            if not next_cursor or entry.position < next_cursor:
                candidates.append(_Candidate(history, entry))
    candidates.sort(key=lambda candidate: candidate.entry.position)
    if len(candidates) > limit:
        return candidates[:limit], candidates[limit - 1].entry.cursor
    return candidates, next_cursor


def _summary_key(folder: str) -> str:
    return f"{folder}/{_SUMMARY_FILE}"
