"""A namespace's clone of its repository. It has no work tree, so nothing in it is ever run."""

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

from kubedag.gitsync.bundle import EXECUTABLE_MODE, FILE_MODE
from kubedag.tenancy.repositories import SyncRepository
from kubedag_runner.clock import Clock
from kubedag_runner.errors import KubedagError
from kubedag_runner.system.bundles import ArchiveLimits
from kubedag_runner.system.git import Credentials, Git, TreeEntry, git_environment
from kubedag_runner.values.text import format_size

FOLDER_LIMITS = ArchiveLimits(packed=64 * 2**20, unpacked=64 * 2**20, files=8192)
"""The limits of the folder that a namespace syncs."""
MAX_CLONE_BYTES = 256 * 2**20
GIT_TIMEOUT_SECONDS = 120

_SIZE_POLL_SECONDS = 0.25
_BATCH_HEADER_BYTES = 2**20
"""Room for the line that `git cat-file --batch` prints before each blob."""
_HEAD_REF = "refs/kubedag/head"
_REDIRECT = re.compile(r"returned error: 30[1278]")
_GIT_CONFIG = {"http.followRedirects": "false", "gc.auto": "0", "fetch.unpackLimit": "1"}
_GIT_ENV = {
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_ALLOC_LIMIT": str(MAX_CLONE_BYTES),
    "GIT_COMMITTER_NAME": "kubedag",
    "GIT_COMMITTER_EMAIL": "kubedag@kubedag.invalid",
    "LC_ALL": "C",
}


@asynccontextmanager
async def open_repository(
    folder: Path, upstream: SyncRepository, credentials: Credentials, clock: Clock
) -> AsyncIterator["Repository"]:
    """Open the clone in a folder. Git has the credentials only while the block runs."""
    host = upstream.name.partition("/")[0].partition(":")[0]
    await refuse_local_address(host)
    protocols = "https:ssh:http" if upstream.url.startswith("http://") else "https:ssh"
    with git_environment(upstream.url, credentials, protocols) as env:
        yield Repository(folder, upstream, Git(folder, _GIT_ENV | env), clock)


