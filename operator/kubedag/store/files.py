"""Stores a file of any length as parts of a fixed size, because an object cannot be appended to.

The first part has the file's own key, so a small file is one plain object.
"""

from collections.abc import AsyncGenerator
from dataclasses import dataclass

from kubedag.store.objects import ObjectStore
from kubedag.store.readable import ReadableFile
from kubedag_runner.protocol.uploads import PART_BYTES


@dataclass(frozen=True, slots=True)
class StoredFile(ReadableFile):
    """A bundle of git sync, or a file of a run in store format 1."""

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

    async def read(self, start: int = 0) -> AsyncGenerator[bytes]:
        """Yield the bytes from an offset to the present end, holding one part at a time."""
        number, offset_in_part = divmod(start, PART_BYTES)
        while data := await self.objects.get(self.part_key(number)):
            if len(data) > offset_in_part:
                yield data[offset_in_part:]
            if len(data) < PART_BYTES:
                return
            number += 1
            offset_in_part = 0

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
