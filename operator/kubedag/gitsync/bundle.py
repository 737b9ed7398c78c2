"""Packs the files beside the workflows into one archive, the bundle.

Runs get the bundle from the store, so they need no credentials and start while the repository is
down.
"""

import gzip
import io
import posixpath
import tarfile
from collections.abc import Mapping

from kubedag_runner.system import lfs
from kubedag_runner.system.bundles import escapes_root
from kubedag_runner.system.git import TreeEntry

LINK_MODE = "120000"
EXECUTABLE_MODE = "100755"
FILE_MODE = "100644"

_UNSAFE_SEGMENTS = {"", ".", "..", ".git"}
_MAX_LINKS = 40
_COMPRESSION_LEVEL = 6
_FIXED_MTIME = 10**9


def needs_content(entry: TreeEntry) -> bool:
    """Return whether an entry is a link, or small enough to be a pointer of Git LFS."""
    return entry.mode == LINK_MODE or (entry.is_file and entry.size < lfs.MAX_POINTER_BYTES)


def resolve_link(
    path: str, entries: Mapping[str, TreeEntry], contents: Mapping[str, bytes]
) -> TreeEntry | None:
    """Return the file that a chain of links leads to, if it is one of the entries."""
    for _ in range(_MAX_LINKS):
        entry = entries.get(path)
        if not entry or entry.mode != LINK_MODE:
            return entry if entry and entry.is_file else None
        target = contents[entry.blob].decode(errors="replace")
        path = posixpath.normpath(posixpath.join(posixpath.dirname(path), target))
    return None


def find_excluded(
    entries: Mapping[str, TreeEntry], contents: Mapping[str, bytes]
) -> dict[str, str]:
    """Return the paths that a run must not get, each with the reason.

    `contents` must hold the blob of each entry for which `needs_content` is true.
    """
    link_targets = {
        path: contents[entry.blob].decode(errors="replace")
        for path, entry in entries.items()
        if entry.mode == LINK_MODE
    }
    reasons = {}
    for path, entry in entries.items():
        is_link = path in link_targets
        if _UNSAFE_SEGMENTS.intersection(path.lower().split("/")):
            reasons[path] = "is not a safe path, and is left out."
        elif is_link and escapes_root(path, link_targets):
            reasons[path] = "is a link that leads outside the folder, and is left out."
        elif entry.is_submodule:
            reasons[path] = "is a submodule, and is left out."
        elif needs_content(entry) and lfs.is_lfs_pointer(contents[entry.blob]):
            reasons[path] = lfs.LEFT_OUT
    return reasons


def pack(entries: Mapping[str, TreeEntry], contents: Mapping[str, bytes]) -> bytes:
    """Return the files as a tar.gz archive. The same files always give the same bytes."""
    archive = io.BytesIO()
    with (
        gzip.GzipFile("", "wb", _COMPRESSION_LEVEL, archive, mtime=0) as compressed,
        tarfile.open(fileobj=compressed, mode="w") as tar,
    ):
        for path, entry in sorted(entries.items()):
            data = contents[entry.blob]
            tar.addfile(_tar_header(path, entry, data), io.BytesIO(data))
    return archive.getvalue()


def _tar_header(path: str, entry: TreeEntry, data: bytes) -> tarfile.TarInfo:
    header = tarfile.TarInfo(path)
    header.mode = 0o755 if entry.mode == EXECUTABLE_MODE else 0o644
    header.mtime = _FIXED_MTIME
    if entry.mode == LINK_MODE:
        header.type = tarfile.SYMTYPE
        header.linkname = data.decode(errors="replace")
    else:
        header.size = len(data)
    return header
