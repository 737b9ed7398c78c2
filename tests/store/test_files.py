import asyncio
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedag.store import files, packs, readable
from kubedag.store.files import StoredFile
from kubedag.store.volume import VolumeStore
from kubedag_runner.errors import KubedagError
from kubedag_runner.pod import upload_batch
from kubedag_runner.pod.retries import Reply
from kubedag_runner.pod.upload_batch import UploadBatch, UploadError
from kubedag_runner.protocol import uploads
from kubedag_runner.protocol.arguments import RunStoreSettings
from tests.store.summaries import history_of, upload

PART = 16


@pytest.fixture
def small_parts(monkeypatch):
    for module in (files, upload_batch):
        monkeypatch.setattr(module, "PART_BYTES", PART)
    monkeypatch.setattr(packs, "MAX_EXTENT_BYTES", PART)
    monkeypatch.setattr(readable, "_TAIL_WINDOW_BYTES", PART)
    monkeypatch.setattr(upload_batch, "_FLUSH_BYTES", 3 * PART)


class UnreliableServer:
    """Loses requests, and loses answers."""

    def __init__(self, objects, rng, **limits):
        self.settings = RunStoreSettings("", **limits)
        self._objects = objects
        self._rng = rng

    def upload(self, body, _follows):
        outcome = self._rng.choice(["fine", "fine", "lost", "unanswered"])
        if outcome != "lost":
            asyncio.run(upload(self._objects, "run", *uploads.decode(body)))
        return 1, Reply(200, {"stored": True}) if outcome == "fine" else Reply(0, outcome)


def stored_file(objects, key):
    return history_of(objects).files("run").file(key)


def try_upload(batch, key, path):
    try:
        batch.add_log(key, path)
        batch.flush()
    except UploadError:
        return False
    return True


@pytest.mark.parametrize("seed", range(3))
def test_a_growing_log_arrives_whole_and_once_over_a_bad_connection(
    objects, small_parts, tmp_path, wait, seed
):
    rng = random.Random(seed)
    key = "attempt_1/steps/1-a.out"
    path = tmp_path / "log"
    batch = UploadBatch(UnreliableServer(objects, rng))
    written = b""
    for _ in range(8):
        written += rng.randbytes(rng.choice([0, 1, 15, 16, 40]))
        path.write_bytes(written)
        try_upload(batch, key, path)
        assert written.startswith(wait(stored_file(objects, key).read_all()))
    while not try_upload(batch, key, path):
        pass
    assert wait(stored_file(objects, key).read_all()) == written
    assert wait(stored_file(objects, key).size()) == len(written)


def test_a_log_is_cut_at_the_runs_limit_and_that_is_noticed(objects, small_parts, tmp_path, wait):
    batch = UploadBatch(UnreliableServer(objects, random.Random(1), max_run_bytes=40))
    key = "attempt_1/run.log"
    for size, is_cut in ((40, False), (41, True)):
        (tmp_path / "log").write_bytes(b"x" * size)
        while not try_upload(batch, key, tmp_path / "log"):
            pass
        assert (wait(stored_file(objects, key).size()), batch.has_hit_size_limit) == (40, is_cut)


@pytest.mark.parametrize(
    "text", [b"", b"\n", b"a" * 15 + b"\n" + b"b" * 40 + b"\n\n\nc", b"1234567\n" * 4]
)
@pytest.mark.parametrize("plain_bytes", [0, 2 * PART, 1000], ids=["packs", "both", "format 1"])
def test_lines_are_found_across_parts(small_parts, tmp_path, wait, text, plain_bytes):
    """A run that spans an upgrade has the start of a log in format 1, and the rest in packs."""
    objects = VolumeStore(tmp_path)
    wait(StoredFile(objects, "run/log").write(text[:plain_bytes]))
    if text[plain_bytes:]:
        wait(upload(objects, "run", ("log", plain_bytes, text[plain_bytes:])))
    stored = stored_file(objects, "log")
    lines = text.splitlines(keepends=True)
    assert wait(stored.size()) == len(text)
    for count in range(len(lines) + 2):
        assert text[wait(stored.tail_offset(count)) :] == b"".join(lines[-count:] if count else [])
        start = wait(stored.line_offset(count))
        assert wait(stored.read_lines(start, 2, 1000)) == b"".join(lines[count : count + 2])
    assert len(wait(stored.read_lines(0, 100, 20))) <= 20


def test_a_file_in_parts_is_read_whole_and_leaves_nothing_when_deleted(objects, small_parts, wait):
    stored = StoredFile(objects, "bundle")
    wait(stored.write(b"0123456789" * 5))
    assert (wait(stored.size()), wait(stored.read_all())) == (50, b"0123456789" * 5)
    wait(stored.delete())
    assert wait(objects.list_sizes("")) == {}


@given(
    st.lists(
        st.sampled_from(
            [
                "attempt_1",
                "children",
                "0" * 16,
                "steps",
                "..",
                ".",
                "",
                "run.json",
                "run.log",
                "1-a.out",
                "pods",
                "\n",
            ]
        ),
        max_size=6,
    )
)
def test_no_key_of_an_upload_leaves_the_runs_folder_or_replaces_its_summary(parts):
    key = "/".join(parts)
    try:
        [piece] = uploads.decode(uploads.encode([uploads.Piece(key, 0, b"x")]))
    except KubedagError:
        return
    assert piece.key == key
    assert not {"..", ".", "", "run.json", "pods", "\n"} & set(parts)


@given(
    st.binary(max_size=40),
    st.sampled_from(
        [b"", b'[["attempt_1/run.log", 0, 9]]\n', b"[[1]]\n", b'[["plan.json", -1, -1]]\n']
    ),
)
def test_any_bytes_as_an_upload_are_read_or_refused(tail, head):
    try:
        pieces = list(uploads.decode(head + tail))
    except KubedagError:
        return
    assert all(len(piece.data) == 9 for piece in pieces)
