"""Uploads a run's logs, records and artifacts while it runs, and never makes a step wait.

How a log line reaches the store:

1. The engine masks a step's output and appends it to a file on the pod's disk (`engine.streams`).
2. `LogUploader.upload_periodically` calls `upload` twice a second. `PodRunner` calls `upload` once
   more after the run, before it reports the result.
3. `_take_snapshot` lists the logs that may have grown, and `_send` passes each to
   `UploadBatch.add_step_logs`, which reads what the store lacks.
4. `UploadBatch.flush` posts that to the endpoint `UPLOAD_PIECES`, through `ServerClient.upload`.
   Most uploads are previews. See `kubedag_runner.protocol.uploads`.
5. In the server, `PodAuthenticator.authenticate` checks the pod's token, and
   `kubedag.server.runner_api.uploads.receive_pieces` stores the upload with `write_segment`.

The pod's disk is the buffer, so an outage of the server loses nothing while the pod lives. A record
is sent after the logs that it refers to: a step that it shows as finished has its whole log stored.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from kubedag_runner.clock import Clock
from kubedag_runner.names import to_path_segment
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.pod.upload_batch import UploadBatch, UploadError, encode_document
from kubedag_runner.protocol import uploads
from kubedag_runner.records.folder import RECORD_FILE, RUN_LOG_FILE, AttemptPaths
from kubedag_runner.records.record import RunRecord
from kubedag_runner.system.files import walk
from kubedag_runner.values.masking import MaskedStream, Masker
from kubedag_runner.values.text import format_size

MAX_ARTIFACTS = 10_000
_MIN_INTERVAL_SECONDS = 0.5
_MAX_INTERVAL_SECONDS = 10.0
_INTERVAL_PER_CPU_SECOND = 20

ExtraUpload = Callable[[UploadBatch], None]
"""Adds files other than logs to a batch. It is called again until an upload has succeeded."""


@dataclass(slots=True, eq=False)
class _TrackedRun:
    """The pod's own run, or a sub-DAG's run inside the pod."""

    paths: AttemptPaths
    key_prefix: str
    complete_logs: set[str] = field(default_factory=set)
    """The logs of finished steps that the store has in full."""


class _StepLog(NamedTuple):
    key: str
    path: str
    """From the attempt's folder, and like the key without `.out` or `.err`."""
    is_step_finished: bool


class _Snapshot(NamedTuple):
    """A run at one moment. It is taken on the event loop, so that a thread can upload it."""

    run: _TrackedRun
    attempt_key: str
    record: bytes
    is_final: bool
    logs: list[_StepLog]


