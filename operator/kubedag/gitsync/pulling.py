"""Takes a commit's workflows into the namespace. It overwrites no edit."""

import asyncio
import hashlib
import json
import posixpath
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass
from datetime import UTC, date, datetime, timedelta

from kubedag.cluster.client import ApiError
from kubedag.cluster.dags import DAGClient, StaleEditError
from kubedag.gitsync import bundle
from kubedag.gitsync.repository import Repository
from kubedag.gitsync.state import Item, SyncRecord, SyncState, fingerprint
from kubedag.resources.base import Manifest, rfc3339
from kubedag.resources.dag import DAG, text_digest
from kubedag.resources.folders import candidates, kind_of
from kubedag.resources.splicing import is_same
from kubedag.resources.texts import NOT_IN_A_FILE
from kubedag.store.files import StoredFile
from kubedag.store.objects import ObjectStore, each
from kubedag.tenancy.config import Tenant
from kubedag.tenancy.drafts import Draft, check_draft
from kubedag.tenancy.repositories import SyncRepository
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import MAX_FILE_SIZE
from kubedag_runner.names import digest, resource_name, short_id
from kubedag_runner.system.files import decode
from kubedag_runner.system.git import Entry
from kubedag_runner.workflow.origin import SYNCED, Synced

_PASSED_OVER = "is too large, is a link, has a twin, or lies in an action's folder. Its DAG stays."
_KEPT_FOR_RETRIES = timedelta(days=30)


def bundle_file(objects: ObjectStore, namespace: str, name: str) -> StoredFile:
    return StoredFile(objects, f"{short_id(namespace)}/gitsync/bundles/{name}")


@dataclass(frozen=True, slots=True)
class SyncContext:
    """All that one operation in one namespace works with."""

    tenant: Tenant
    remote: SyncRepository
    repository: Repository
    state: SyncRecord
    dags: DAGClient
    objects: ObjectStore
    changes: dict[str, str]
    """For each DAG that was written: created, updated or deleted."""

    @property
    def namespace(self) -> str:
        return self.tenant.resource.name


