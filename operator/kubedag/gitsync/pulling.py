"""Applies a commit's workflows to the namespace's DAGs, without overwriting anyone's edit."""

import asyncio
import hashlib
import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import asdict
from datetime import date, timedelta
from typing import NamedTuple

from kubedag.cluster.dags import StaleEditError
from kubedag.cluster.errors import ApiError
from kubedag.gitsync import bundle
from kubedag.gitsync.context import SyncContext
from kubedag.gitsync.state import SyncState, TrackedFile, fingerprint
from kubedag.resources.base import Manifest, rfc3339
from kubedag.resources.dag import DAG, text_digest
from kubedag.resources.spec_text import RESOURCE_ONLY_FIELDS
from kubedag.resources.workflow_discovery import classify_yaml, find_workflow_candidates
from kubedag.resources.yaml_editing import json_equal
from kubedag.store.files import StoredFile
from kubedag.store.objects import ObjectStore, map_concurrently
from kubedag.tenancy.config import Tenant
from kubedag.tenancy.drafts import Draft, check_draft
from kubedag.tenancy.threads import run_off_loop
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import MAX_FILE_BYTES
from kubedag_runner.names import digest, namespace_short_id, to_resource_name
from kubedag_runner.system.files import decode_text
from kubedag_runner.system.git import TreeEntry
from kubedag_runner.values.text import format_size
from kubedag_runner.workflow.origin import SYNCED_ANNOTATION, SyncedSource

_SKIPPED_FILE = "is too large, is a link, has a twin, or lies in an action's folder. Its DAG stays."
_LINKED_WORKFLOW = "is a link, and becomes no DAG. Make it a file that calls the other DAG."
_LARGE_WORKFLOW = f"is beyond the limit of {format_size(MAX_FILE_BYTES)}, and becomes no DAG."
_STEPS_KEY = re.compile(rb"""(^(\xef\xbb\xbf)? {0,4}|[{,] *)["']?steps["']? *:""", re.MULTILINE)
_MIGRATED_BASE_PREFIX = "sha256:"
_MAX_ERROR_CHARS = 2000
_BUNDLE_RETENTION = timedelta(days=30)
"""A bundle stays this long after the last DAG named it, so that old runs can be retried."""


def bundle_file(objects: ObjectStore, namespace: str, bundle_digest: str) -> StoredFile:
    return StoredFile(objects, f"{namespace_short_id(namespace)}/gitsync/bundles/{bundle_digest}")


class _ClusterOnlyFields(NamedTuple):
    """The fields of a DAG's spec that a Dagu file cannot hold, and that a pull keeps."""

    spec: Manifest
    has_edited_file: bool
    """Whether an inline file differs from the repository's file of the same path."""


