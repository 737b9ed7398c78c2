"""A namespace's copy of its repository. It has no work tree, so nothing in it is ever run."""

import asyncio
import ipaddress
import os
import posixpath
import re
import shutil
import socket
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from kubedag.tenancy.repositories import SyncRepository
from kubedag_runner.errors import KubedagError
from kubedag_runner.system.bundles import Limits
from kubedag_runner.system.git import Credentials, Entry, Git, environment
from kubedag_runner.values.text import as_size

LIMITS = Limits(packed=64 * 2**20, unpacked=64 * 2**20, files=8192)
"""Of the folder that a namespace syncs."""
MAX_DOWNLOAD = 256 * 2**20
TIMEOUT_SECONDS = 120

_HEAD = "refs/kubedag/head"
_ENV = {
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_ALLOC_LIMIT": str(MAX_DOWNLOAD),
    "GIT_COMMITTER_NAME": "kubedag",
    "GIT_COMMITTER_EMAIL": "kubedag@kubedag.invalid",
    "LC_ALL": "C",
}


@asynccontextmanager
async def opened(
    folder: Path, remote: SyncRepository, login: Credentials
) -> AsyncIterator["Repository"]:
    await _refuse_own_addresses(remote.name.partition("/")[0].partition(":")[0])
    protocols = "https:ssh:http" if remote.url.startswith("http://") else "https:ssh"
    with environment(remote.url, login, protocols) as env:
        yield Repository(folder, remote, Git(folder, _ENV | env))


async def _refuse_own_addresses(host: str) -> None:
    """The server's own, and a cloud's metadata service. Behind a proxy no name may resolve."""
    with suppress(OSError, UnicodeError):
        for *_, place in await asyncio.get_running_loop().getaddrinfo(
            host, 0, type=socket.SOCK_STREAM
        ):
            address = ipaddress.ip_address(place[0])
            if address.is_loopback or address.is_link_local or address.is_unspecified:
                raise KubedagError(f"{host} is a loopback or link-local address, which is refused.")


class Repository:
    def __init__(self, folder: Path, remote: SyncRepository, git: Git) -> None:
        self._folder, self._remote, self._git = folder, remote, git
        self._branch = f"refs/heads/{remote.settings.branch}"

    async def fetch(self) -> str:
        """The branch's newest commit, without its history."""
        if await asyncio.to_thread(self._size) > MAX_DOWNLOAD // 2:
            await self._forget()
        try:
            if not self._folder.exists():
                self._folder.mkdir(parents=True)
                await self._git("init", "--quiet", "--bare", "--template=")
                for setting in ("http.followRedirects=false", "gc.auto=0", "fetch.unpackLimit=1"):
                    await self._git("config", *setting.split("="))
            await self._bounded(
                "fetch",
                "--quiet",
                "--depth=1",
                "--no-tags",
                "--no-auto-maintenance",
                self._remote.url,
                f"+{self._branch}:{_HEAD}",
            )
        except BaseException as error:
            await self._forget()
            if "couldn't find remote ref" in str(error):
                raise KubedagError(
                    f'{self._remote.name} has no branch "{self._remote.settings.branch}".'
                ) from None
            if "could not read Username" in str(error):
                raise KubedagError(
                    f"{self._remote.name} does not exist, or refuses these credentials. See "
                    "gitSync.auth."
                ) from None
            raise
        return await self._git("rev-parse", _HEAD)

    async def _forget(self) -> None:
        await asyncio.to_thread(shutil.rmtree, self._folder, ignore_errors=True)

    async def _bounded(self, *arguments: str) -> None:
        task = asyncio.ensure_future(self._git(*arguments))
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                while not task.done():
                    await asyncio.wait([task], timeout=0.25)
                    if await asyncio.to_thread(self._size) > MAX_DOWNLOAD:
                        raise KubedagError(
                            f"The repository is beyond the limit of {as_size(MAX_DOWNLOAD)}."
                        )
            task.result()
        except TimeoutError:
            raise KubedagError(
                f"{self._remote.name} did not answer within {TIMEOUT_SECONDS} seconds."
            ) from None
        finally:
            task.cancel()

    def _size(self) -> int:
        total = 0
        for folder, _, names in os.walk(self._folder):
            for name in names:
                with suppress(OSError):
                    total += os.path.getsize(f"{folder}/{name}")
        return total

    async def entries(self, commit: str) -> dict[str, Entry]:
        try:
            return await self._git.entries(commit, self._remote.folder, LIMITS)
        except KubedagError as error:
            raise KubedagError(
                f'The folder "{self._remote.folder or "."}" cannot be synced. {error}'
            ) from None

    async def read(self, blobs: Iterable[str]) -> dict[str, bytes]:
        if not (wanted := set(blobs)):
            return {}
        given, contents, place = "".join(f"{blob}\n" for blob in wanted).encode(), {}, 0
        data = await self._git.output(
            "cat-file", "--batch", given=given, most=LIMITS.unpacked + 2**20
        )
        while place < len(data):
            start = data.index(b"\n", place) + 1
            blob, *_, size = data[place:start].decode().split()
            place = start + (int(size) + 1 if size.isdigit() else 0)
            contents[blob] = data[start : place - 1]
        return contents

    async def commit(
        self, parent: str, files: Mapping[str, str | None], author: str, message: str
    ) -> str:
        """None deletes a file."""
        name = re.sub(r"[<>\s]+", " ", author).strip(" .,:;\"'\\") or "unknown"
        is_address = re.fullmatch(r"[^@ ]+@[^@ ]+", name)
        git = self._git.with_env(
            GIT_INDEX_FILE=str(self._folder / "draft"),
            GIT_AUTHOR_NAME=name,
            GIT_AUTHOR_EMAIL=name
            if is_address
            else f"{re.sub(r'[^A-Za-z0-9._-]', '.', name)}@kubedag.invalid",
        )
        await git("read-tree", parent)
        present, lines = await self.entries(parent), ""
        for file, text in files.items():
            mode, blob = "0", "0" * len(parent)
            if text is not None:
                blob = await git(
                    "hash-object", "-w", "--stdin", given=text.encode(errors="replace")
                )
                is_kept = file in present and present[file].is_file
                mode = (
                    present[file].mode
                    if is_kept
                    else "100755"
                    if text.startswith("#!")
                    else "100644"
                )
            lines += f"{mode} {blob}\t{posixpath.join(self._remote.folder, file)}\0"
        await git("update-index", "-z", "--index-info", given=lines.encode())
        tree = await git("write-tree")
        if tree == await git("rev-parse", f"{parent}^{{tree}}"):
            return parent
        return await git(
            "commit-tree", "-p", parent, tree, given=f"{message.strip()}\n".encode(errors="replace")
        )

    async def push(self, commit: str) -> None:
        """Never with force."""
        await self._bounded("push", "--quiet", self._remote.url, f"{commit}:{self._branch}")
