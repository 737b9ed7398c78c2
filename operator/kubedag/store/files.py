"""Stores a file of any length as parts of a fixed size, because an object cannot be appended to.

The first part has the file's own key, so a small file is one plain object.
"""

from collections.abc import AsyncIterator
from dataclasses import dataclass

from kubedag.store.objects import ObjectStore
from kubedag_runner.protocol.uploads import PART_BYTES


@dataclass(frozen=True, slots=True)
class StoredFile:
    """A log, an artifact or an archive in the store. One that does not exist reads as empty."""

    objects: ObjectStore
    key: str

    def part_key(self, number: int) -> str:
        return f"{self._parts_folder}/{number}" if number else self.key

    async def size(self) -> int:
        """Return the size up to the first gap, because parts can arrive out of order."""
        size = await self.objects.size(self.key) or 0
        if size != PART_BYTES:
            return size
        part_sizes = await self.objects.list_sizes(self._parts_folder)
        while size % PART_BYTES == 0:
            part_size = part_sizes.get(self.part_key(size // PART_BYTES))
            if not part_size:
                break
            size += part_size
        return size

    async def read(self, start: int = 0) -> AsyncIterator[bytes]:
        """Yield the bytes from an offset to the present end, holding one part at a time."""
        number, offset_in_part = divmod(start, PART_BYTES)
        while data := await self.objects.get(self.part_key(number)):
            if len(data) > offset_in_part:
                yield data[offset_in_part:]
            if len(data) < PART_BYTES:
                return
            number += 1
            offset_in_part = 0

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
            number = (end - 1) // PART_BYTES
            part_offset = number * PART_BYTES
            data = await self.objects.get(self.part_key(number)) or b""
            line_break = data.rfind(b"\n", 0, end - part_offset)
            while line_break >= 0:
                missing_lines -= 1
                if not missing_lines:
                    return max(min_offset, part_offset + line_break + 1)
                line_break = data.rfind(b"\n", 0, line_break)
            end = part_offset
        return min_offset

    async def line_offset(self, line_index: int) -> int:
        """Return the offset at which a line begins, counting from 0, or else the file's size."""
        offset = 0
        lines_to_skip = line_index
        async for data in self.read():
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

    async def write(self, data: bytes) -> None:
        """Write the whole file. The first part goes last, so a file that can be seen is whole."""
        for start in reversed(range(0, len(data), PART_BYTES)):
            await self.objects.put(
                self.part_key(start // PART_BYTES), data[start : start + PART_BYTES]
            )

    async def delete(self) -> None:
        await self.objects.delete_folder(self._parts_folder)
        await self.objects.delete(self.key)

    @property
    def _parts_folder(self) -> str:
        return f"{self.key}.parts"
