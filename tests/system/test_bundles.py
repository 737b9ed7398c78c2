import gzip
import io
import os
import random
import tarfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.bundles import ArchiveLimits, file_digest, pack, unpack
from kubedag_runner.system.files import walk

GENEROUS_LIMITS = ArchiveLimits(10**6, 10**6, 100)


def write_archive(path, *entries):
    """Write entries of a name and its content: `-> target` is a symlink, `=>` a hard link."""
    with tarfile.open(path, "w:gz") as tar:
        for name, content in entries:
            entry = tarfile.TarInfo(name)
            if content.startswith(("-> ", "=> ")):
                entry.type = tarfile.SYMTYPE if content[0] == "-" else tarfile.LNKTYPE
                entry.linkname = content[3:]
            else:
                entry.size = len(content)
            tar.addfile(entry, io.BytesIO(content.encode()))
    return path


def test_files_come_back_with_their_run_bits_and_links_and_pack_to_the_same_bytes(tmp_path):
    source = tmp_path / "source"
    target = tmp_path / "target"
    (source / "bin/empty").mkdir(parents=True)
    (source / "bin/é tool").write_text("#!/bin/sh\n")
    (source / "bin/é tool").chmod(0o4755)
    (source / "link").symlink_to("bin/é tool")
    os.mkfifo(source / "pipe")
    for name in "ab":
        pack(source, walk(source), tmp_path / name, GENEROUS_LIMITS)
    assert file_digest(tmp_path / "a") == file_digest(tmp_path / "b")
    unpack(tmp_path / "a", target, GENEROUS_LIMITS)
    assert [str(path.relative_to(target)) for path in walk(target)] == [
        "bin",
        "bin/empty",
        "bin/é tool",
        "link",
    ]
    assert (target / "link").stat().st_mode & 0o7777 == 0o755


@pytest.mark.parametrize(
    "entries",
    [
        [("../out", "x")],
        [("a/../../out", "x")],
        [("/tmp/out", "x")],
        [("link", "-> ../out")],
        [("link", "-> /etc/passwd")],
        [("here", "-> ."), ("up", "-> here/..")],
        [("loop", "-> loop")],
        [("dir", "-> ."), ("dir/file", "x")],
        [("hard", "=> ../out")],
        [("twice", "-> good"), ("twice", "x")],
    ],
)
def test_an_archive_that_leads_outside_writes_nothing(tmp_path, entries):
    archive = write_archive(tmp_path / "archive", ("good", "x"), *entries)
    with pytest.raises(KubedagError):
        unpack(archive, tmp_path / "root", GENEROUS_LIMITS)
    assert os.listdir(tmp_path) == ["archive"]


PATHS = st.lists(st.sampled_from(["a", "b", "..", "."]), min_size=1, max_size=3).map("/".join)


@given(st.lists(st.tuples(PATHS, st.just("x") | PATHS.map("-> {}".format)), max_size=4))
def test_whatever_is_unpacked_stays_inside(tmp_path_factory, entries):
    folder = tmp_path_factory.mktemp("unpack")
    root = folder / "root"
    root.mkdir()
    try:
        unpack(write_archive(folder / "archive", *entries), root, GENEROUS_LIMITS)
    except KubedagError:
        assert not os.listdir(root)
    assert sorted(os.listdir(folder)) == ["archive", "root"]
    assert all(f"{os.path.realpath(path)}/".startswith(f"{root}/") for path in walk(root))


@pytest.mark.parametrize("limit", ["packed", "unpacked", "files"])
def test_each_limit_holds_to_the_unit_when_packing_and_unpacking(tmp_path, limit):
    source = tmp_path / "source"
    source.mkdir()
    for name in "abc":
        (source / name).write_bytes(random.Random(name).randbytes(1000))
    archive = tmp_path / "archive"
    pack(source, walk(source), archive, GENEROUS_LIMITS)
    exact = {"packed": archive.stat().st_size, "unpacked": 3000, "files": 3}
    pack(source, walk(source), tmp_path / "fits", ArchiveLimits(**exact))
    unpack(archive, tmp_path / "fits-too", ArchiveLimits(**exact))
    tight = ArchiveLimits(**exact | {limit: exact[limit] - 1})
    with pytest.raises(KubedagError, match="limit"):
        pack(source, walk(source), tmp_path / "over", tight)
    with pytest.raises(KubedagError, match="limit"):
        unpack(archive, tmp_path / "nothing", tight)
    assert not (tmp_path / "nothing").exists()


def test_a_damaged_archive_and_an_endless_header_are_refused(tmp_path):
    whole = write_archive(tmp_path / "whole", ("a", "x" * 9000)).read_bytes()
    header = tarfile.TarInfo("a" * 5_000_000).tobuf()
    for data, message in (
        (whole[:60], "damaged"),
        (b"text", "damaged"),
        (gzip.compress(header), "headers"),
    ):
        (tmp_path / "bad").write_bytes(data)
        with pytest.raises(KubedagError, match=message):
            unpack(tmp_path / "bad", tmp_path / "root", GENEROUS_LIMITS)
