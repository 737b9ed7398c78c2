"""Writes DAGs back to their files, in one commit on top of the branch."""

import asyncio
import posixpath
import random
from dataclasses import dataclass
from pathlib import PurePosixPath

from kubedag.gitsync.pulling import Pull, SyncContext
from kubedag.gitsync.state import Item, SyncState, fingerprint
from kubedag.resources.dag import DAG
from kubedag.resources.folders import candidates
from kubedag.resources.texts import NOT_IN_A_FILE, in_file_order, text_of
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import digest, resource_name
from kubedag_runner.system.git import Entry

_TRIES = 8


class Conflict(KubedagError):
    """Publishing would undo someone else's change."""


@dataclass(frozen=True, slots=True)
class Comparison:
    """An item on both sides."""

    file: str
    dag: DAG | None
    local: dict[str, str | None]
    """The workflow, and its inline files beside it. None is for a file to delete."""
    remote: dict[str, str]
    """Those of the same paths that the repository has."""

    @property
    def version(self) -> str:
        return digest(repr((sorted(self.local.items()), sorted(self.remote.items()))))[:24]


async def compare(work: SyncContext, name: str, entries: dict[str, Entry]) -> Comparison:
    dag, earlier = await work.dags.read(work.namespace, name)
    item = work.state.items.get(name)
    if not (dag or item):
        raise KubedagError(f'There is no DAG "{name}", and no file of that name was pulled.')
    if dag and dag.managed_by:
        raise Conflict(f'"{name}" is managed by {dag.managed_by}, so git sync leaves it alone.')
    file = item.file if item else _file_for(name, dag)
    inline = (dag.spec.get("files") or {}) if dag else {}
    local = {posixpath.join(posixpath.dirname(file), n): text for n, text in inline.items()} | {
        file: None
    }
    blobs = {path: entries[path].blob for path in local if path in entries}
    contents = await work.repository.read(blobs.values())
    remote = {path: contents[blob].decode(errors="replace") for path, blob in blobs.items()}
    if dag:
        spec = in_file_order(
            {key: value for key, value in dag.spec.items() if key not in NOT_IN_A_FILE}
        )
        text = await asyncio.to_thread(text_of, spec, earlier or remote.get(file, ""), file)
        local[file] = _saved_like(remote.get(file, ""), text)
    return Comparison(file, dag, local, remote)


def _saved_like(model: str, text: str) -> str:
    """With the file's own line endings and byte order mark."""
    text = text.removeprefix("\ufeff").replace("\r\n", "\n")
    return "\ufeff" * model.startswith("\ufeff") + (
        text.replace("\n", "\r\n") if "\r\n" in model else text
    )


def _file_for(name: str, dag: DAG | None) -> str:
    own = dag.spec.get("name") if dag else None
    is_old_name = (
        isinstance(own, str) and own.isprintable() and "/" not in own and own[:1].isalnum()
    )
    return f"{own if is_old_name and resource_name(f'{own}.yaml') == name else name}.yaml"


async def publish(
    work: SyncContext,
    names: list[str],
    author: str,
    message: str,
    *,
    overrides: bool,
    reviewed: str = "",
) -> str:
    """Returns the commit. With `overrides` it replaces the version that the last pull showed."""
    if not work.remote.settings.push_enabled:
        raise Conflict("This namespace only pulls: gitSync.pushEnabled is false.")
    head = await work.repository.fetch()
    for tries in range(1, _TRIES + 1):
        entries = await work.repository.entries(head)
        sides = {name: await compare(work, name, entries) for name in names}
        if reviewed and [side.version for side in sides.values()] != [reviewed]:
            raise Conflict("It has changed since you saw its diff. Look again.")
        files = _changed_files(work, sides, entries, overrides)
        commit = await work.repository.commit(head, files, author, message)
        try:
            if commit != head:
                await work.repository.push(commit)
            break
        except KubedagError as error:
            await asyncio.sleep(random.uniform(0, 0.1 * tries))
            before, head = head, await work.repository.fetch()
            is_race = head != before or "lock" in str(error)
            if not is_race or tries == _TRIES:
                raise Conflict(f"Nothing was published. {error}") from None
    entries = await work.repository.entries(commit)
    for name, side in sides.items():
        # So the pull below takes the file, unless the DAG was edited again meanwhile.
        work.state.items[name] = Item(
            file=side.file, local=fingerprint(side.dag) if side.dag else ""
        )
    await Pull(work, commit, entries).run()
    for name in sides.keys() & work.state.items.keys():
        work.state.items[name].base = work.state.items[name].remote
    return commit


def _changed_files(
    work: SyncContext, sides: dict[str, Comparison], entries: dict[str, Entry], overrides: bool
) -> dict[str, str | None]:
    files: dict[str, str | None] = {}
    for name, side in sides.items():
        item = work.state.items.get(name, Item(file=side.file))
        is_seen = overrides or item.standing(side.dag) is SyncState.MISSING
        if side.dag and side.dag.spec.get("source"):
            raise Conflict(f'"{name}" has `source`, which a Dagu file cannot hold.')
        if side.file not in candidates([*entries, side.file]):
            raise Conflict(f"A pull would not take {side.file} for a workflow. Rename the DAG.")
        blob = entries[side.file].blob if side.file in entries else ""
        if (
            blob not in (item.base, item.remote if is_seen else None)
            and side.remote.get(side.file) != side.local[side.file]
        ):
            raise Conflict(
                f'"{name}" has changed in the repository too. Pull and see its diff. Then discard '
                "it, or publish it with --force."
            )
        for path, text in side.local.items():
            replaces = path != side.file and side.remote.get(path, text) != text
            if files.get(path, text) != text or (replaces and not overrides):
                raise Conflict(
                    f'The inline file {path} of "{name}" would replace another. See its diff.'
                )
        files |= side.local
    # Git would settle this by dropping what is there.
    paths = {*entries, *files}
    if clash := next(
        (str(p) for path in paths for p in PurePosixPath(path).parents if str(p) in paths), None
    ):
        raise Conflict(f"{clash} would be both a file and a folder. Rename the inline file.")
    return files
