"""A store in memory that counts its traffic, and can end its caller at any write."""

from bisect import bisect_left, bisect_right, insort
from collections import Counter

from kubedag.store.objects import ObjectStore, Space


class Killed(BaseException):
    """Stands for the death of the server. No `except Exception` sees it."""


class MemoryStore(ObjectStore):
    def __init__(self):
        self.content = {}
        self.traffic = Counter()
        self.changes_left = None
        """After this many more writes and deletions, every further one raises Killed."""
        self._keys = []

    def _count_change(self):
        if self.changes_left == 0:
            raise Killed
        if self.changes_left:
            self.changes_left -= 1

    async def get(self, key):
        self.traffic["bytes read"] += len(self.content.get(key, b""))
        return self.content.get(key)

    async def get_range(self, key, start, length):
        if key not in self.content:
            return None
        data = self.content[key][start : start + length]
        self.traffic["bytes read"] += len(data)
        return data

    async def size(self, key):
        return len(self.content[key]) if key in self.content else None

    async def put(self, key, data):
        self._count_change()
        self.traffic.update({"puts": 1, "bytes written": len(data)})
        if key not in self.content:
            insort(self._keys, key)
        self.content[key] = data

    async def put_empty(self, keys):
        for key in sorted(keys):
            await self.put(key, b"")

    async def delete(self, key):
        if key in self.content:
            self._count_change()
            del self.content[key]
            del self._keys[bisect_left(self._keys, key)]

    async def delete_all(self, keys):
        for key in sorted(keys):
            await self.delete(key)

    async def list_keys(self, folder, after=""):
        prefix = f"{folder}/" if folder else ""
        key = prefix + after
        while (position := bisect_right(self._keys, key)) < len(self._keys):
            key = self._keys[position]
            if not key.startswith(prefix):
                return
            yield key.removeprefix(prefix)

    async def list_sizes(self, folder):
        prefix = f"{folder}/" if folder else ""
        return {
            prefix + key: len(self.content[prefix + key]) async for key in self.list_keys(folder)
        }

    async def list_folders(self, folder):
        prefix = f"{folder}/" if folder else ""
        folders = []
        key = prefix
        while (position := bisect_right(self._keys, key)) < len(self._keys):
            key = self._keys[position]
            if not key.startswith(prefix):
                break
            name, slash, _ = key.removeprefix(prefix).partition("/")
            if slash:
                folders.append(prefix + name)
                key = f"{prefix}{name}/~"
        return folders

    async def measure(self, folder):
        sizes = await self.list_sizes(folder)
        return Space(sum(sizes.values()), len(sizes))
