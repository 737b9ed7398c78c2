"""Prints the logs of a run on this machine."""

import argparse
import asyncio
import os
from collections.abc import AsyncGenerator, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from kubedag.cli.inputs import parse_since, parse_tail
from kubedag.cli.log_printer import LogPrinter
from kubedag.store.readable import ReadableFile
from kubedag.store.step_logs import STREAMS, LogCursor, StepLog
from kubedag_runner.errors import KubedagError
from kubedag_runner.records.console import Console, is_within_step
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import RunRecord, has_started_by
from kubedag_runner.records.timeline import LOG_SUFFIXES
from kubedag_runner.workflow.problems import did_you_mean

_CHUNK_BYTES = 256 * 1024


@dataclass(frozen=True, slots=True)
class LocalFile(ReadableFile):
    """A file on this machine."""

    path: str

    async def size(self) -> int:
        with suppress(FileNotFoundError):
            return os.stat(self.path).st_size
        return 0

    async def read(self, start: int = 0) -> AsyncGenerator[bytes]:
        with suppress(FileNotFoundError), open(self.path, "rb") as file:
            file.seek(start)
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk


class _LoggedStep(NamedTuple):
    label: str
    log: StepLog
    finished_at: str


def print_logs(folder: RunFolder, record: RunRecord, arguments: argparse.Namespace) -> None:
    """Print what the options of `logs` select."""
    since = parse_since(arguments)
    steps = list(_logged_steps(folder, record, label_prefix=""))
    selected = arguments.step
    if selected:
        labels = [step.label for step in steps] + [step.name for step in record.steps]
        if selected not in labels:
            raise KubedagError(f'The run has no step "{selected}".{did_you_mean(selected, labels)}')
        steps = [step for step in steps if is_within_step(step.label, selected)]

    async def print_all() -> None:
        for step in steps:
            await _print_step(step, arguments, since)

    asyncio.run(print_all())


def _logged_steps(folder: RunFolder, record: RunRecord, label_prefix: str) -> Iterator[_LoggedStep]:
    """Yield each step that ran, in order of their start. A sub-DAG's steps follow their caller."""
    steps = [step for step in record.steps if step.log]
    for step in sorted(steps, key=lambda step: step.started_at):
        label = label_prefix + step.name
        prefix = folder.attempt(record.attempt) / step.log
        log = StepLog(*(LocalFile(f"{prefix}{suffix}") for suffix in LOG_SUFFIXES))
        yield _LoggedStep(label, log, step.finished_at)
        for index, run_id in enumerate(step.sub_runs):
            child_folder = folder.child(run_id)
            child_record = _read_record_as_of(child_folder, step.finished_at)
            if child_record:
                child_label = f"{label}[{index}]" if len(step.sub_runs) > 1 else label
                yield from _logged_steps(child_folder, child_record, f"{child_label}/")


def _read_record_as_of(folder: RunFolder, time: str) -> RunRecord | None:
    """Return the attempt of a sub-DAG run that its caller saw. It may have been retried since."""
    record = folder.read()
    while record and record.attempt > 1 and not has_started_by(record, time):
        record = folder.read(record.attempt - 1)
    return record


async def _print_step(
    step: _LoggedStep, arguments: argparse.Namespace, since: datetime | None
) -> None:
    streams = (arguments.stream,) if arguments.stream else STREAMS
    cursor = LogCursor(streams, keeps_times=arguments.timestamps)
    if since:
        await cursor.skip_to_time(step.log, since, step.finished_at)
    tail = parse_tail(arguments)
    if tail is not None:
        await cursor.skip_to_tail(step.log, tail)
    label = "" if step.label == arguments.step else step.label
    printers = {
        stream: LogPrinter(Console(), label, is_error=False, shows_times=arguments.timestamps)
        for stream in streams
    }
    async for chunk in cursor.read(step.log, is_complete=True):
        printers[chunk.stream].print(chunk.data, chunk.time)
    for printer in printers.values():
        printer.close()
