"""Keeps the records on disk close behind the runs, at a cost that does not grow with each step."""

import asyncio
import time
from contextlib import suppress

from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import RunRecord

_SHORTEST_PAUSE = 0.25
_PAUSE_PER_SECOND_OF_WRITING = 100


class RecordWriter:
    def __init__(self) -> None:
        self._changed: dict[RunFolder, RunRecord] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._pause = _SHORTEST_PAUSE

    def note(self, folder: RunFolder, record: RunRecord) -> None:
        self._changed[folder] = record
        if not self._timer:
            self._timer = asyncio.get_running_loop().call_later(self._pause, self._flush)

    def write_now(self, folder: RunFolder, record: RunRecord) -> None:
        self._changed.pop(folder, None)
        folder.write(record)

    def _flush(self) -> None:
        started = time.monotonic()
        changed, self._changed, self._timer = self._changed, {}, None
        for folder, record in changed.items():
            # A full disk is reported by the step that meets it, and by the final write.
            with suppress(OSError):
                folder.write(record)
        spent = time.monotonic() - started
        self._pause = max(_SHORTEST_PAUSE, spent * _PAUSE_PER_SECOND_OF_WRITING)
