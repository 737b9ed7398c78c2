"""Writes DAGs back to their files, in one commit on top of the branch."""

import posixpath
import random
from dataclasses import dataclass
from pathlib import PurePosixPath

from kubedag.gitsync.context import SyncContext
from kubedag.gitsync.pulling import Pull
from kubedag.gitsync.state import SyncState, TrackedFile, fingerprint
from kubedag.resources.dag import DAG
from kubedag.resources.spec_text import RESOURCE_ONLY_FIELDS, order_env_for_file, render_spec
from kubedag.resources.workflow_discovery import find_workflow_candidates
from kubedag.tenancy.threads import run_off_loop
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import digest, to_resource_name
from kubedag_runner.system.git import TreeEntry

_MAX_PUSH_TRIES = 8
_BACKOFF_STEP_SECONDS = 0.1
_BYTE_ORDER_MARK = "\ufeff"


class PublishConflictError(KubedagError):
    """Publishing would undo someone else's change, or the repository does not take it."""


@dataclass(frozen=True, slots=True)
class Comparison:
    """One DAG's files as the cluster has them, and as the repository has them."""

    file: str
    """The path of the workflow's file."""
    dag: DAG | None
    local: dict[str, str | None]
    """By path, the workflow and the inline files beside it. None is for a file to delete."""
    remote: dict[str, str]
    """Those of the same paths that the repository has."""

    @property
    def version(self) -> str:
        """A digest of both sides, which tells whether a diff that was reviewed still holds."""
        return digest(repr((sorted(self.local.items()), sorted(self.remote.items()))))[:24]


async def compare(context: SyncContext, name: str, entries: dict[str, TreeEntry]) -> Comparison:
    """Compare a DAG with its files in the commit that `entries` lists."""
    dag, saved_text = await context.dags.read(context.namespace, name)
    item = context.record.items.get(name)
    if dag and dag.managed_by:
        raise PublishConflictError(
            f'"{name}" is managed by {dag.managed_by}, so git sync leaves it alone.'
        )
    if item:
        file = item.file
    elif dag:
        file = _new_file_name(dag)
    else:
        raise KubedagError(f'There is no DAG "{name}", and no file of that name was pulled.')

    inline_files = dag.spec.get("files") if dag else None
    local: dict[str, str | None] = {}
    for path, text in (inline_files or {}).items():
        local[posixpath.join(posixpath.dirname(file), path)] = text
    local[file] = None

    blobs = {path: entries[path].blob for path in local if path in entries}
    contents = await context.repository.read_blobs(blobs.values())
    remote = {path: contents[blob].decode(errors="replace") for path, blob in blobs.items()}
    if dag:
        remote_text = remote.get(file, "")
        local[file] = await run_off_loop(
            dag.namespace, _render_file, dag, file, saved_text, remote_text
        )
    return Comparison(file, dag, local, remote)


async def publish(
    context: SyncContext,
    names: list[str],
    author: str,
    message: str,
    *,
    force: bool,
    reviewed_version: str = "",
) -> str:
    """Commit and push the files of these DAGs, and return the commit.

    With `force` it replaces the version of a file that the last pull showed, but no newer one.
    """
    if not context.upstream.settings.push_enabled:
        raise PublishConflictError("This namespace only pulls: gitSync.pushEnabled is false.")
    repository = context.repository
    head = await repository.fetch()
    tries = 0
    while True:
        tries += 1
        entries = await repository.list_entries(head)
        comparisons = {name: await compare(context, name, entries) for name in names}
        versions = [comparison.version for comparison in comparisons.values()]
        if reviewed_version and versions != [reviewed_version]:
            raise PublishConflictError("It has changed since you saw its diff. Look again.")
        files = _collect_files(context, comparisons, entries, force=force)
        commit = await repository.commit(head, files, author, message)
        try:
            if commit != head:
                await repository.push(commit)
        except KubedagError as error:
            head = await _prepare_retry(context, error, head, tries)
        else:
            await _record_publication(context, comparisons, commit)
            return commit


async def _prepare_retry(context: SyncContext, error: KubedagError, head: str, tries: int) -> str:
    """After a push that lost a race, back off and return the new head. After any other, raise."""
    await context.clock.sleep(random.uniform(0, _BACKOFF_STEP_SECONDS * tries))
    new_head = await context.repository.fetch()
    # While another push is in progress, the remote "cannot lock" the branch.
    has_lost_race = new_head != head or "lock" in str(error)
    if not has_lost_race or tries == _MAX_PUSH_TRIES:
        raise PublishConflictError(f"Nothing was published. {error}") from None
    return new_head


