"""Keeps the store's history in step with the DAGRuns, and applies retention to it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from weakref import WeakValueDictionary

from kubedag import logs
from kubedag.cluster import kinds
from kubedag.cluster.agenda import Agenda
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.informer import Informer
from kubedag.resources.base import Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.store.history import Filter, RunHistory
from kubedag.store.objects import ObjectStore
from kubedag.store.summary import Summary, folder_of
from kubedag_runner.workflow.problems import Invalid

Limit = Callable[[str, str], int | timedelta | None]
"""A DAG's retention. It raises Invalid where that cannot be known."""

_SWEEP = timedelta(hours=1)


def _slim(manifest: Manifest) -> DAGRun:
    status = {k: v for k, v in manifest.get("status", {}).items() if k not in ("steps", "outputs")}
    return DAGRun.for_cache(manifest | {"status": status})


class RunArchiver:
    def __init__(
        self,
        cluster: KubernetesClient,
        objects: ObjectStore,
        agenda: Agenda,
        limit: Limit,
        *,
        is_shared: bool,
    ) -> None:
        """With `is_shared`, other replicas write the same summaries. Each follows every change, so
        whichever writes last has the last word of the DAGRun."""
        self._is_shared = is_shared
        self._cluster, self._objects, self._agenda, self._limit = cluster, objects, agenda, limit
        self.runs = Informer(kinds.RUNS, _slim)
        self.runs.add_handler(lambda key, old, new: self._changed(*key, old, new))
        self._departed: dict[str, DAGRun] = {}
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def history(self, namespace: str) -> RunHistory:
        return RunHistory(self._objects, namespace)

    def _lock(self, folder: str) -> asyncio.Lock:
        return self._locks.setdefault(folder, asyncio.Lock())

    def _changed(self, namespace: str, name: str, old: DAGRun | None, new: DAGRun | None) -> None:
        if old and (not new or new.metadata.uid != old.metadata.uid):
            self._departed[old.metadata.uid] = old
            self._agenda.add(self._see_off, namespace, old.metadata.uid)
        if new and (not old or Summary.of(new, was := Summary.of(old)) != was):
            self._agenda.add(self._catch_up, namespace, name)

    async def _catch_up(self, namespace: str, name: str) -> None:
        logs.set_log_context(namespace=namespace, run=name)
        if (
            (summary := await self.record(namespace, name))
            and summary.is_settled
            and self._is_shared
        ):
            await self.history(namespace).mend(summary)

    async def record(self, namespace: str, name: str) -> Summary | None:
        """Brings a run's summary up to its DAGRun, if it has one."""
        if not (seen := self.runs.get(namespace, name)):
            return None
        async with self._lock(folder := folder_of(seen)):
            if not (run := self.runs.get(namespace, name)) or folder_of(run) != folder:
                return None
            history = self.history(namespace)
            summary = Summary.of(run, before := await history.read(folder))
            version = int(run.metadata.resource_version)
            if before and before.uid == run.metadata.uid and before.as_of > version:
                return before
            if summary != before:
                await history.save(summary := summary.replace(as_of=version), before)
            return summary

    async def refresh(self, namespace: str, name: str) -> Summary | None:
        """The same, without trusting that the watch has caught up."""
        if not (manifest := await self._cluster.get(kinds.RUNS, namespace, name)):
            return None
        self.runs.update(manifest)
        return await self.record(namespace, name)

    async def _see_off(self, namespace: str, uid: str) -> None:
        """A summary that is gone was deleted on purpose, and is not written again."""
        run, history = self._departed[uid], self.history(namespace)
        async with self._lock(folder := folder_of(run)):
            if (before := await history.read(folder)) and before.uid == uid:
                summary = Summary.of(run, before).orphaned(datetime.now(UTC))
                if summary != before:
                    await history.save(summary, before)
        del self._departed[uid]
        self._agenda.add(self._expire, f"{namespace}/retention", run.spec.dag)

    async def erase(self, summary: Summary) -> None:
        """The run, from the store and from the cluster."""
        namespace, name = summary.namespace, summary.run_id
        async with self._lock(summary.folder):
            manifest = await self._cluster.get(kinds.RUNS, namespace, name)
            if manifest and manifest["metadata"]["uid"] == summary.uid:
                await self._cluster.delete(kinds.RUNS, namespace, name, uid=summary.uid)
                self.runs.remove(manifest)
            await self.history(namespace).delete(summary)

    def _has_dagrun(self, summary: Summary) -> bool:
        run = self.runs.get(summary.namespace, summary.run_id)
        return run is not None and folder_of(run) == summary.folder

    async def sweep(self, lane: str, _name: str) -> datetime:
        """Settles the runs that were deleted while the server was down, then expires old ones."""
        namespace = lane.partition("/")[0]
        history = self.history(namespace)
        for listed in await history.unsettled():
            if not self._has_dagrun(listed):
                await self.refresh(namespace, listed.run_id)
            if not self._has_dagrun(listed) and listed.uid not in self._departed:
                async with self._lock(listed.folder):
                    if (before := await history.read(listed.folder)) == listed:
                        await history.save(listed.orphaned(datetime.now(UTC)), before)
        for dag in await history.dags():
            self._agenda.add(self._expire, lane, dag)
        return datetime.now(UTC) + _SWEEP

    async def _expire(self, lane: str, dag: str) -> None:
        """A run stays while it has a DAGRun. The operator deletes those by the same rule."""
        namespace, limit = lane.partition("/")[0], None
        with suppress(Invalid):
            limit = self._limit(namespace, dag)
        if limit is None:
            return
        cutoff = datetime.now(UTC) - limit if isinstance(limit, timedelta) else None
        spared, history = limit if isinstance(limit, int) else 0, self.history(namespace)
        async for summary in history.every(Filter(dag, until=cutoff)):
            if not summary.finished_at or (cutoff and summary.finished_at > cutoff):
                continue
            if (spared := spared - 1) < 0:
                async with self._lock(summary.folder):
                    if not self._has_dagrun(summary):
                        await history.delete(summary)