class LogUploader:
    """Keeps the run store close behind the runs in this pod."""

    def __init__(self, server: ServerClient, masker: Masker, root: RunRecord, clock: Clock) -> None:
        self._batch = UploadBatch(server)
        self._max_run_bytes = server.settings.max_run_bytes
        self._masker = masker
        self._root = root
        self._clock = clock
        self._runs: list[_TrackedRun] = []
        self._extra_uploads: list[ExtraUpload] = []
        self._upload_lock = asyncio.Lock()
        self._is_stopped = False
        self._store_due_at = 0.0
        """Until then, previews are enough."""
        self.losses: list[str] = []
        """Notes for the user about what will never be stored."""
        self.keeps_stored_run_log = False
        """Whether another pod of this attempt has stored a run log, which must stay."""

    def track(self, paths: AttemptPaths) -> None:
        """Upload this run from now on. Sub-DAG runs are stored side by side, however they nest."""
        is_root = paths.record is self._root
        key_prefix = "" if is_root else f"children/{paths.record.run_id}/"
        self._runs.append(_TrackedRun(paths, key_prefix))

    def include(self, extra_upload: ExtraUpload) -> None:
        """Send further files with the next upload, ahead of the records."""
        self._extra_uploads.append(extra_upload)

    async def upload_periodically(self) -> None:
        """Upload until `stop`. A run with a large record is uploaded less often, to spare CPU."""
        interval = _MIN_INTERVAL_SECONDS
        while True:
            await self._clock.sleep(interval)
            if self._is_stopped:
                return
            cpu_before = time.process_time()
            # The next round sends again whatever this one has failed to store.
            error = await self.upload(may_preview=self._clock.monotonic() < self._store_due_at)
            cpu_seconds = time.process_time() - cpu_before
            interval = max(_MIN_INTERVAL_SECONDS, cpu_seconds * _INTERVAL_PER_CPU_SECOND)
            interval = min(interval, _MAX_INTERVAL_SECONDS)
            if error and error.is_store_full:
                interval = _MAX_INTERVAL_SECONDS

    async def stop(self) -> None:
        """End the periodic uploads, and wait for one that is under way."""
        self._is_stopped = True
        async with self._upload_lock:
            pass

    async def upload(self, *, may_preview: bool = False) -> UploadError | None:
        """Make one try to store all that is new, and return the error if it fails."""
        async with self._upload_lock:
            # The root comes last, so that its final record implies that its sub-DAGs are stored.
            snapshots = [_take_snapshot(run) for run in reversed(self._runs)]
            extra_uploads = list(self._extra_uploads)
            sequence_before = self._batch.last_stored_sequence
            try:
                is_stored = await asyncio.to_thread(
                    self._send, snapshots, extra_uploads, may_preview
                )
            except UploadError as error:
                if error.is_store_full:
                    await asyncio.to_thread(self._send_only_records, snapshots)
                return error
            if self._batch.last_stored_sequence != sequence_before:
                self._store_due_at = self._clock.monotonic() + uploads.STORE_INTERVAL_SECONDS
            if is_stored:
                del self._extra_uploads[: len(extra_uploads)]
                self._forget_complete(snapshots)
            return None

    def _send(
        self, snapshots: list[_Snapshot], extra_uploads: list[ExtraUpload], may_preview: bool
    ) -> bool:
        """Upload the runs, and return whether all of that is stored."""
        for add_to_batch in extra_uploads:
            add_to_batch(self._batch)
        for snapshot in snapshots:
            self._add_run(snapshot)
        is_stored = self._batch.flush(may_preview=may_preview)
        if self._batch.has_hit_size_limit:
            limit = format_size(self._max_run_bytes)
            self.note_loss(f"Not all was stored: a run may store {limit}, and a record 24 MiB.")
        return is_stored

    def _send_only_records(self, snapshots: list[_Snapshot]) -> None:
        """A full store keeps some room for records. The logs follow if it gets more."""
        with suppress(UploadError):
            for snapshot in snapshots:
                self._batch.add_document(f"{snapshot.attempt_key}/{RECORD_FILE}", snapshot.record)
            self._batch.flush()

    def _forget_complete(self, snapshots: list[_Snapshot]) -> None:
        for snapshot in snapshots:
            complete = [log.path for log in snapshot.logs if log.is_step_finished]
            snapshot.run.complete_logs.update(complete)
        finished = {snapshot.run for snapshot in snapshots if snapshot.is_final}
        self._runs = [run for run in self._runs if run not in finished]

    def _add_run(self, snapshot: _Snapshot) -> None:
        paths = snapshot.run.paths
        key_prefix = snapshot.run.key_prefix
        attempt_folder = paths.folder.attempt(paths.record.attempt)
        attempt_key = snapshot.attempt_key
        for log in snapshot.logs:
            self._batch.add_step_logs(f"{key_prefix}{log.key}", str(attempt_folder / log.path))
        if key_prefix or not self.keeps_stored_run_log:
            self._batch.add_log(f"{attempt_key}/{RUN_LOG_FILE}", f"{paths.logs}/{RUN_LOG_FILE}")
        if snapshot.is_final:
            self._add_artifacts(paths.artifacts, attempt_key)
        self._batch.add_document(f"{attempt_key}/{RECORD_FILE}", snapshot.record)

    def _add_artifacts(self, folder: Path, attempt_key: str) -> None:
        has_artifacts = folder.is_dir() and any(folder.iterdir())
        if not has_artifacts:
            return
        entries: list[uploads.ArtifactEntry] = []
        try:
            files = (path for path in walk(folder) if path.is_file() and not path.is_symlink())
            for number, path in enumerate(files):
                if number == MAX_ARTIFACTS:
                    self.note_loss(f"Artifacts beyond the first {MAX_ARTIFACTS:,} were not stored.")
                    break
                name = self._masker.mask_text(str(path.relative_to(folder)))
                key = f"artifacts/{number}-{to_path_segment(name)}"
                size = path.stat().st_size
                # A part of an artifact could be mistaken for the whole.
                if self._batch.reserve(f"{attempt_key}/{key}", size) == size:
                    size = self._batch.add_stream(f"{attempt_key}/{key}", self._read_masked(path))
                    entries.append(uploads.ArtifactEntry(path=name, key=key, size=size))
        except OSError as error:
            self.note_loss(f"Not all artifacts could be read: {error.strerror}.")
        self._batch.add_document(
            f"{attempt_key}/{uploads.ARTIFACTS_FILE}", encode_document(entries)
        )

    def _read_masked(self, path: Path) -> Iterator[bytes]:
        stream = MaskedStream(self._masker)
        with path.open("rb") as file:
            while chunk := file.read(uploads.PART_BYTES):
                yield stream.feed(chunk)
        yield stream.feed(b"", last=True)

    def note_loss(self, note: str) -> None:
        if note not in self.losses:
            self.losses.append(note)


def _take_snapshot(run: _TrackedRun) -> _Snapshot:
    record = run.paths.record
    is_final = record.phase.is_final
    attempt_name = run.paths.folder.attempt(record.attempt).name
    logs = []
    for step in record.steps:
        # At the end every log is read again, for what a process in the background has added.
        may_have_grown = is_final or step.log not in run.complete_logs
        if not (step.log and may_have_grown):
            continue
        key = uploads.log_key(record, step)
        # A step that a retry did not run again has its log under the earlier attempt.
        if key.startswith(f"{attempt_name}/"):
            logs.append(_StepLog(key, step.log, step.phase.is_final))
    record_data = record.to_data()
    for step_data in record_data["steps"]:
        step_data.pop("values", None)
    return _Snapshot(
        run, run.key_prefix + attempt_name, encode_document(record_data), is_final, logs
    )