async def _record_publication(
    context: SyncContext, comparisons: dict[str, Comparison], commit: str
) -> None:
    """Pull the new commit, and note that the published DAGs agree with their files."""
    entries = await context.repository.list_entries(commit)
    items = context.record.items
    for name, comparison in comparisons.items():
        # With no base the pull applies the file, unless the DAG was edited again meanwhile.
        local = fingerprint(comparison.dag) if comparison.dag else ""
        items[name] = TrackedFile(file=comparison.file, local=local)
    await Pull(context, commit, entries).run()
    for name in comparisons.keys() & items.keys():
        items[name].base = items[name].remote


def _new_file_name(dag: DAG) -> str:
    """Name an untracked DAG's file after its `name` field, if that leads back to the same DAG."""
    name = dag.spec.get("name")
    if isinstance(name, str):
        is_safe = name.isprintable() and "/" not in name and name[:1].isalnum()
        if is_safe and to_resource_name(f"{name}.yaml") == dag.name:
            return f"{name}.yaml"
    return f"{dag.name}.yaml"


def _render_file(dag: DAG, file: str, saved_text: str, remote_text: str) -> str:
    """Write a DAG as a Dagu file, with the remote file's line endings and byte order mark."""
    spec = {key: value for key, value in dag.spec.items() if key not in RESOURCE_ONLY_FIELDS}
    text = render_spec(order_env_for_file(spec), saved_text or remote_text, file)
    text = text.removeprefix(_BYTE_ORDER_MARK).replace("\r\n", "\n")
    if "\r\n" in remote_text:
        text = text.replace("\n", "\r\n")
    if remote_text.startswith(_BYTE_ORDER_MARK):
        text = _BYTE_ORDER_MARK + text
    return text


def _collect_files(
    context: SyncContext,
    comparisons: dict[str, Comparison],
    entries: dict[str, TreeEntry],
    *,
    force: bool,
) -> dict[str, str | None]:
    """Return the texts to commit, by path. Raises PublishConflictError."""
    files: dict[str, str | None] = {}
    for name, comparison in comparisons.items():
        item = context.record.items.get(name, TrackedFile(file=comparison.file))
        _check_fits_a_file(name, comparison, entries)
        _check_remote_is_unchanged(name, comparison, item, entries, force=force)
        _check_replaces_no_file(name, comparison, files, force=force)
        files |= comparison.local
    _check_no_file_is_a_folder({*entries, *files})
    return files


def _check_fits_a_file(name: str, comparison: Comparison, entries: dict[str, TreeEntry]) -> None:
    if comparison.dag and comparison.dag.spec.get("source"):
        raise PublishConflictError(f'"{name}" has `source`, which a Dagu file cannot hold.')
    if comparison.file not in find_workflow_candidates([*entries, comparison.file]):
        raise PublishConflictError(
            f"A pull would not take {comparison.file} for a workflow. Rename the DAG."
        )


def _check_remote_is_unchanged(
    name: str,
    comparison: Comparison,
    item: TrackedFile,
    entries: dict[str, TreeEntry],
    *,
    force: bool,
) -> None:
    file = comparison.file
    replaceable_blobs = {item.base}
    if force or item.sync_state(comparison.dag) is SyncState.MISSING:
        replaceable_blobs.add(item.remote)
    blob = entries[file].blob if file in entries else ""
    is_same_on_both_sides = comparison.remote.get(file) == comparison.local[file]
    if blob not in replaceable_blobs and not is_same_on_both_sides:
        raise PublishConflictError(
            f'"{name}" has changed in the repository too. Pull and see its diff. Then discard '
            "it, or publish it with --force."
        )


def _check_replaces_no_file(
    name: str, comparison: Comparison, collected: dict[str, str | None], *, force: bool
) -> None:
    """Refuse an inline file that differs from another DAG's, or without `force` from the remote."""
    for path, text in comparison.local.items():
        differs_from_other_dag = collected.get(path, text) != text
        differs_from_remote = path != comparison.file and comparison.remote.get(path, text) != text
        if differs_from_other_dag or (differs_from_remote and not force):
            raise PublishConflictError(
                f'The inline file {path} of "{name}" would replace another. See its diff.'
            )


def _check_no_file_is_a_folder(paths: set[str]) -> None:
    """Refuse a path that lies below another. Git would settle that by dropping what is there."""
    for path in paths:
        for parent in PurePosixPath(path).parents:
            if str(parent) in paths:
                raise PublishConflictError(
                    f"{parent} would be both a file and a folder. Rename the inline file."
                )