class Pull:
    """One pull of one commit. A file that cannot be applied is reported, and holds up no other."""

    def __init__(self, context: SyncContext, commit: str, entries: dict[str, TreeEntry]) -> None:
        self._context = context
        self._record = context.record
        self._commit = commit
        self._entries = entries
        self._blobs: dict[str, bytes] = {}

    async def run(self, discarded_dags: Collection[str] = ()) -> None:
        """Apply the commit. The edits of `discarded_dags` are overwritten."""
        record = self._record
        record.left_out = {}
        workflow_files = await self._find_workflow_files()
        await self._store_bundle(workflow_files)
        await self._report_skipped_workflows()
        self._track(workflow_files)
        await self._load_blobs(
            item.remote
            for name, item in record.items.items()
            if item.remote != item.base or name in discarded_dags
        )

        async def sync_dag(name: str) -> None:
            await self._sync_dag(name, discard_edit=name in discarded_dags)

        await map_concurrently(sync_dag, list(record.items))
        await self._delete_expired_bundles()
        record.commit = self._commit
        record.pulled_at = rfc3339(self._context.clock.now())
        record.error = ""
        folder = self._context.upstream.folder
        if folder and not self._entries:
            record.left_out[folder] = "the repository has no such folder."

    async def _load_blobs(self, blobs: Iterable[str]) -> None:
        missing = {blob for blob in blobs if blob and blob not in self._blobs}
        self._blobs |= await self._context.repository.read_blobs(missing)

    def _tracked_paths(self) -> set[str]:
        return {item.file for item in self._record.items.values()}

    async def _find_workflow_files(self) -> list[str]:
        """Return the YAML files that are tracked already, or that are not plain data."""
        blobs_by_path = {}
        for path in find_workflow_candidates(self._entries):
            entry = self._entries[path]
            if entry.is_file and entry.size <= MAX_FILE_BYTES:
                blobs_by_path[path] = entry.blob

        record = self._record
        new_blobs = set(blobs_by_path.values()) - record.kinds.keys()
        await self._load_blobs(new_blobs)
        new_kinds = await run_off_loop(
            self._context.namespace, _classify, {blob: self._blobs[blob] for blob in new_blobs}
        )
        kinds = record.kinds | new_kinds
        record.kinds = {blob: kinds[blob] for blob in blobs_by_path.values()}

        tracked = self._tracked_paths()
        return [
            path for path, blob in blobs_by_path.items() if path in tracked or kinds[blob] != "data"
        ]

    async def _report_skipped_workflows(self) -> None:
        """Report each workflow that is a link or is too large, and so becomes no DAG."""
        left_out = self._record.left_out
        for path in find_workflow_candidates(self._entries):
            file = bundle.resolve_link(path, self._entries, self._blobs)
            is_link = self._entries[path].mode == bundle.LINK_MODE
            if not file or path in left_out or not (is_link or file.size > MAX_FILE_BYTES):
                continue
            await self._load_blobs([file.blob])
            if _STEPS_KEY.search(self._blobs[file.blob]):
                left_out[path] = _LINKED_WORKFLOW if is_link else _LARGE_WORKFLOW

    async def _store_bundle(self, workflow_files: list[str]) -> None:
        """Pack the files beside the workflows into the store, unless they are unchanged."""
        record = self._record
        entries = await self._select_bundle_entries(workflow_files)
        listing = digest(repr(sorted(entries.items())))
        if listing == record.listing:
            return
        if entries:
            context = self._context
            contents = await context.repository.read_blobs(entry.blob for entry in entries.values())
            archive = await asyncio.to_thread(bundle.pack, entries, contents)
            record.bundle = hashlib.sha256(archive).hexdigest()
            await bundle_file(context.objects, context.namespace, record.bundle).write(archive)
        else:
            record.bundle = ""
        record.listing = listing

    async def _select_bundle_entries(self, workflow_files: list[str]) -> dict[str, TreeEntry]:
        record = self._record
        entries = dict(self._entries)
        tracked = self._tracked_paths()
        for path in workflow_files:
            # A file that does not parse stays in, because it may be a template that a step reads.
            if path in tracked or record.kinds[entries[path].blob] == "workflow":
                del entries[path]
        await self._load_blobs(
            entry.blob for entry in entries.values() if bundle.needs_content(entry)
        )
        record.left_out |= bundle.find_excluded(entries, self._blobs)
        return {path: entry for path, entry in entries.items() if path not in record.left_out}

    def _track(self, workflow_files: list[str]) -> None:
        """Note in the record which file and blob each DAG has in this commit."""
        items = self._record.items
        files_by_name = self._choose_file_for_each_dag(workflow_files)
        names_with_files = {to_resource_name(file) for file in workflow_files}
        for name in items.keys() - files_by_name.keys():
            item = items[name]
            # A file that was only skipped was not deleted, so its DAG must not be pruned.
            is_skipped = item.file in self._entries or name in names_with_files
            item.remote = ""
            item.error = _SKIPPED_FILE if is_skipped else ""
        for name, file in files_by_name.items():
            item = items.setdefault(name, TrackedFile(file=file))
            item.file = file
            item.remote = self._entries[file].blob
            item.error = ""

    def _choose_file_for_each_dag(self, workflow_files: list[str]) -> dict[str, str]:
        """Map DAG names to files. Of several files for one name, only a tracked one is chosen."""
        files_by_name = defaultdict(list)
        for file in workflow_files:
            files_by_name[to_resource_name(file)].append(file)
        chosen = {}
        for name, files in files_by_name.items():
            tracked = self._record.items.get(name)
            if tracked and tracked.file in files:
                chosen[name] = tracked.file
            elif len(files) == 1:
                chosen[name] = files[0]
            for file in files:
                if file != chosen.get(name):
                    rival = next(other for other in files if other != file)
                    message = f'it and {rival} would both be the DAG "{name}". Rename one.'
                    self._record.left_out[file] = message
        return chosen

    async def _sync_dag(self, name: str, *, discard_edit: bool) -> None:
        """Bring one DAG in line with its file. What is wrong with that file goes in the record."""
        record = self._record
        item = record.items[name]
        dag = self._context.dags.get(self._context.namespace, name)
        if dag and dag.managed_by:
            del record.items[name]
            if item.remote:
                message = f'the DAG "{name}" is managed by {dag.managed_by}, and is not taken over.'
                record.left_out[item.file] = message
            return
        try:
            if item.remote:
                await self._apply_file(name, item, dag, discard_edit=discard_edit)
            else:
                await self._handle_missing_file(name, item, dag, discard_edit=discard_edit)
        except StaleEditError:
            item.error = "the DAG was edited during the pull. Pull again."
        except KubedagError as error:
            item.error = str(error)[:_MAX_ERROR_CHARS]
        except ApiError as error:
            is_about_this_file = error.is_rejection and error.code not in (404, 409)
            if not is_about_this_file:
                raise
            item.error = error.message[:_MAX_ERROR_CHARS]
        was_never_applied = not dag and not item.base
        if item.error and was_never_applied:
            del record.items[name]
            record.left_out[item.file] = item.error

    async def _handle_missing_file(
        self, name: str, item: TrackedFile, dag: DAG | None, *, discard_edit: bool
    ) -> None:
        """Delete a DAG whose file is gone, if it is discarded or `prune` applies to it."""
        if dag and (discard_edit or self._should_prune(item, dag)):
            await self._context.dags.delete(dag)
            self._context.changes[name] = "deleted"
            dag = None
        if not dag or not item.base:
            del self._record.items[name]

    def _should_prune(self, item: TrackedFile, dag: DAG) -> bool:
        # A folder that is not there at all is more likely a typing error than a wish.
        if not self._context.upstream.settings.prune or not self._entries:
            return False
        return not item.error and item.sync_state(dag) is SyncState.MISSING

    async def _apply_file(
        self, name: str, item: TrackedFile, dag: DAG | None, *, discard_edit: bool
    ) -> None:
        """Create or update a DAG from its file, unless that would overwrite an edit."""
        self._resolve_migrated_base(item)
        is_edited = dag is not None and fingerprint(dag) != item.local
        has_file_changed = item.remote != item.base
        needs_adoption = dag is not None and not dag.synced and not is_edited
        if not (has_file_changed or needs_adoption or discard_edit):
            if dag:
                await self._update_annotation(dag, item)
            return

        context = self._context
        await self._load_blobs([item.remote])
        draft = await run_off_loop(
            self._context.namespace,
            _validate_file,
            item.file,
            self._blobs[item.remote],
            context.tenant,
        )
        if dag and is_edited and not discard_edit and _conflicts(dag, item, draft):
            return
        kept = await self._cluster_only_fields(dag, item, discard_edit=discard_edit)
        saved = await context.dags.save(
            context.namespace, name, dag, draft.spec | kept.spec, draft.text, self._annotation(item)
        )
        item.base = item.remote
        # No DAG has the empty fingerprint, so this one shows as modified.
        item.local = "" if kept.has_edited_file else fingerprint(saved)
        context.changes[name] = "updated" if dag else "created"

    def _resolve_migrated_base(self, item: TrackedFile) -> None:
        """Replace the text digest that a migration left as the base, if the file has that text."""
        if item.base.startswith(_MIGRATED_BASE_PREFIX):
            file_digest = hashlib.sha256(self._blobs[item.remote]).hexdigest()
            if item.base == _MIGRATED_BASE_PREFIX + file_digest:
                item.base = item.remote

    async def _cluster_only_fields(
        self, dag: DAG | None, item: TrackedFile, *, discard_edit: bool
    ) -> _ClusterOnlyFields:
        """Return the DAG's `suspend`, and the inline files that the repository does not replace.

        An inline file is dropped where the repository has the same. One that differs is an edit.
        """
        spec = dag.spec if dag else {}
        inline_files = spec.get("files") or {}
        folder = posixpath.dirname(item.file)
        entries = {path: self._entries.get(posixpath.join(folder, path)) for path in inline_files}
        await self._load_blobs(entry.blob for entry in entries.values() if entry)

        kept_files = {}
        has_edited_file = False
        for path, text in inline_files.items():
            entry = entries[path]
            if not entry:
                kept_files[path] = text
            elif not discard_edit and self._blobs[entry.blob] != text.encode(errors="replace"):
                kept_files[path] = text
                has_edited_file = True
        fields = {"suspend": spec.get("suspend"), "files": kept_files}
        set_fields = {key: value for key, value in fields.items() if value}
        return _ClusterOnlyFields(set_fields, has_edited_file)

    async def _update_annotation(self, dag: DAG, item: TrackedFile) -> None:
        """Point a DAG at its file and the current bundle. A new commit alone causes no write."""
        synced = dag.synced
        if not synced or synced.file != item.file or synced.bundle != self._record.bundle:
            await self._context.dags.annotate(dag, self._annotation(item))

    def _annotation(self, item: TrackedFile) -> dict[str, str]:
        synced = SyncedSource(item.file, self._commit, self._record.bundle)
        return {SYNCED_ANNOTATION: json.dumps(asdict(synced))}

    async def _delete_expired_bundles(self) -> None:
        context = self._context
        last_needed = self._record.last_needed
        today = context.clock.now().date()
        if self._record.bundle:
            last_needed[self._record.bundle] = str(today)
        for dag in context.dags.list_in(context.namespace):
            if dag.synced and dag.synced.bundle in last_needed:
                last_needed[dag.synced.bundle] = str(today)
        for bundle_digest, day in list(last_needed.items()):
            if date.fromisoformat(day) + _BUNDLE_RETENTION < today:
                await bundle_file(context.objects, context.namespace, bundle_digest).delete()
                del last_needed[bundle_digest]


def _classify(contents: dict[str, bytes]) -> dict[str, str]:
    """Return for each YAML blob whether it is a workflow, data or unreadable."""
    return {blob: classify_yaml(data.decode(errors="replace")) for blob, data in contents.items()}


def _validate_file(path: str, content: bytes, tenant: Tenant) -> Draft:
    """Check a file as a Dagu file for this namespace. Raises KubedagError."""
    draft = check_draft(decode_text(content, path), path, tenant, is_synced=True)
    if draft.is_resource:
        raise KubedagError("is a DAG resource, and git sync takes Dagu files. Apply it instead.")
    for key in RESOURCE_ONLY_FIELDS:
        if key in draft.spec:
            raise KubedagError(f"only a DAG resource has `{key}`, and this is a Dagu file.")
    return draft


def _conflicts(edited_dag: DAG, item: TrackedFile, draft: Draft) -> bool:
    """Whether applying a file would lose an edit, be it only one of the comments."""
    has_own_text = edited_dag.text_digest not in ("", text_digest(draft.text or ""))
    if item.base and has_own_text:
        return True
    workflow = {
        key: value for key, value in edited_dag.spec.items() if key not in ("suspend", "files")
    }
    return not json_equal(workflow, draft.spec)
