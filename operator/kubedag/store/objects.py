"""Stores bytes under keys in S3-compatible storage. `kubedag.store.volume` does it on a disk."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from obstore.exceptions import BaseError
from obstore.store import LocalStore, S3Store

from kubedag.settings import BucketSettings

T = TypeVar("T")
R = TypeVar("R")

_MAX_CONCURRENT_CALLS = 16
KEYS_PER_LISTING = 128


class StoreError(Exception):
    """The storage is full, or cannot be reached."""


class Space(NamedTuple):
    """An amount of storage. On a volume, `objects` counts inodes."""

    bytes: int = 0
    objects: int = 0


class Capacity(NamedTuple):
    """The size of a volume, and how much of it is free."""

    total: Space
    free: Space


async def map_concurrently(function: Callable[[T], Awaitable[R]], items: Iterable[T]) -> list[R]:
    """Call a function for each item, several at a time, and return the results in order.

    A bucket is slow to answer one call, but answers many at once. An error is raised only when the
    calls that have begun have ended, so that none goes on after its caller has released a lock.
    """
    results: list[R] = []
    remaining = iter(items)
    while batch := list(islice(remaining, _MAX_CONCURRENT_CALLS)):
        for outcome in await asyncio.gather(*map(function, batch), return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome
            results.append(outcome)
    return results


class ObjectStore:
    """A bucket, and the interface that a volume shares. Every method may raise StoreError.

    A write that has returned is durable.
    """

    def __init__(self, store: LocalStore | S3Store) -> None:
        self._store = store

    @staticmethod
    def in_bucket(bucket: BucketSettings) -> "ObjectStore":
        """Open a bucket. The credentials come from the environment, as the AWS tools read it."""
        options: dict[str, Any] = {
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
        return ObjectStore(store)

    async def get(self, key: str) -> bytes | None:
        """Return an object's bytes, or None if it does not exist."""
        with as_store_error(), suppress(FileNotFoundError):
            response = await self._store.get_async(key)
            return bytes(await response.bytes_async())
        return None

    async def get_range(self, key: str, start: int, length: int) -> bytes | None:
        """Return up to `length` bytes from an offset, or None if the object does not exist."""
        with as_store_error(), suppress(FileNotFoundError):
            return bytes(await self._store.get_range_async(key, start=start, length=length))
        return None

    async def size(self, key: str) -> int | None:
        """Return an object's size in bytes, or None if it does not exist."""
        with as_store_error(), suppress(FileNotFoundError):
            metadata = await self._store.head_async(key)
            return metadata["size"]
        return None

    async def put(self, key: str, data: bytes) -> None:
        """Write an object atomically: a reader sees all of it or none."""
        with as_store_error():
            await self._store.put_async(key, data, use_multipart=False)

    async def put_empty(self, keys: Collection[str]) -> None:
        """Create objects of which only the keys matter."""
        await map_concurrently(lambda key: self.put(key, b""), keys)

    async def delete(self, key: str) -> None:
        """Delete an object if it exists."""
        with as_store_error(), suppress(FileNotFoundError):
            await self._store.delete_async(key)

    async def delete_all(self, keys: Collection[str]) -> None:
        await map_concurrently(self.delete, keys)

    async def delete_folder(self, folder: str) -> None:
        await self.delete_all(await self.list_sizes(folder))

    async def measure(self, folder: str) -> Space:
        """Return what a folder takes up. It lists every object, so it is slow."""
        total_bytes = 0
        count = 0
        with as_store_error():
            async for chunk in self._store.list(folder, chunk_size=KEYS_PER_LISTING):
                total_bytes += sum(metadata["size"] for metadata in chunk)
                count += len(chunk)
        return Space(total_bytes, count)

    async def capacity(self) -> Capacity | None:
        """Return the size of the storage, or None if it has no end."""
        return None

    async def list_sizes(self, folder: str) -> dict[str, int]:
        """Return the size of every object below a folder, by its full key."""
        with as_store_error():
            listing = await self._store.list(folder).collect_async()
            return {metadata["path"]: metadata["size"] for metadata in listing}

    async def list_folders(self, folder: str) -> list[str]:
        """Return the full paths of the folders directly inside a folder."""
        with as_store_error():
            listing = await self._store.list_with_delimiter_async(folder)
            return list(listing["common_prefixes"])

    async def list_keys(self, folder: str, after: str = "") -> AsyncGenerator[str]:
        """Yield the keys below a folder in sorted order, each relative to that folder.

        It lists hardly more than its caller reads, so the first keys of a huge folder are cheap.
        """
        with as_store_error():
            offset = f"{folder}/{after}" if after else None
            listing = self._store.list(folder, offset=offset, chunk_size=KEYS_PER_LISTING)
            async for chunk in listing:
                for metadata in chunk:
                    yield metadata["path"].removeprefix(f"{folder}/")


@contextmanager
def as_store_error() -> Iterator[None]:
    try:
        yield
    except (BaseError, OSError) as error:
        first_line = str(error).partition("\n")[0]
        raise StoreError(first_line) from None
