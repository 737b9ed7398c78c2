"""A file of any length, kept in parts. The first part has the file's own key."""

from collections.abc import AsyncIterator
from dataclasses import dataclass

from kubedag.store.objects import ObjectStore
from kubedag_runner.records.shipment import PART


@dataclass(frozen=True, slots=True)
class StoredFile:
    objects: ObjectStore
    key: str

    def part_key(self, number: int) -> str:
        return f"{self.key}.parts/{number}" if number else self.key

    async def size(self) -> int:
        """Up to the first gap, because parts can arrive out of order."""
        size = await self.objects.size(self.key) or 0
        parts = await self.objects.sizes(f"{self.key}.parts") if size == PART else {}
        while size % PART == 0 and (more := parts.get(self.part_key(size // PART))):
            size += more
        return size

    async def read(self, start: int = 0) -> AsyncIterator[bytes]:
        """From a position to the end as it is now. It holds one part at a time."""
        number, skipped = divmod(start, PART)
        while data := await self.objects.get(self.part_key(number)):
            if len(data) > skipped:
                yield data[skipped:]
            if len(data) < PART:
                return
            number, skipped = number + 1, 0

    async def start_of_last(self, lines: int, within: int | None = None) -> int:
        """Where its last lines begin, but at most `within` bytes from the end."""
        size = await self.size()
        floor = 0 if within is None else max(0, size - within)
        end = size - 1  # A final line break begins no line.
        while lines and end > floor:
            number = (end - 1) // PART
            data = await self.objects.get(self.part_key(number)) or b""
            index = end - number * PART
            while (index := data.rfind(b"\n", 0, index)) >= 0:
                if not (lines := lines - 1):
                    return max(floor, number * PART + index + 1)
            end = number * PART
        return floor if lines else size

    async def start_of_line(self, skipped: int) -> int:
        """Where the line begins that has this many before it, or else the end."""
        position = 0
        async for data in self.read():
            if (count := data.count(b"\n")) >= skipped:
                return position + len(data) - len(data.split(b"\n", skipped)[-1])
            position, skipped = position + len(data), skipped - count
        return position

    async def lines(self, start: int, most: int, within: int) -> bytes:
        """Whole lines, unless one is longer than `within` or the last has no end yet."""
        taken = b""
        async for data in self.read(start):
            taken += data
            if len(taken) > within or taken.count(b"\n") >= most:
                break
        if len(taken) > within:
            taken = taken[: taken.rfind(b"\n", 0, within) + 1 or within]
        parts = taken.split(b"\n", most)
        return taken[: len(taken) - len(parts[-1])] if len(parts) > most else taken

    async def write(self, data: bytes) -> None:
        """The first part comes last, so a file that can be seen is whole."""
        for start in reversed(range(0, len(data), PART)):
            await self.objects.put(self.part_key(start // PART), data[start : start + PART])

    async def delete(self) -> None:
        await self.objects.delete_folder(f"{self.key}.parts")
        await self.objects.delete(self.key)
