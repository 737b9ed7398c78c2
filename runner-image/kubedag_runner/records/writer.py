"""Writes the records of running runs to disk, a short time after they change."""

import asyncio
import time
from contextlib import suppress

from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import RunRecord

_MIN_DELAY_SECONDS = 0.25
_DELAY_PER_SECOND_OF_WRITING = 100
"""This keeps writing to about 1% of a run's time, however large its record is."""


class RecordWriter:
    """Batches the writes of records, so that a run does not pay for one at every step."""

    def __init__(self) -> None:
        self._pending: dict[RunFolder, RunRecord] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._delay_seconds = _MIN_DELAY_SECONDS

    def schedule_write(self, folder: RunFolder, record: RunRecord) -> None:
        """Schedule a write of a record that has changed."""
        self._pending[folder] = record
        if not self._timer:
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(self._delay_seconds, self._write_pending)

    def write_now(self, folder: RunFolder, record: RunRecord) -> None:
        """Write a record at once, and raise OSError if that fails."""
        self._pending.pop(folder, None)
        folder.write(record)

    def _write_pending(self) -> None:
        started = time.monotonic()
        pending = self._pending
        self._pending = {}
        self._timer = None
        for folder, record in pending.items():
            # A full disk is reported by the step that runs into it, and by the final write.
            with suppress(OSError):
                folder.write(record)
        writing_seconds = time.monotonic() - started
        self._delay_seconds = max(
            _MIN_DELAY_SECONDS, writing_seconds * _DELAY_PER_SECOND_OF_WRITING
        )
