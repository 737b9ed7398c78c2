"""Keys and bytes, on a volume or in S3-compatible storage."""

import asyncio
import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any, Self, TypeVar

from obstore.exceptions import BaseError
from obstore.store import LocalStore, S3Store

from kubedag.settings import Bucket

T = TypeVar("T")
R = TypeVar("R")

_AT_ONCE = 16
_KEYS_AT_ONCE = 128


class StoreError(Exception):
    """The storage is full, or cannot be reached."""


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except (BaseError, OSError) as error:
        raise StoreError(str(error).partition("\n")[0]) from None


async def each(work: Callable[[T], Awaitable[R]], items: Iterable[T]) -> list[R]:
    """Several calls at once, because a bucket is slow to answer but answers many."""
    results: list[R] = []
    pending = iter(items)
    while batch := list(islice(pending, _AT_ONCE)):
        results += await asyncio.gather(*map(work, batch))
    return results


class ObjectStore:
    def __init__(self, store: LocalStore | S3Store, root: Path | None = None) -> None:
        self._store, self._root = store, root

    @classmethod
    def on_volume(cls, root: Path) -> Self:
        return cls(LocalStore(root, mkdir=True, automatic_cleanup=True), root)

    @classmethod
    def in_bucket(cls, bucket: Bucket) -> Self:
        """Credentials come from the environment, as the AWS tools read it."""
        options: Any = {
            "prefix": bucket.prefix,
            "endpoint": bucket.endpoint,
            "region": bucket.region,
        }
        store = S3Store(
            bucket.bucket,
            client_options={"allow_http": bucket.endpoint.startswith("http://")},
            retry_config={"max_retries": 2, "retry_timeout": timedelta(seconds=10)},
            **{name: value for name, value in options.items() if value},
        )
        return cls(store)

    async def get(self, key: str) -> bytes | None:
        with _translated(), suppress(FileNotFoundError):
            return bytes(await (await self._store.get_async(key)).bytes_async())
        return None

    async def size(self, key: str) -> int | None:
        with _translated(), suppress(FileNotFoundError):
            return (await self._store.head_async(key))["size"]
        return None

    async def put(self, key: str, data: bytes) -> None:
        """A reader sees all of it or none."""
        with _translated():
            # A deletion may remove the folder that was just made for it.
            with suppress(BaseError, FileNotFoundError):
                await self._store.put_async(key, data, use_multipart=False)
                return
            await self._store.put_async(key, data, use_multipart=False)

    async def delete(self, key: str) -> None:
        with _translated(), suppress(FileNotFoundError):
            await self._store.delete_async(key)

    async def sizes(self, folder: str) -> dict[str, int]:
        """All that lies below a folder."""
        with _translated():
            return {o["path"]: o["size"] for o in await self._store.list(folder).collect_async()}

    async def delete_folder(self, folder: str) -> None:
        await each(self.delete, await self.sizes(folder))

    async def list_folders(self, folder: str) -> list[str]:
        with _translated():
            return list((await self._store.list_with_delimiter_async(folder))["common_prefixes"])

    async def in_order(self, folder: str, after: str = "") -> AsyncGenerator[str]:
        """The keys below a folder, from that folder. It lists no more than its caller reads."""
        with _translated():
            if self._root:
                keys = _walk(str(self._root / folder), "", after)
                while batch := await asyncio.to_thread(list, islice(keys, _KEYS_AT_ONCE)):
                    for key in batch:
                        yield key
                return
            offset = f"{folder}/{after}" if after else None
            async for chunk in self._store.list(folder, offset=offset, chunk_size=_KEYS_AT_ONCE):
                for found in chunk:
                    yield found["path"].removeprefix(f"{folder}/")


def _walk(root: str, folder: str, after: str) -> Iterator[str]:
    """S3 lists in order by itself. A disk does not."""
    try:
        with os.scandir(f"{root}/{folder}") as entries:
            names = sorted(folder + entry.name + "/" * entry.is_dir() for entry in entries)
    except FileNotFoundError:
        return
    for name in names:
        if name.endswith("/") and (name > after or after.startswith(name)):
            yield from _walk(root, name, after)
        elif name > after and not name.endswith("/") and "#" not in name:  # "#" marks a draft.
            yield name
