"""A file that is read piece by piece, and the ways to find lines in it without reading it all."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator
from contextlib import aclosing

_TAIL_WINDOW_BYTES = 1024 * 1024


class ReadableFile(ABC):
    """A log, an artifact or an archive. One that does not exist reads as empty."""

    __slots__ = ()

    @abstractmethod
    async def size(self) -> int:
        """Return the number of bytes that `read` would yield."""

    @abstractmethod
    def read(self, start: int = 0) -> AsyncGenerator[bytes]:
        """Yield the bytes from an offset to the present end, about a MiB at a time."""

    async def read_all(self) -> bytes:
        return b"".join([data async for data in self.read()])

    async def read_range(self, start: int, end: int) -> bytes:
        content = b""
        async with aclosing(self.read(start)) as pieces:
            async for data in pieces:
                content += data
                if len(content) >= end - start:
                    break
        return content[: end - start]

    async def tail_offset(self, line_count: int, max_bytes: int | None = None) -> int:
        """Return the offset at which the last lines begin, but at most `max_bytes` from the end."""
        size = await self.size()
        if not line_count:
            return size
        min_offset = 0 if max_bytes is None else max(0, size - max_bytes)
        missing_lines = line_count
        # A final line break begins no line, so the search leaves out the last byte.
        end = size - 1
        while end > min_offset:
            start = (end - 1) // _TAIL_WINDOW_BYTES * _TAIL_WINDOW_BYTES
            data = await self.read_range(start, end)
            line_break = data.rfind(b"\n")
            while line_break >= 0:
                missing_lines -= 1
                if not missing_lines:
                    return max(min_offset, start + line_break + 1)
                line_break = data.rfind(b"\n", 0, line_break)
            end = start
        return min_offset

    async def line_offset(self, line_index: int) -> int:
        """Return the offset at which a line begins, counting from 0, or else the file's size."""
        offset, lines_to_skip = await self._skip_towards_line(line_index)
        async for data in self.read(offset):
            line_breaks = data.count(b"\n")
            if line_breaks >= lines_to_skip:
                rest = data.split(b"\n", lines_to_skip)[-1]
                return offset + len(data) - len(rest)
            offset += len(data)
            lines_to_skip -= line_breaks
        return offset

    async def read_lines(self, start: int, max_lines: int, max_bytes: int) -> bytes:
        """Return whole lines from an offset, within both limits.

        A line is cut only if it is longer than `max_bytes`, or is the last and has no end yet.
        """
        content = b""
        async for data in self.read(start):
            content += data
            if len(content) > max_bytes or content.count(b"\n") >= max_lines:
                break
        if len(content) > max_bytes:
            end_of_last_line = content.rfind(b"\n", 0, max_bytes) + 1
            content = content[: end_of_last_line or max_bytes]
        lines = content.split(b"\n", max_lines)
        if len(lines) > max_lines:
            surplus = lines[-1]
            return content[: len(content) - len(surplus)]
        return content

    async def _skip_towards_line(self, line_index: int) -> tuple[int, int]:
        """Return an offset at or before a line, and the number of line breaks that lie between."""
        return 0, line_index
