"""Keeps the run store close behind the run, and never makes a step wait.

The pod's disk is the buffer, so an outage of the server loses nothing while the pod lives. A record
travels after the logs that it speaks of: a step that it shows as finished has its whole log there.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from kubedag_runner.names import file_name
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.pod.upload_batch import UploadBatch, UploadError, as_document
from kubedag_runner.records import shipment
from kubedag_runner.records.folder import RECORD, RUN_LOG, AttemptPaths
from kubedag_runner.records.record import RunRecord
from kubedag_runner.system.files import walk
from kubedag_runner.values.masking import MaskedStream, Masker
from kubedag_runner.values.text import as_size

MAX_ARTIFACTS = 10_000
_SHORTEST_PAUSE = 0.5
_LONGEST_PAUSE = 10.0
_PAUSE_PER_SECOND_OF_WORK = 20

Parcel = Callable[[UploadBatch], None]


@dataclass(slots=True, eq=False)
class _Followed:
    trail: AttemptPaths
    prefix: str
    sealed: set[str] = field(default_factory=set)
    """The logs of finished steps, once they have arrived."""


@dataclass(frozen=True, slots=True)
class _Snapshot:
    run: _Followed
    record: bytes
    is_final: bool
    logs: list[tuple[str, str, bool]]
    """Each log's key and path, and whether its step is over."""


class LogUploader:
    def __init__(self, store: ServerClient, masker: Masker, root: RunRecord) -> None:
        self._outbox, self._masker, self._root = UploadBatch(store), masker, root
        self._limit = as_size(store.settings.max_run_bytes)
        self._runs: list[_Followed] = []
        self._parcels: list[Parcel] = []
        self._turn, self._over = asyncio.Lock(), asyncio.Event()
        self.losses: list[str] = []
        """What will never arrive."""

    def follow(self, trail: AttemptPaths) -> None:
        """Sub-DAG runs lie side by side in the store, however deeply they nest."""
        is_root = trail.record is self._root
        self._runs.append(_Followed(trail, "" if is_root else f"children/{trail.record.run_id}/"))

    def enclose(self, parcel: Parcel) -> None:
        """Something further to send with the next round."""
        self._parcels.append(parcel)

    async def keep_up(self) -> None:
        """Until `slow_down`. A run with a large record is sent less often."""
        pause = _SHORTEST_PAUSE
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._over.wait(), pause)
                return
            started = time.process_time()
            await self.deliver()
            spent = time.process_time() - started
            pause = min(max(_SHORTEST_PAUSE, spent * _PAUSE_PER_SECOND_OF_WORK), _LONGEST_PAUSE)

    def slow_down(self) -> None:
        self._over.set()

    async def deliver(self) -> UploadError | None:
        """One round: all that is new, or else why not."""
        async with self._turn:
            # The root comes last, so that its final record vouches for its sub-DAGs too.
            snapshots, parcels = [self._snapshot(r) for r in self._runs[::-1]], self._parcels[:]
            try:
                await asyncio.to_thread(self._send, snapshots, parcels)
            except UploadError as failure:
                return failure
            del self._parcels[: len(parcels)]
            done = {each.run for each in snapshots if each.is_final}
            self._runs = [run for run in self._runs if run not in done]
            return None

    @staticmethod
    def _snapshot(run: _Followed) -> _Snapshot:
        record = run.trail.record
        data, is_final = record.to_data(), record.phase.is_final
        for step in data["steps"]:
            step.pop("values", None)
        attempt, logs = run.trail.folder.attempt(record.attempt), []
        # At the end each log is looked at again, for what a process in the background has added.
        for step in (s for s in record.steps if s.log and (is_final or s.log not in run.sealed)):
            if (key := shipment.log_key(record, step)).startswith(f"{attempt.name}/"):
                logs.append((key, step.log, step.phase.is_final))
        return _Snapshot(run, as_document(data), is_final, logs)

    def _send(self, snapshots: list[_Snapshot], parcels: list[Parcel]) -> None:
        outbox = self._outbox
        for parcel in parcels:
            parcel(outbox)
        for each in snapshots:
            trail, prefix = each.run.trail, each.run.prefix
            attempt = trail.folder.attempt(trail.record.attempt)
            for key, log, _ in each.logs:
                for suffix in (".out", ".err"):
                    outbox.add_log(f"{prefix}{key}{suffix}", f"{attempt / log}{suffix}")
            outbox.add_log(f"{prefix}{attempt.name}/{RUN_LOG}", f"{trail.logs}/{RUN_LOG}")
            if each.is_final:
                self._send_artifacts(trail.artifacts, f"{prefix}{attempt.name}")
            outbox.add_document(f"{prefix}{attempt.name}/{RECORD}", each.record)
        outbox.flush()
        for each in snapshots:
            each.run.sealed.update(log for _, log, is_over in each.logs if is_over)
        if outbox.is_cut:
            self._lose(f"Not all was stored: a run may store {self._limit}, and a record 24 MiB.")

    def _send_artifacts(self, folder: Path, attempt: str) -> None:
        if not (folder.is_dir() and any(folder.iterdir())):
            return
        listing: list[dict[str, object]] = []
        try:
            files = (path for path in walk(folder) if path.is_file() and not path.is_symlink())
            for number, path in enumerate(files):
                if number == MAX_ARTIFACTS:
                    self._lose(f"Artifacts beyond the first {MAX_ARTIFACTS:,} were not stored.")
                    break
                name = self._masker.text(str(path.relative_to(folder)))
                key, size = f"artifacts/{number}-{file_name(name)}", path.stat().st_size
                # A part of an artifact could be mistaken for the whole.
                if self._outbox.grant(f"{attempt}/{key}", size) == size:
                    size = self._outbox.add_stream(f"{attempt}/{key}", self._masked(path))
                    listing.append({"path": name, "key": key, "size": size})
        except OSError as error:
            self._lose(f"Not all artifacts could be read: {error.strerror}.")
        self._outbox.add_document(f"{attempt}/{shipment.ARTIFACTS}", listing)

    def _masked(self, path: Path) -> Iterator[bytes]:
        stream = MaskedStream(self._masker)
        with path.open("rb") as file:
            while data := file.read(shipment.PART):
                yield stream.feed(data)
        yield stream.feed(b"", last=True)

    def _lose(self, note: str) -> None:
        if note not in self.losses:
            self.losses.append(note)
