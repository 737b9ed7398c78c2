"""A namespace's run history: each run's summary, and the index that lists them."""

import logging
from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import NamedTuple

from kubedag.store import compaction
from kubedag.store.index import OPEN_SCOPE, IndexEntry, IndexPage, RunFilter, RunIndex
from kubedag.store.objects import map_concurrently
from kubedag.store.pack_reader import PackReader
from kubedag.store.run_files import FINAL_PACK, FindPreview, RunFiles, final_pack_key
from kubedag.store.summary import Summary
from kubedag_runner.errors import KubedagError
from kubedag_runner.records.record import Phase
from kubedag_runner.values.text import parse_json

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

    def __init__(
        self, reader: PackReader, namespace: str, find_preview: FindPreview | None = None
    ) -> None:
        self.objects = reader.objects
        self.index = RunIndex(reader.objects, namespace)
        self._reader = reader
        self._namespace = namespace
        self._find_preview = find_preview

    def files(self, folder: str) -> RunFiles:
        return RunFiles(self._reader, folder, self._find_preview)

    async def read_summary(self, folder: str) -> Summary | None:
        """Return a run's summary. Raises KubedagError if it is unreadable.

        It is a file of its own while it changes. `compact` moves it into the final pack.
        """
        text = await self.objects.get(_summary_key(folder))
        if text:
            summary = Summary.from_data(parse_json(text.decode(errors="replace")))
        else:
            head = await self._reader.read_head(final_pack_key(folder))
            if not head or not head.summary:
                return None
            summary = Summary.from_data(head.summary)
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
        keys = {*self.index.entry_keys(summary), self.index.open_key(summary)}
        previous_keys = set()
        if previous:
            previous_keys = {*self.index.entry_keys(previous), self.index.open_key(previous)}
        # A run that has settled may have lost its key under `open` already.
        present_keys = previous_keys if previous and not previous.is_settled else set()
        await self.objects.put_empty(keys - present_keys)
        await self.objects.put(summary_key, summary.to_json())
        await self.objects.delete_all(previous_keys - keys)

    async def merge_segments(self, folder: str) -> None:
        # Without previews, since nothing may be deleted on the word of what is only in memory.
        await compaction.merge_segments(RunFiles(self._reader, folder))

    async def compact(self, folder: str, *, repairs_index: bool = False) -> Summary | None:
        """Turn a settled run into one pack, and return its summary if that was done.

        Only one replica at a time may call this for a run.

        Two replicas that saved at once can each leave an index key of their own, or delete the
        other's. `repairs_index` makes the keys match the summary, whatever they are now.
        """
        summary_key = _summary_key(folder)
        summary_file = await self.objects.get(summary_key)
        summary = await self.read_summary(folder)
        if not summary or not summary.is_settled:
            return None

        # The summary of a run of format 1 stays a file of its own.
        is_format_1 = summary.version == 1
        must_move_summary = summary_file is not None and not is_format_1
        files = self.files(folder)
        has_new_segments = bool((await files.snapshot()).indexes.keys() - {FINAL_PACK})
        if has_new_segments or must_move_summary:
            await compaction.write_final_pack(files, None if is_format_1 else summary.to_data())

        if await self.objects.get(summary_key) != summary_file:
            # Another replica has changed or deleted the run meanwhile.
            if await self._was_deleted(summary):
                await self.objects.delete(final_pack_key(folder))
            return None
        if must_move_summary:
            await self.objects.delete(summary_key)
        if not summary.parent:
            await self._close_index(summary, repairs_index)
        return summary

    async def _was_deleted(self, summary: Summary) -> bool:
        """Whether a top-level run has lost its ID, which only a deletion takes away."""
        return not summary.parent and not await self.objects.size(self.index.id_key(summary.run_id))

    async def _close_index(self, summary: Summary, repairs_index: bool) -> None:
        if not repairs_index:
            await self.objects.delete(self.index.open_key(summary))
            return
        keys = self.index.entry_keys(summary)
        await self.objects.put_empty(keys)
        await self.objects.delete_all(self.index.possible_keys(summary) - keys)

    async def delete(self, summary: Summary) -> None:
        """Delete a run's files and index keys. It needs no free space.

        The summary is the last file to go, so that a deletion which was cut short can be repeated.
        """
        summary_key = _summary_key(summary.folder)
        files = await self.objects.list_sizes(summary.folder)
        await self.objects.delete_all(files.keys() - {summary_key})
        await self.objects.delete(final_pack_key(summary.folder))
        await self.objects.delete(summary_key)
        await self.objects.delete_all(self.index.possible_keys(summary))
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

    async def list_open(self) -> list[Summary]:
        """Return the runs that have not settled, or are not compacted yet."""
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
