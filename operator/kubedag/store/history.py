"""The runs of one namespace, newest first.

Beside the runs' folders lies an index of empty objects. Their keys count time downwards, so the
order of a plain listing is the order of the history, and a page costs the same however long that
is. A key also holds the run's phase, so that a filter opens only the runs that pass it.
"""

import logging
import re
from collections.abc import AsyncGenerator, AsyncIterator, Set
from contextlib import aclosing
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import NamedTuple

from kubedag.store.objects import ObjectStore, each
from kubedag.store.summary import Summary
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import short_id
from kubedag_runner.records.folder import dag_key, runs_root
from kubedag_runner.records.record import Phase

CURSOR = r"^[0-9/]{14}_[0-9]{19}~$"
SUMMARY = "run.json"

_ENTRY = re.compile(r"([0-9/]{14}_\d{19})_(\w+?)_(dag-run_(\d{4})(\d\d)(\d\d)T.+)")
_PHASES = [phase for phase in Phase if phase not in (Phase.PENDING, Phase.SKIPPED)]
_MOST_KEYS_FOR_A_PAGE = 20_000
_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class RunFilter:
    dag: str | None = None
    phases: Set[Phase] = frozenset()
    since: datetime | None = None
    until: datetime | None = None
    run_id: str = ""
    """A part of the ID."""


class _Entry(NamedTuple):
    place: str
    phase: str
    folder: str


def countdown(moment: datetime) -> str:
    """In folders of at most 100 entries, because a disk lists a folder as a whole."""
    digits = f"{9_999_999_999 - min(max(int(moment.timestamp()), 0), 9_999_999_999):010}"
    return "/".join((digits[:3], digits[3:5], digits[5:7], digits[7:9], digits[9:]))