async def refuse_local_address(host: str) -> None:
    """Raise KubedagError if a host is the server itself or a cloud's metadata service.

    A name that does not resolve is allowed, because behind a proxy no name may resolve.
    """
    try:
        results = await asyncio.get_running_loop().getaddrinfo(host, 0, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return
    for *_, socket_address in results:
        address = ipaddress.ip_address(socket_address[0])
        if address.is_loopback or address.is_link_local or address.is_unspecified:
            raise KubedagError(f"{host} is a loopback or link-local address, which is refused.")


class Repository:
    """A shallow, bare clone of one branch. Paths are relative to the folder that is synced."""

    def __init__(self, folder: Path, upstream: SyncRepository, git: Git, clock: Clock) -> None:
        self._folder = folder
        self._upstream = upstream
        self._url = upstream.url
        self._git = git
        self._clock = clock
        self._branch_ref = f"refs/heads/{upstream.settings.branch}"

    async def fetch(self) -> str:
        """Download the branch's newest commit without its history, and return its ID."""
        if await self._measure_clone() > MAX_CLONE_BYTES // 2:
            await self._delete_clone()
        try:
            if not self._folder.exists():
                await self._init_clone()
            await self._fetch_with_or_without_suffix()
        except BaseException as error:
            await self._delete_clone()
            explanation = self._explain_fetch_error(str(error))
            if explanation:
                raise KubedagError(explanation) from None
            raise
        return await self._git("rev-parse", _HEAD_REF)

    async def _fetch_with_or_without_suffix(self) -> None:
        """GitLab redirects a URL without `.git`. No redirect is followed, so that URL is tried."""
        options = ("--quiet", "--depth=1", "--no-tags", "--no-auto-maintenance")
        refspec = f"+{self._branch_ref}:{_HEAD_REF}"
        try:
            await self._run_within_limits("fetch", *options, self._url, refspec)
        except KubedagError as error:
            if not _REDIRECT.search(str(error)) or self._url.endswith(".git"):
                raise
            self._url = f"{self._url.rstrip('/')}.git"
            await self._run_within_limits("fetch", *options, self._url, refspec)

    async def list_entries(self, commit: str) -> dict[str, TreeEntry]:
        """Return the files, links and submodules of the synced folder in a commit, by path."""
        try:
            return await self._git.list_tree(commit, self._upstream.folder, FOLDER_LIMITS)
        except KubedagError as error:
            folder = self._upstream.folder or "."
            raise KubedagError(f'The folder "{folder}" cannot be synced. {error}') from None

    async def read_blobs(self, blobs: Iterable[str]) -> dict[str, bytes]:
        """Return the content of each blob, by its ID."""
        request = "".join(f"{blob}\n" for blob in set(blobs)).encode()
        if not request:
            return {}
        max_bytes = FOLDER_LIMITS.unpacked + _BATCH_HEADER_BYTES
        output = await self._git.output("cat-file", "--batch", stdin=request, max_bytes=max_bytes)
        return _parse_batch_output(output)

    async def commit(
        self, parent: str, files: Mapping[str, str | None], author: str, message: str
    ) -> str:
        """Commit new texts of files on top of `parent`, and return the commit.

        None as a text deletes the file. If nothing changes, it returns `parent`.
        """
        git = self._git.with_env(GIT_INDEX_FILE=str(self._folder / "draft"), **_author_env(author))
        await git("read-tree", parent)
        existing = await self.list_entries(parent)
        index_info = ""
        for file, text in files.items():
            if text is None:
                # Mode 0 removes a path from the index.
                mode = "0"
                blob = "0" * len(parent)
            else:
                mode = _file_mode(existing.get(file), text)
                content = text.encode(errors="replace")
                blob = await git("hash-object", "-w", "--stdin", stdin=content)
            index_info += f"{mode} {blob}\t{posixpath.join(self._upstream.folder, file)}\0"
        await git("update-index", "-z", "--index-info", stdin=index_info.encode())
        tree = await git("write-tree")
        if tree == await git("rev-parse", f"{parent}^{{tree}}"):
            return parent
        encoded_message = f"{message.strip()}\n".encode(errors="replace")
        return await git("commit-tree", "-p", parent, tree, stdin=encoded_message)

    async def push(self, commit: str) -> None:
        """Move the branch to a commit. It never forces, so it fails if the branch has moved."""
        refspec = f"{commit}:{self._branch_ref}"
        await self._run_within_limits("push", "--quiet", self._url, refspec)

    async def _init_clone(self) -> None:
        self._folder.mkdir(parents=True)
        await self._git("init", "--quiet", "--bare", "--template=")
        for name, value in _GIT_CONFIG.items():
            await self._git("config", name, value)

    async def _delete_clone(self) -> None:
        await asyncio.to_thread(shutil.rmtree, self._folder, ignore_errors=True)

    async def _measure_clone(self) -> int:
        return await asyncio.to_thread(_folder_bytes, self._folder)

    async def _run_within_limits(self, *arguments: str) -> None:
        """Run Git against the remote, and stop it if it takes too long or the clone grows big."""
        command = asyncio.ensure_future(self._git(*arguments))
        try:
            async with self._clock.timeout(GIT_TIMEOUT_SECONDS):
                while not command.done():
                    await asyncio.wait([command], timeout=_SIZE_POLL_SECONDS)
                    if await self._measure_clone() > MAX_CLONE_BYTES:
                        raise KubedagError(
                            f"The repository is beyond the limit of {format_size(MAX_CLONE_BYTES)}."
                        )
            command.result()
        except TimeoutError:
            raise KubedagError(
                f"{self._upstream.name} did not answer within {GIT_TIMEOUT_SECONDS} seconds."
            ) from None
        finally:
            command.cancel()

    def _explain_fetch_error(self, git_message: str) -> str:
        """Reword the errors of Git that a wrong setting causes. Return "" for any other."""
        name = self._upstream.name
        if "couldn't find remote ref" in git_message:
            return f'{name} has no branch "{self._upstream.settings.branch}".'
        if "could not read Username" in git_message:
            return f"{name} does not exist, or refuses these credentials. See gitSync.auth."
        if _REDIRECT.search(git_message):
            return f"{name} redirects to another address, which is not followed. Give that one."
        return ""


def _folder_bytes(root: Path) -> int:
    total = 0
    for folder, _, names in os.walk(root):
        for name in names:
            with suppress(OSError):
                total += os.path.getsize(f"{folder}/{name}")
    return total


def _parse_batch_output(output: bytes) -> dict[str, bytes]:
    """Parse what `git cat-file --batch` prints: a header line, the content and a line break."""
    contents = {}
    offset = 0
    while offset < len(output):
        content_start = output.index(b"\n", offset) + 1
        # The header is "BLOB TYPE SIZE", or "BLOB missing" with no content after it.
        blob, *_, size = output[offset:content_start].decode().split()
        if size.isdigit():
            content_end = content_start + int(size)
            contents[blob] = output[content_start:content_end]
            offset = content_end + 1
        else:
            contents[blob] = b""
            offset = content_start
    return contents


def _author_env(username: str) -> dict[str, str]:
    """Return Git's variables for an author, without the characters that Git refuses in a name."""
    name = re.sub(r"[<>\s]+", " ", username).strip(" .,:;\"'\\") or "unknown"
    is_email_address = re.fullmatch(r"[^@ ]+@[^@ ]+", name)
    local_part = re.sub(r"[^A-Za-z0-9._-]", ".", name)
    email = name if is_email_address else f"{local_part}@kubedag.invalid"
    return {"GIT_AUTHOR_NAME": name, "GIT_AUTHOR_EMAIL": email}


def _file_mode(existing: TreeEntry | None, text: str) -> str:
    """Keep the mode of an existing file, and make a new one executable if it starts with `#!`."""
    if existing and existing.is_file:
        return existing.mode
    return EXECUTABLE_MODE if text.startswith("#!") else FILE_MODE
