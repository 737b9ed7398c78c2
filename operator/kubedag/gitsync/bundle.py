"""The files beside the workflows. Runs get them from the store, so they need no credentials and
start while the repository is down."""

import gzip
import io
import tarfile
from collections.abc import Mapping

from kubedag_runner.system.bundles import leaves
from kubedag_runner.system.git import Entry

LINK = "120000"


def refusals(entries: Mapping[str, Entry], contents: Mapping[str, bytes]) -> dict[str, str]:
    """What a run does not get, with the reason. `contents` has the links' blobs."""
    links = {
        path: contents[e.blob].decode(errors="replace")
        for path, e in entries.items()
        if e.mode == LINK
    }
    found = {}
    for path, entry in entries.items():
        if {"", ".", "..", ".git"} & set(path.lower().split("/")):
            found[path] = "is not a safe path, and is left out."
        elif path in links and leaves(path, links):
            found[path] = "is a link that leads outside the folder, and is left out."
        elif not entry.is_file and path not in links:
            found[path] = "is a submodule, and is left out."
    return found


def pack(entries: Mapping[str, Entry], contents: Mapping[str, bytes]) -> bytes:
    """The same files give the same bytes."""
    archive = io.BytesIO()
    with (
        gzip.GzipFile("", "wb", 6, archive, mtime=0) as zipped,
        tarfile.open(fileobj=zipped, mode="w") as tar,
    ):
        for path, entry in sorted(entries.items()):
            member, data = tarfile.TarInfo(path), contents[entry.blob]
            member.mode, member.mtime = 0o755 if entry.mode == "100755" else 0o644, 10**9
            if entry.mode == LINK:
                member.type, member.linkname = tarfile.SYMTYPE, data.decode(errors="replace")
            else:
                member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    return archive.getvalue()