class RunHistory:
    def __init__(self, objects: ObjectStore, namespace: str) -> None:
        self.objects, self._namespace = objects, namespace
        self._index = f"{short_id(namespace)}/index/v1"

    async def read(self, folder: str) -> Summary | None:
        text = await self.objects.get(f"{folder}/{SUMMARY}")
        summary = Summary.from_json(text) if text else None
        return summary if summary and summary.namespace == self._namespace else None

    async def find(self, run_id: str) -> Summary | None:
        folder = await self.objects.get(f"{self._index}/by-id/{run_id}")
        summary = await self.read(folder.decode()) if folder else None
        return summary if summary and summary.run_id == run_id else None

    async def save(self, summary: Summary, before: Summary | None) -> None:
        """In an order that leaves the history whole wherever it is cut short."""
        if summary.parent:
            await self.objects.put(f"{summary.folder}/{SUMMARY}", summary.to_json())
            return
        if not before or before.run_id != summary.run_id:
            await self._claim_id(summary)
        keys, stale = self._keys(summary), self._keys(before) if before else set()
        await each(lambda key: self.objects.put(key, b""), keys - stale)
        await self.objects.put(f"{summary.folder}/{SUMMARY}", summary.to_json())
        await each(self.objects.delete, stale - keys)

    async def repair_index(self, summary: Summary) -> None:
        """Two replicas that saved at once can each leave a key of their own, or take the
        other's."""
        keys = self._keys(summary)
        if not summary.parent:
            await each(lambda key: self.objects.put(key, b""), keys)
            await each(self.objects.delete, self._possible_keys(summary) - keys)

    def _possible_keys(self, summary: Summary) -> set[str]:
        return {
            key
            for phase in _PHASES
            for key in self._keys(summary.replace(phase=phase, is_delivering=True))
        }

    async def _claim_id(self, summary: Summary) -> None:
        """A name can be used again once its DAGRun is gone. The earlier run then gets a suffix."""
        holder = await self.find(summary.run_id)
        if holder and holder.folder != summary.folder:
            await self.save(holder.replace(run_id=f"{holder.run_id}.{holder.folder[-8:]}"), holder)
        await self.objects.put(f"{self._index}/by-id/{summary.run_id}", summary.folder.encode())

    def _keys(self, summary: Summary) -> set[str]:
        place = f"{countdown(summary.created_at)}_{10**19 - 1 - summary.order:019}"
        entry = f"{place}_{summary.phase}_{summary.folder.rpartition('/')[2]}"
        scopes = [
            "all",
            f"by-dag/{dag_key(summary.dag)}",
            *([] if summary.is_settled else ["open"]),
        ]
        return {f"{self._index}/{scope}/{entry}" for scope in scopes}

    async def delete(self, summary: Summary) -> None:
        """The summary goes last, so that a deletion which was cut short can be repeated."""
        files = await self.objects.sizes(summary.folder)
        last = f"{summary.folder}/{SUMMARY}"
        await each(self.objects.delete, files.keys() - {last})
        await self.objects.delete(last)
        await each(self.objects.delete, self._possible_keys(summary))
        if not await self.find(summary.run_id):
            await self.objects.delete(f"{self._index}/by-id/{summary.run_id}")

    async def page(
        self, wanted: RunFilter, limit: int, cursor: str = ""
    ) -> tuple[list[Summary], str]:
        """The runs, and where the next page begins. A rare filter may give a short page."""
        return await page_of([self], wanted, limit, cursor)

    async def _listed(self, wanted: RunFilter, limit: int, cursor: str) -> tuple[list[_Entry], str]:
        """From the index alone."""
        scope = "all" if wanted.dag is None else f"by-dag/{dag_key(wanted.dag)}"
        after = max(cursor, countdown(wanted.until) if wanted.until else "")
        last = f"{countdown(wanted.since)}~" if wanted.since else "~"
        chosen: list[_Entry] = []
        seen = 0
        async with aclosing(self._entries(scope, after)) as entries:
            async for entry in entries:
                if entry.place > last:
                    break
                if len(chosen) == limit or seen == _MOST_KEYS_FOR_A_PAGE:
                    return chosen, cursor
                seen, cursor = seen + 1, f"{entry.place}~"
                has_id = wanted.run_id in entry.folder.split("_")[3]
                if has_id and (not wanted.phases or entry.phase in wanted.phases):
                    chosen.append(entry)
        return chosen, ""

    async def recent(self, dag: str, count: int) -> tuple[Summary | None, list[Phase]]:
        """The DAG's newest run, and how its last ones stand."""
        entries, _ = await self._listed(RunFilter(dag), count, "")
        phases = {entry.folder: Phase(entry.phase) for entry in entries}
        return await self.read(entries[0].folder) if entries else None, list(phases.values())

    async def list_all(self, wanted: RunFilter) -> AsyncIterator[Summary]:
        cursor = ""
        while True:
            summaries, cursor = await self.page(wanted, 100, cursor)
            for summary in summaries:
                yield summary
            if not cursor:
                return

    async def list_unsettled(self) -> list[Summary]:
        return await self._open([entry async for entry in self._entries("open", "")])

    async def list_dags(self) -> list[str]:
        """Those that have runs here."""
        names = []
        for folder in await self.objects.list_folders(f"{self._index}/by-dag"):
            async with aclosing(
                self._entries(folder.removeprefix(f"{self._index}/"), "")
            ) as entries:
                async for entry in entries:
                    if found := await self._open([entry]):
                        names.append(found[0].dag)
                        break
        return names

    async def _entries(self, scope: str, after: str) -> AsyncGenerator[_Entry]:
        async for key in self.objects.in_order(f"{self._index}/{scope}", after):
            if found := _ENTRY.fullmatch(key):
                place, phase, name, *date = found.groups()
                yield _Entry(place, phase, "/".join((runs_root(self._namespace), *date, name)))

    async def _open(self, entries: list[_Entry]) -> list[Summary]:
        async def summary_of(entry: _Entry) -> Summary | None:
            try:
                summary = await self.read(entry.folder)
            except KubedagError as error:
                _log.error("%s: %s", entry.folder, error)
                return None
            return summary if summary and summary.phase == entry.phase else None

        return list(filter(None, await each(summary_of, entries)))


async def page_of(
    histories: list[RunHistory], wanted: RunFilter, limit: int, cursor: str
) -> tuple[list[Summary], str]:
    """One page from several namespaces. A cursor is a time, so it holds for them all."""
    found: list[Summary] = []
    while True:
        listings = await each(
            partial(RunHistory._listed, wanted=wanted, limit=limit - len(found), cursor=cursor),
            histories,
        )
        # Beyond this, one of them has runs that were not listed.
        cursor = min((end for _, end in listings if end), default="")
        chosen = sorted(
            (
                (e, h)
                for h, (entries, _) in zip(histories, listings, strict=True)
                for e in entries
                if not cursor or e.place < cursor
            ),
            key=lambda pair: pair[0].place,
        )
        if chosen[(room := limit - len(found)) :]:
            chosen, cursor = chosen[:room], f"{chosen[room - 1][0].place}~"
        found += [
            summary
            for opened in await each(lambda pair: pair[1]._open([pair[0]]), chosen)
            for summary in opened
        ]
        # An entry is passed over while its run changes phase, and another then takes its place.
        if not cursor or len(found) == limit or len(chosen) < room:
            return found, cursor
