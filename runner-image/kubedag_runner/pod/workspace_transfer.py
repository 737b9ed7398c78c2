"""Carries a pod's files to another pod through the store: to a retry, or to a sub-DAG.

It takes what the run has written to space that goes with the pod. Volumes stay where they are, and
a file that holds a secret is never packed.
"""

import asyncio
import os
import re
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager
from pathlib import Path

from kubedag_runner.errors import KubedagError, explain_os_error
from kubedag_runner.pod import layout
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.pod.upload_batch import UploadBatch
from kubedag_runner.records import shipment
from kubedag_runner.records.record import Phase, RunRecord
from kubedag_runner.system.files import walk
from kubedag_runner.values.masking import Masker

MAX_FILES = 50_000
_ROOT = Path("/")
_CLOCK_TICK = 0.02
_LOG = re.compile(r"/attempt_\d+/(steps|run\.log)$")


class WorkspaceTransfer:
    def __init__(
        self, store: ServerClient, masker: Masker, roots: Iterable[str], has_volume: bool
    ) -> None:
        """With `has_volume`, the workspace is a volume that is this run's alone."""
        self._has_volume = has_volume
        self._store, self._masker, self._roots = store, masker, [Path(root) for root in roots]
        self._since = time.time() - _CLOCK_TICK
        self.was_resumed = False

    async def resume(self, commits: dict[str, str]) -> str:
        """Brings back what an earlier attempt kept. Says so where finished steps must run again."""
        reply = await self._store.call("GET", "workspace")
        if not reply.is_ok:
            raise KubedagError(f"The earlier attempt's files cannot be fetched: {reply.cause}")
        commits |= reply.body["commits"]
        if reply.body["digest"]:
            await self._fetch("workspace/content", reply.body["digest"], replaces=True)
            self.was_resumed = True
        return str(reply.body["note"])

    async def inherit(self) -> None:
        """Brings the files of the run that called this one."""
        await self._fetch("inheritance/content", await self._inheritance(), replaces=False)

    async def receive_package(self) -> None:
        """Makes the workspace of the action that this pod is for."""
        from kubedag_runner.actions.package import unpack

        async with self.downloaded("inheritance/content", await self._inheritance()) as archive:
            unpack(archive, Path(layout.WORKSPACE))

    async def _inheritance(self) -> str:
        reply = await self._store.call("GET", "inheritance")
        if not reply.is_ok:
            raise KubedagError(f"The calling run's files cannot be fetched: {reply.cause}")
        return str(reply.body["digest"])

    @asynccontextmanager
    async def downloaded(self, path: str, digest: str) -> AsyncIterator[Path]:
        from kubedag_runner.system.bundles import digest_of

        with tempfile.NamedTemporaryFile(dir=layout.STATE) as file:
            reply = await self._store.call("GET", path, into=Path(file.name))
            if not reply.is_ok or digest_of(Path(file.name)) != digest:
                cause = "they do not match their digest" if reply.is_ok else reply.cause
                raise KubedagError(f"The stored files cannot be used: {cause}.")
            yield Path(file.name)

    async def _fetch(self, path: str, digest: str, *, replaces: bool) -> None:
        from kubedag_runner.system import bundles

        mounts = _mount_points()

        def wants(target: Path) -> bool:
            mount = next(each for each in (target, *target.parents) if each in mounts)
            is_own = mount in self._roots or (
                self._has_volume and not replaces and str(mount) == layout.WORKSPACE
            )
            return is_own and (replaces or not os.path.lexists(target))

        async with self.downloaded(path, digest) as archive:
            try:
                limits = bundles.Limits(*self._limits())
                bundles.unpack(archive, _ROOT, limits, links_may_leave=True, wants=wants)
            except KubedagError as error:
                raise KubedagError(f"The stored workspace cannot be used: {error}.") from None

    def _limits(self) -> tuple[int, int, int]:
        size = self._store.settings.max_workspace_bytes
        return size + shipment.PART, size, MAX_FILES

    async def keep(
        self, record: RunRecord, with_logs: bool
    ) -> tuple[Callable[[UploadBatch], None], str]:
        """What to send so that a retry can go on from here, and a note if it cannot."""
        attempt, archive, digest, cause = f"attempt_{record.attempt}", Path(), "", ""

        def skips(path: Path) -> bool:
            return not with_logs and _is_log(path)

        if record.phase is not Phase.SUCCEEDED:
            try:
                archive, digest = await asyncio.to_thread(
                    self._pack, self._roots, self._refuse, skips
                )
            except KubedagError as error:
                cause = self._masker.text(str(error))

        def send(outbox: UploadBatch) -> None:
            if digest:
                outbox.add_file(f"{attempt}/{shipment.WORKSPACE}", archive, archive.stat().st_size)
            if digest or cause or record.attempt > 1:
                note = {"digest": digest, "cause": cause}
                outbox.add_document(f"{attempt}/{shipment.WORKSPACE_NOTE}", note)

        return send, cause and f"The workspace was not kept for a retry: {cause}."

    async def fits(self) -> bool:
        """Whether the files could be kept as they are now."""
        try:
            (await asyncio.to_thread(self._pack, self._roots, self._refuse, _is_log))[0].unlink()
        except KubedagError:
            return False
        return True

    def _refuse(self, path: Path) -> None:
        raise KubedagError(f"{self._masker.text(str(path))} holds a secret")

    async def for_sub_dag(self, directory: Path) -> tuple[Path, str, list[Path]]:
        """The workspace and the calling step's directory: an archive, its digest, what it lacks."""
        wanted = [Path(layout.WORKSPACE)]
        wanted += [] if directory.is_relative_to(wanted[0]) else [directory]
        mounts, left_out = _mount_points(), list[Path]()
        own = [*self._roots, *wanted[: self._has_volume]]
        roots = [
            path
            for path in wanted
            if next(each for each in (path, *path.parents) if each in mounts) in own
        ]
        try:
            packed = await asyncio.to_thread(self._pack, roots, left_out.append, lambda _: False)
        except KubedagError as error:
            raise KubedagError(
                f"The workspace cannot be brought to the sub-DAG's pod: {error}. "
                "Keep large files on one of runner.volumes."
            ) from None
        return *packed, left_out

    def _pack(
        self, roots: list[Path], on_secret: Callable[[Path], None], skips: Callable[[Path], bool]
    ) -> tuple[Path, str]:
        from kubedag_runner.system import bundles

        mounts, limits = _mount_points(), bundles.Limits(*self._limits())
        descriptor, name = tempfile.mkstemp(".bundle", dir=layout.STATE)
        os.close(descriptor)

        def is_passed(path: Path) -> bool:
            is_bundle = path.suffix == ".bundle" and str(path.parent) == layout.STATE
            return (
                path in mounts
                or is_bundle
                or str(path) in (layout.OWN_CACHE, layout.LASTING_STATE)
                or skips(path)
            )

        def paths() -> Iterator[Path]:
            for path in (each for root in roots for each in walk(root, is_passed)):
                # What is older came from the image, and the next pod has it too.
                if (facts := path.lstat()).st_ctime < self._since and not path.is_relative_to(
                    layout.WORKSPACE
                ):
                    continue
                if facts.st_size <= limits.unpacked and self._holds_secret(path):
                    on_secret(path)
                else:
                    yield path

        try:
            bundles.pack(_ROOT, paths(), Path(name), limits)
        except (KubedagError, OSError) as error:
            os.unlink(name)
            cause = explain_os_error(error) if isinstance(error, OSError) else str(error)
            raise KubedagError(cause.rstrip(".")) from None
        return Path(name), bundles.digest_of(Path(name))

    def _holds_secret(self, path: Path) -> bool:
        if not (pattern := self._masker.pattern) or path.is_symlink() or not path.is_file():
            return False
        held = b""
        with path.open("rb") as file:
            while data := file.read(shipment.PART):
                if pattern.search(held := held + data):
                    return True
                held = held[self._masker.undecided(held) :]
        return False


def _is_log(path: Path) -> bool:
    return path.is_relative_to(layout.STATE) and bool(_LOG.search(str(path)))


def _mount_points() -> set[Path]:
    lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    unescaped = (
        re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), line.split()[4])
        for line in lines
    )
    return {_ROOT, *(Path(os.fsdecode(each)) for each in unescaped)}
