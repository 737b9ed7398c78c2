"""Writes DAGs back to their files, in one commit on top of the branch."""

import asyncio
import posixpath
import random
from dataclasses import dataclass

from kubedag.gitsync.pulling import Pull, Work
from kubedag.gitsync.state import Item, Standing, fingerprint
from kubedag.resources.dag import DAG
from kubedag.resources.texts import NOT_IN_A_FILE, text_of
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import resource_name
from kubedag_runner.system.git import Entry

_TRIES = 8


class Conflict(KubedagError):
    """Publishing would undo someone else's change."""


@dataclass(frozen=True, slots=True)
class Comparison:
    """An item on both sides."""

    file: str
    dag: DAG | None
    remote: str | None
    local: str | None

    @property
    def files(self) -> dict[str, str | None]:
        """Inline files go beside the workflow."""
        inline = (self.dag.spec.get("files") or {}) if self.dag else {}
        folder = posixpath.dirname(self.file)
        return {posixpath.join(folder, n): text for n, text in inline.items()} | {
            self.file: self.local
        }


async def compare(work: Work, name: str, entries: dict[str, Entry]) -> Comparison:
    dag, earlier = await work.dags.read(work.namespace, name)
    item = work.state.items.get(name)
    if not (dag or item):
        raise KubedagError(f'There is no DAG "{name}", and no file of that name was pulled.')
    if dag and dag.managed_by:
        raise Conflict(f'"{name}" is managed by {dag.managed_by}, so git sync leaves it alone.')
    file = item.file if item else _file_for(name, dag)
    remote = None
    if entry := entries.get(file):
        remote = (await work.repository.read([entry.blob]))[entry.blob].decode(errors="replace")
    if not dag:
        return Comparison(file, None, remote, None)
    spec = {key: value for key, value in dag.spec.items() if key not in NOT_IN_A_FILE}
    text = await asyncio.to_thread(text_of, spec, earlier or remote or "", file)
    return Comparison(file, dag, remote, _saved_like(remote or "", text))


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
    work: Work, names: list[str], author: str, message: str, *, overrides: bool
) -> str:
    """Returns the commit. With `overrides` it replaces the version that the last pull showed."""
    if not work.remote.settings.push_enabled:
        raise Conflict("This namespace only pulls: gitSync.pushEnabled is false.")
    head = await work.repository.fetch()
    for tries in range(1, _TRIES + 1):
        entries = await work.repository.entries(head)
        sides = {name: await compare(work, name, entries) for name in names}
        files = await _changed_files(work, sides, entries, overrides)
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


async def _changed_files(
    work: Work, sides: dict[str, Comparison], entries: dict[str, Entry], overrides: bool
) -> dict[str, str | None]:
    files: dict[str, str | None] = {}
    for name, side in sides.items():
        item = work.state.items.get(name, Item(file=side.file))
        expected = {
            item.base,
            *([item.remote] if overrides or item.standing(side.dag) is Standing.MISSING else []),
        }
        if side.dag and side.dag.spec.get("source"):
            raise Conflict(f'"{name}" has `source`, which a Dagu file cannot hold.')
        is_moved = (entries[side.file].blob if side.file in entries else "") not in expected
        if is_moved and side.remote != side.local:
            raise Conflict(
                f'"{name}" has changed in the repository too. Pull and see its diff. Then discard '
                "it, or publish it with --force."
            )
        beside = {path: text for path, text in side.files.items() if path != side.file}
        present = await work.repository.read(
            entries[path].blob for path in beside if path in entries
        )
        for path, text in beside.items():
            theirs = (
                present[entries[path].blob].decode(errors="replace") if path in entries else text
            )
            if files.get(path, text) != text or (theirs != text and not overrides):
                raise Conflict(
                    f'The inline file {path} of "{name}" would replace another. Use --force.'
                )
        files |= side.files
    return files