class Pull:
    def __init__(self, work: SyncContext, commit: str, entries: dict[str, Entry]) -> None:
        self._work, self._state, self._commit, self._entries = work, work.state, commit, entries
        self._contents: dict[str, bytes] = {}

    async def run(self, discarding: Collection[str] = ()) -> None:
        state = self._state
        state.left_out = {}
        files = await self._workflows()
        await self._store_bundle(files)
        chosen = self._by_name(files)
        for name in state.items.keys() - chosen.keys():
            item = state.items[name]
            # Then its file was not deleted, and it is not pruned.
            is_there = item.file in self._entries or name in map(resource_name, files)
            item.remote, item.error = "", _PASSED_OVER if is_there else ""
        for name, file in chosen.items():
            item = state.items.setdefault(name, Item(file=file))
            item.file, item.remote, item.error = file, self._entries[file].blob, ""
        await self._read(
            i.remote for n, i in state.items.items() if i.remote != i.base or n in discarding
        )
        await each(lambda name: self._settle(name, name in discarding), list(state.items))
        await self._drop_old_bundles()
        state.commit, state.pulled_at, state.error = self._commit, rfc3339(datetime.now(UTC)), ""
        if not self._entries and self._work.remote.folder:
            state.left_out[self._work.remote.folder] = "the repository has no such folder."

    async def _read(self, blobs: Iterable[str]) -> None:
        self._contents |= await self._work.repository.read(set(blobs) - {"", *self._contents})

    async def _workflows(self) -> list[str]:
        state, tracked = self._state, {item.file for item in self._state.items.values()}
        blobs = {
            path: entry.blob
            for path in candidates(self._entries)
            if (entry := self._entries[path]).is_file and entry.size <= MAX_FILE_SIZE
        }
        await self._read(new := set(blobs.values()) - state.kinds.keys())
        found: dict[str, str] = await asyncio.to_thread(
            lambda: {b: kind_of(self._contents[b].decode(errors="replace")) for b in new}
        )
        found |= state.kinds
        state.kinds = {blob: found[blob] for blob in blobs.values()}
        return [
            path for path, blob in blobs.items() if path in tracked or state.kinds[blob] != "data"
        ]

    async def _store_bundle(self, workflows: list[str]) -> None:
        state, others = self._state, dict(self._entries)
        tracked = {item.file for item in state.items.values()}
        # What does not parse may be a template that a step reads.
        for file in workflows:
            if file in tracked or state.kinds[others[file].blob] == "workflow":
                del others[file]
        await self._read(entry.blob for entry in others.values() if entry.mode == bundle.LINK)
        state.left_out |= bundle.refusals(others, self._contents)
        others = {path: entry for path, entry in others.items() if path not in state.left_out}
        if (listing := digest(repr(sorted(others.items())))) != state.listing:
            contents = await self._work.repository.read(entry.blob for entry in others.values())
            archive = await asyncio.to_thread(bundle.pack, others, contents)
            state.bundle = hashlib.sha256(archive).hexdigest() if others else ""
            if others:
                await bundle_file(self._work.objects, self._work.namespace, state.bundle).write(
                    archive
                )
            state.listing = listing

    def _by_name(self, files: list[str]) -> dict[str, str]:
        """Of two files with one name, the one that has it keeps it."""
        rivals, chosen = defaultdict(list), {}
        for file in files:
            rivals[resource_name(file)].append(file)
        for name, group in rivals.items():
            holder = self._state.items.get(name)
            if len(group) == 1 or (holder and holder.file in group):
                chosen[name] = holder.file if holder and holder.file in group else group[0]
            for file in (file for file in group if file != chosen.get(name)):
                other = next(each for each in group if each != file)
                self._state.left_out[file] = (
                    f'it and {other} would both be the DAG "{name}". Rename one.'
                )
        return chosen

    async def _settle(self, name: str, discards: bool) -> None:
        item, dag = self._state.items[name], self._work.dags.get(self._work.namespace, name)
        if dag and dag.managed_by:
            del self._state.items[name]
            if item.remote:
                self._state.left_out[item.file] = (
                    f'the DAG "{name}" is managed by {dag.managed_by}, and is not taken over.'
                )
            return
        try:
            if item.remote:
                await self._take(name, item, dag, discards)
            else:
                await self._let_go(name, item, dag, discards)
        except StaleEditError:
            item.error = "the DAG was edited during the pull. Pull again."
        except KubedagError as error:
            item.error = str(error)[:2000]
        except ApiError as error:
            if error.code in (404, 409) or not error.is_rejection:
                raise
            item.error = error.message[:2000]
        if item.error and not (dag or item.base):
            self._state.left_out[item.file] = self._state.items.pop(name).error

    async def _let_go(self, name: str, item: Item, dag: DAG | None, discards: bool) -> None:
        # A folder that is not there at all is more likely a typing error than a wish.
        prunes = self._work.remote.settings.prune and self._entries and not item.error
        if dag and (discards or (prunes and item.standing(dag) is SyncState.MISSING)):
            await self._work.dags.delete(dag)
            self._work.changes[name], dag = "deleted", None
        if not dag or not item.base:
            del self._state.items[name]

    async def _take(self, name: str, item: Item, dag: DAG | None, discards: bool) -> None:
        if item.base.startswith("sha256:"):
            is_base = item.base[7:] == hashlib.sha256(self._contents[item.remote]).hexdigest()
            item.base = item.remote if is_base else item.base
        is_edited = dag is not None and fingerprint(dag) != item.local
        is_new = item.remote != item.base or (dag and not dag.synced and not is_edited)
        if not (is_new or discards):
            if dag and (
                not dag.synced
                or (dag.synced.file, dag.synced.bundle) != (item.file, self._state.bundle)
            ):
                await self._work.dags.annotate(dag, self._mark(item))
            return
        await self._read([item.remote])
        draft = await asyncio.to_thread(self._draft, item)
        if dag and is_edited and not discards:
            has_own_comments = item.base and dag.text_digest not in (
                "",
                text_digest(draft.text or ""),
            )
            if has_own_comments or not is_same(_workflow(dag), draft.spec):
                return
        own, shadows = await self._cluster_only(dag, item, discards)
        spec = draft.spec | own
        saved = await self._work.dags.save(
            self._work.namespace, name, dag, spec, draft.text, self._mark(item)
        )
        item.base, item.local = item.remote, "" if shadows else fingerprint(saved)
        self._work.changes[name] = "updated" if dag else "created"

    def _draft(self, item: Item) -> Draft:
        text = decode(self._contents[item.remote], item.file)
        draft = check_draft(text, item.file, self._work.tenant, is_synced=True)
        if draft.is_resource:
            raise KubedagError(
                "is a DAG resource, and git sync takes Dagu files. Apply it instead."
            )
        if extra := [key for key in NOT_IN_A_FILE if key in draft.spec]:
            raise KubedagError(f"only a DAG resource has `{extra[0]}`, and this is a Dagu file.")
        return draft

    async def _cluster_only(
        self, dag: DAG | None, item: Item, discards: bool
    ) -> tuple[Manifest, bool]:
        """An inline file goes only where the repository has the same. One that differs is an edit,
        and the second result says whether there is any."""
        spec, folder = dag.spec if dag else {}, posixpath.dirname(item.file)
        inline = spec.get("files") or {}
        blobs = {
            n: entry.blob for n in inline if (entry := self._entries.get(posixpath.join(folder, n)))
        }
        await self._read(blobs.values())
        differing = [
            n
            for n, blob in blobs.items()
            if not discards and self._contents[blob] != inline[n].encode(errors="replace")
        ]
        files = {n: text for n, text in inline.items() if n not in blobs or n in differing}
        return {k: v for k, v in (("suspend", spec.get("suspend")), ("files", files)) if v}, bool(
            differing
        )

    def _mark(self, item: Item) -> dict[str, str]:
        return {SYNCED: json.dumps(asdict(Synced(item.file, self._commit, self._state.bundle)))}

    async def _drop_old_bundles(self) -> None:
        work, today = self._work, datetime.now(UTC).date()
        needed = {dag.synced.bundle for dag in work.dags.list_in(work.namespace) if dag.synced}
        known = self._state.last_needed
        known |= dict.fromkeys(((needed & known.keys()) | {self._state.bundle}) - {""}, str(today))
        for name in [
            name
            for name, day in known.items()
            if date.fromisoformat(day) + _KEPT_FOR_RETRIES < today
        ]:
            await bundle_file(work.objects, work.namespace, name).delete()
            del known[name]


def _workflow(dag: DAG) -> Manifest:
    return {key: value for key, value in dag.spec.items() if key not in ("suspend", "files")}
