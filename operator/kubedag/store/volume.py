"""Stores objects as files on a volume, and syncs each to the disk before its write returns."""

import asyncio
import os
import secrets
import shutil
from collections.abc import AsyncGenerator, Collection, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from obstore.store import LocalStore

from kubedag.store.objects import (
    KEYS_PER_LISTING,
    Capacity,
    ObjectStore,
    Space,
    StoreError,
    as_store_error,
)

_DRAFTS_FOLDER = ".drafts"
"""A file is written here, and then renamed to its key."""
_OLD_DRAFT_MARK = "#"
"""Release 0.1.0 wrote a draft beside its key, with this character in the name."""
_MAX_FOLDER_RACES = 10
_BYTES_PER_BLOCK = 512


class VolumeStore(ObjectStore):
    """A folder for one replica. obstore reads it, but cannot sync what it writes."""

    def __init__(self, root: Path) -> None:
        super().__init__(LocalStore(root, mkdir=True))
        self._root = root

    def delete_drafts(self) -> None:
        """Delete the unfinished writes of a server that was killed. Call it before any write."""
        shutil.rmtree(self._root / _DRAFTS_FOLDER, ignore_errors=True)

    async def put(self, key: str, data: bytes) -> None:
        with as_store_error():
            await asyncio.to_thread(self._write, [key], data)

    async def put_empty(self, keys: Collection[str]) -> None:
        """Create the objects as hard links to one file, so that they take one inode."""
        if keys:
            with as_store_error():
                await asyncio.to_thread(self._write, keys, b"")

    async def delete(self, key: str) -> None:
        await self.delete_all([key])

    async def delete_all(self, keys: Collection[str]) -> None:
        if keys:
            with as_store_error():
                await asyncio.to_thread(self._unlink, keys)

    async def list_keys(self, folder: str, after: str = "") -> AsyncGenerator[str]:
        keys = _walk_sorted(str(self._root / folder), "", after)
        with as_store_error():
            while True:
                batch = await asyncio.to_thread(list, islice(keys, KEYS_PER_LISTING))
                for key in batch:
                    yield key
                if len(batch) < KEYS_PER_LISTING:
                    return

    async def measure(self, folder: str) -> Space:
        """Count the disk's blocks and inodes, because a small file takes more than its length."""
        with as_store_error():
            return await asyncio.to_thread(_measure, self._root / folder)

    async def capacity(self) -> Capacity:
        with as_store_error():
            disk = await asyncio.to_thread(os.statvfs, self._root)
        return Capacity(
            total=Space(disk.f_blocks * disk.f_frsize, disk.f_files),
            free=Space(disk.f_bavail * disk.f_frsize, disk.f_favail),
        )

    def _path(self, key: str) -> Path:
        if {"", ".", ".."}.intersection(key.split("/")):
            raise StoreError(f"{key!r} is not a key")
        return self._root / key

    def _write(self, keys: Collection[str], data: bytes) -> None:
        *other_paths, last_path = map(self._path, keys)
        draft = self._root / _DRAFTS_FOLDER / secrets.token_hex(8)
        draft.parent.mkdir(exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            changed_folders = set()
            for path in other_paths:
                changed_folders |= _publish(draft, path, keeps_draft=True)
            changed_folders |= _publish(draft, last_path, keeps_draft=False)
        finally:
            draft.unlink(missing_ok=True)
        for folder in changed_folders:
            _sync_folder(folder)

    def _unlink(self, keys: Collection[str]) -> None:
        """Delete files, and the folders that this leaves empty."""
        for path in map(self._path, keys):
            try:
                path.unlink()
            except FileNotFoundError:
                continue
            folder = path.parent
            with suppress(OSError):
                while folder != self._root:
                    folder.rmdir()
                    folder = folder.parent


def _publish(draft: Path, path: Path, *, keeps_draft: bool) -> set[Path]:
    """Give a draft its name, and return the folders whose entries have changed."""
    changed_folders = {path.parent}
    for _ in range(_MAX_FOLDER_RACES):
        # A concurrent deletion can remove an empty folder between these two calls.
        with suppress(FileNotFoundError):
            changed_folders |= _make_folder(path.parent)
            if keeps_draft:
                _link_or_copy(draft, path)
            else:
                draft.replace(path)
            return changed_folders
    raise StoreError(f"{path.parent} keeps disappearing")


def _make_folder(folder: Path) -> set[Path]:
    """Create a folder with its parents, and return the folders that got a new entry."""
    if folder.is_dir():
        return set()
    changed_folders = _make_folder(folder.parent)
    with suppress(FileExistsError):
        folder.mkdir()
    return changed_folders | {folder.parent}


def _link_or_copy(source: Path, path: Path) -> None:
    try:
        os.link(source, path)
    except FileExistsError:
        pass
    except OSError:
        # Some network file systems have no hard links.
        shutil.copyfile(source, path)


def _sync_folder(folder: Path) -> None:
    with suppress(FileNotFoundError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _measure(root: Path) -> Space:
    total_bytes = 0
    inodes = 0.0
    folders = [str(root)]
    while folders:
        with suppress(FileNotFoundError), os.scandir(folders.pop()) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    status = entry.stat(follow_symlinks=False)
                    total_bytes += status.st_blocks * _BYTES_PER_BLOCK
                    if entry.is_dir(follow_symlinks=False):
                        inodes += 1
                        folders.append(entry.path)
                    else:
                        inodes += 1 / max(status.st_nlink, 1)
    return Space(total_bytes, round(inodes))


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
        elif path > after and _OLD_DRAFT_MARK not in path:
            yield path


def _name_as_key(entry: os.DirEntry[str]) -> str:
    return f"{entry.name}/" if entry.is_dir() else entry.name
