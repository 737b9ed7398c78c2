"""A step's two streams are read in the order of its timeline."""

import struct
from datetime import UTC, datetime

from hypothesis import given
from hypothesis import strategies as st

from kubedag.store.readable import ReadableFile
from kubedag.store.step_logs import LogCursor, StepLog

WRITES = st.lists(
    st.tuples(st.sampled_from(["stdout", "stderr"]), st.text("ab\n", min_size=1, max_size=5)),
    max_size=12,
)


class Bytes(ReadableFile):
    def __init__(self, content):
        self.content = content

    async def size(self):
        return len(self.content)

    async def read(self, start=0):
        for offset in range(start, len(self.content), 7):
            yield self.content[offset : offset + 7]


def log_of(writes):
    """Lay the files out as docs/storage.md has them. Write number N is at second N."""
    files = {"stdout": b"", "stderr": b"", "timeline": b""}
    for second, (stream, text) in enumerate(writes):
        sizes = len(files["stdout"]), len(files["stderr"])
        files["timeline"] += struct.pack(">QQQ", second * 10**6, *sizes)
        files[stream] += text.encode()
    return StepLog(**{name: Bytes(content) for name, content in files.items()})


def by_character(writes, first_second=0):
    return [
        (stream, character, f"1970-01-01T00:00:{second:02}.000Z")
        for second, (stream, text) in enumerate(writes)
        for character in text
        if second >= first_second
    ]


async def read(cursor, log, is_complete=True):
    return [
        (chunk.stream, character, chunk.time)
        async for chunk in cursor.read(log, is_complete=is_complete)
        for character in chunk.data.decode()
    ]


@given(WRITES, st.lists(st.tuples(st.integers(0, 12), st.integers(0, 9), st.integers(0, 9))))
async def test_a_follower_gets_the_order_and_the_times_however_the_logs_lag(writes, moments):
    cursor = LogCursor(keeps_times=True)
    seen = []
    for write_count, missing_stdout, missing_stderr in sorted(moments):
        log = log_of(writes[:write_count])
        for file, missing in ((log.stdout, missing_stdout), (log.stderr, missing_stderr)):
            file.content = file.content[: max(0, len(file.content) - missing)]
        seen += await read(cursor, log, is_complete=False)
    seen += await read(cursor, log_of(writes))
    assert seen == by_character(writes)


@given(WRITES, st.integers(0, 13))
async def test_since_starts_at_the_first_write_from_that_time_on(writes, second):
    cursor = LogCursor(keeps_times=True)
    await cursor.skip_to_time(log_of(writes), datetime.fromtimestamp(second, UTC), "")
    assert await read(cursor, log_of(writes)) == by_character(writes, second)


@given(WRITES, st.integers(0, 4))
async def test_the_tail_has_the_last_lines_of_each_stream_in_their_order(writes, line_count):
    log = log_of(writes)
    expected = by_character(writes)
    for stream in ("stdout", "stderr"):
        lines = getattr(log, stream).content.splitlines(keepends=True)
        for _ in b"".join(lines[: max(0, len(lines) - line_count)]):
            expected.remove(next(item for item in expected if item[0] == stream))
    cursor = LogCursor(keeps_times=True)
    await cursor.skip_to_tail(log, line_count)
    assert await read(cursor, log) == expected


@given(WRITES, st.binary(max_size=100))
async def test_a_forged_timeline_hides_and_repeats_nothing(writes, timeline):
    log = log_of(writes)._replace(timeline=Bytes(timeline))
    seen = await read(LogCursor(), log)
    for stream in ("stdout", "stderr"):
        text = "".join(character for name, character, _ in seen if name == stream)
        assert text.encode() == getattr(log, stream).content
