"""Reads a step's stdout and stderr in the order in which they were printed.

It serves the store and a local history. A step can write its timeline, so a wrong one may
misorder the output, but never hides or repeats any.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from kubedag.store.readable import ReadableFile
from kubedag_runner.records.timeline import MARK_BYTES, Mark, parse_marks

STREAMS = ("stdout", "stderr")
_MAX_CHUNK_BYTES = 128 * 1024
_EPOCH = datetime.fromtimestamp(0, UTC)
_MAX_MICROSECONDS = 10**17


class StepLog(NamedTuple):
    """A step's three files. A log from store format 1 has no timeline."""

    stdout: ReadableFile
    stderr: ReadableFile
    timeline: ReadableFile


class Chunk(NamedTuple):
    """Output of one stream, with its offset in that stream's file."""

    stream: str
    offset: int
    data: bytes
    unix_microseconds: int | None

    @property
    def time(self) -> str:
        """When it was printed, in RFC 3339 with milliseconds, or "" if that is not known."""
        if self.unix_microseconds is None:
            return ""
        moment = _EPOCH + timedelta(microseconds=min(self.unix_microseconds, _MAX_MICROSECONDS))
        return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class LogCursor:
    """How far a reader has got in a step's log, which may still grow."""

    def __init__(self, streams: Sequence[str] = STREAMS, *, keeps_times: bool = False) -> None:
        """Without `keeps_times`, output of different times is joined into larger chunks."""
        self._offsets = dict.fromkeys(streams, 0)
        self._keeps_times = keeps_times
        self._next_mark = 0
        self._time: int | None = None

    async def skip_to_tail(self, log: StepLog, line_count: int) -> None:
        """Skip all but the last lines of each stream."""
        for stream, offset in self._offsets.items():
            self._offsets[stream] = max(offset, await getattr(log, stream).tail_offset(line_count))

        def has_unread_output(mark: Mark) -> bool:
            return any(_size_at(mark, stream) > end for stream, end in self._offsets.items())

        first_unread = await _find_first_mark(log.timeline, has_unread_output)
        self._next_mark = max(self._next_mark, first_unread - 1)

    async def skip_to_time(self, log: StepLog, since: datetime, step_end: str) -> None:
        """Skip what was printed before a time. Without a timeline, the step's end decides."""
        if not await log.timeline.size():
            if step_end and datetime.fromisoformat(step_end) < since:
                await self.skip_to_tail(log, 0)
            return
        microseconds = since.timestamp() * 1e6
        number = await _find_first_mark(
            log.timeline, lambda mark: mark.unix_microseconds >= microseconds
        )
        mark = await _read_mark(log.timeline, number)
        for stream, offset in self._offsets.items():
            end = _size_at(mark, stream) if mark else await getattr(log, stream).size()
            self._offsets[stream] = max(offset, end)
        self._next_mark = max(self._next_mark, number)

    async def read(self, log: StepLog, *, is_complete: bool) -> AsyncIterator[Chunk]:
        """Yield what is new. Unless the log is complete, stop where a part has yet to arrive."""
        pending: Chunk | None = None
        async for chunk in self._read_in_order(log, is_complete):
            if pending and self._can_join(pending, chunk):
                pending = pending._replace(data=pending.data + chunk.data)
                continue
            if pending:
                yield pending
            pending = chunk
        if pending:
            yield pending

    def _can_join(self, first: Chunk, second: Chunk) -> bool:
        fits = len(first.data) + len(second.data) <= _MAX_CHUNK_BYTES
        return first.stream == second.stream and fits and not self._keeps_times

    async def _read_in_order(self, log: StepLog, is_complete: bool) -> AsyncIterator[Chunk]:
        # The sizes come first, because the mark for some output is there before that output is.
        sizes = {stream: await getattr(log, stream).size() for stream in self._offsets}
        readers = {
            stream: _SequentialReader(getattr(log, stream).read(offset))
            for stream, offset in self._offsets.items()
        }

        async def read_up_to(stream: str, end: int) -> AsyncIterator[Chunk]:
            while self._offsets[stream] < min(end, sizes[stream]):
                offset = self._offsets[stream]
                data = await readers[stream].take(min(end, sizes[stream]) - offset)
                if not data:
                    return
                self._offsets[stream] += len(data)
                yield Chunk(stream, offset, data, self._time)

        async for mark in _read_marks(log.timeline, self._next_mark):
            for stream in readers:
                async for chunk in read_up_to(stream, _size_at(mark, stream)):
                    yield chunk
            if not is_complete and any(_size_at(mark, name) > sizes[name] for name in sizes):
                return
            self._time = mark.unix_microseconds
            self._next_mark += 1
        for stream in readers:
            async for chunk in read_up_to(stream, sizes[stream]):
                yield chunk


class _SequentialReader:
    """Hands out a file's bytes in pieces of any length."""

    def __init__(self, pieces: AsyncGenerator[bytes]) -> None:
        self._pieces = pieces
        self._unread = memoryview(b"")

    async def take(self, max_bytes: int) -> bytes:
        if not self._unread:
            self._unread = memoryview(await anext(self._pieces, b""))
        length = min(max_bytes, _MAX_CHUNK_BYTES)
        data = bytes(self._unread[:length])
        self._unread = self._unread[length:]
        return data


def _size_at(mark: Mark, stream: str) -> int:
    return mark.stdout_bytes if stream == "stdout" else mark.stderr_bytes


async def _read_marks(timeline: ReadableFile, first: int) -> AsyncIterator[Mark]:
    partial_mark = b""
    async for piece in timeline.read(first * MARK_BYTES):
        data = partial_mark + piece
        for mark in parse_marks(data):
            yield mark
        partial_mark = data[len(data) - len(data) % MARK_BYTES :]


async def _read_mark(timeline: ReadableFile, number: int) -> Mark | None:
    data = await timeline.read_range(number * MARK_BYTES, (number + 1) * MARK_BYTES)
    return next(parse_marks(data), None)


async def _find_first_mark(timeline: ReadableFile, is_reached: Callable[[Mark], bool]) -> int:
    """Return the number of the first mark that passes a test, by a binary search."""
    low = 0
    high = await timeline.size() // MARK_BYTES
    while low < high:
        middle = (low + high) // 2
        mark = await _read_mark(timeline, middle)
        if mark and not is_reached(mark):
            low = middle + 1
        else:
            high = middle
    return low
