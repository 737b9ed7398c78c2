"""Stores bytes under keys, on a volume or in S3-compatible storage."""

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

from kubedag.settings import BucketSettings

T = TypeVar("T")
R = TypeVar("R")

_MAX_CONCURRENT_CALLS = 16
_KEYS_PER_LISTING = 128
_UPLOAD_MARK = "#"
"""On a volume, an object is written under a name with this character, and then renamed."""


class StoreError(Exception):
    """The storage is full, or cannot be reached."""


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
    """One interface to a volume and to a bucket. Every method may raise StoreError."""

    def __init__(self, store: LocalStore | S3Store, volume: Path | None = None) -> None:
        self._store = store
        self._volume = volume

    @classmethod
    def on_volume(cls, root: Path) -> Self:
        return cls(LocalStore(root, mkdir=True, automatic_cleanup=True), root)

    @classmethod
    def in_bucket(cls, bucket: BucketSettings) -> Self:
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
        return cls(store)

    async def get(self, key: str) -> bytes | None:
        """Return an object's bytes, or None if it does not exist."""
        with _as_store_error(), suppress(FileNotFoundError):
            response = await self._store.get_async(key)
            return bytes(await response.bytes_async())
        return None

    async def size(self, key: str) -> int | None:
        """Return an object's size in bytes, or None if it does not exist."""
        with _as_store_error(), suppress(FileNotFoundError):
            metadata = await self._store.head_async(key)
            return metadata["size"]
        return None

    async def put(self, key: str, data: bytes) -> None:
        """Write an object atomically: a reader sees all of it or none."""
        with _as_store_error():
            try:
                await self._store.put_async(key, data, use_multipart=False)
            except (BaseError, FileNotFoundError):
                # A concurrent deletion may have removed the empty folder that was just made.
                await self._store.put_async(key, data, use_multipart=False)

    async def delete(self, key: str) -> None:
        """Delete an object if it exists."""
        with _as_store_error(), suppress(FileNotFoundError):
            await self._store.delete_async(key)

    async def delete_folder(self, folder: str) -> None:
        await map_concurrently(self.delete, await self.list_sizes(folder))

    async def list_sizes(self, folder: str) -> dict[str, int]:
        """Return the size of every object below a folder, by its full key."""
        with _as_store_error():
            listing = await self._store.list(folder).collect_async()
            return {metadata["path"]: metadata["size"] for metadata in listing}

    async def list_folders(self, folder: str) -> list[str]:
        """Return the full paths of the folders directly inside a folder."""
        with _as_store_error():
            listing = await self._store.list_with_delimiter_async(folder)
            return list(listing["common_prefixes"])

    async def list_keys(self, folder: str, after: str = "") -> AsyncGenerator[str]:
        """Yield the keys below a folder in sorted order, each relative to that folder.

        It lists hardly more than its caller reads, so the first keys of a huge folder are cheap.
        """
        with _as_store_error():
            if self._volume:
                keys = _walk_sorted(str(self._volume / folder), "", after)
                while batch := await asyncio.to_thread(list, islice(keys, _KEYS_PER_LISTING)):
                    for key in batch:
                        yield key
                return
            offset = f"{folder}/{after}" if after else None
            listing = self._store.list(folder, offset=offset, chunk_size=_KEYS_PER_LISTING)
            async for chunk in listing:
                for metadata in chunk:
                    yield metadata["path"].removeprefix(f"{folder}/")


@contextmanager
def _as_store_error() -> Iterator[None]:
    try:
        yield
    except (BaseError, OSError) as error:
        first_line = str(error).partition("\n")[0]
        raise StoreError(first_line) from None


def _walk_sorted(root: str, folder: str, after: str) -> Iterator[str]:
    """Yield the files' paths that sort after `after`. S3 lists in order, but a disk does not."""
    try:
        with os.scandir(f"{root}/{folder}") as entries:
            paths = sorted(folder + _name_as_key(entry) for entry in entries)
    except FileNotFoundError:
        return
    for path in paths:
        if path.endswith("/"):
            if path > after or after.startswith(path):
                yield from _walk_sorted(root, path, after)
        elif path > after and _UPLOAD_MARK not in path:
            yield path


def _name_as_key(entry: os.DirEntry[str]) -> str:
    return f"{entry.name}/" if entry.is_dir() else entry.name
