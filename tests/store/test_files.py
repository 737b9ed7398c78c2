import asyncio
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedag.store import files
from kubedag.store.files import StoredFile
from kubedag_runner.errors import KubedagError
from kubedag_runner.pod import upload_batch
from kubedag_runner.pod.retries import Reply
from kubedag_runner.pod.upload_batch import UploadBatch, UploadError
from kubedag_runner.protocol import uploads
from kubedag_runner.protocol.arguments import RunStoreSettings

PART = 16


@pytest.fixture
def small_parts(monkeypatch):
    for module in (files, upload_batch):
        monkeypatch.setattr(module, "PART_BYTES", PART)
    monkeypatch.setattr(upload_batch, "_FLUSH_BYTES", 3 * PART)


class UnreliableServer:
    """Loses requests, breaks them off half-way, and loses answers."""

    def __init__(self, objects, rng, **limits):
        self.settings = RunStoreSettings("", **limits)
        self._objects = objects
        self._rng = rng

    def send(self, _method, _path, body):
        pieces = list(uploads.decode(body))
        outcome = self._rng.choice(["fine", "fine", "lost", "broken", "unanswered"])

        async def put():
            arrived = {"lost": [], "broken": pieces[:1]}.get(outcome, pieces)
            for piece in arrived:
                await self._objects.put(
                    StoredFile(self._objects, piece.key).part_key(piece.part), piece.data
                )

        asyncio.run(put())
        return Reply(200 if outcome == "fine" else 0, outcome)


async def content(file, start=0):
    return b"".join([data async for data in file.read(start)])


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
    stored = StoredFile(objects, key)
    written = b""
    for _ in range(8):
        written += rng.randbytes(rng.choice([0, 1, 15, 16, 40]))
        path.write_bytes(written)
        try_upload(batch, key, path)
        assert written.startswith(wait(content(stored)))
    while not try_upload(batch, key, path):
        pass
    assert wait(content(stored)) == written
    assert wait(stored.size()) == len(written)


def test_a_log_is_cut_at_the_runs_limit_and_that_is_noticed(objects, small_parts, tmp_path, wait):
    batch = UploadBatch(UnreliableServer(objects, random.Random(1), max_run_bytes=40))
    key = "attempt_1/run.log"
    for size, is_cut in ((40, False), (41, True)):
        (tmp_path / "log").write_bytes(b"x" * size)
        while not try_upload(batch, key, tmp_path / "log"):
            pass
        assert (wait(StoredFile(objects, key).size()), batch.has_hit_size_limit) == (40, is_cut)


@pytest.mark.parametrize(
    "text", [b"", b"\n", b"a" * 15 + b"\n" + b"b" * 40 + b"\n\n\nc", b"1234567\n" * 4]
)
def test_lines_are_found_across_parts(objects, small_parts, wait, text):
    stored = StoredFile(objects, "log")
    lines = text.splitlines(keepends=True)
    for start in range(0, len(text), PART):
        wait(objects.put(stored.part_key(start // PART), text[start : start + PART]))
    for count in range(len(lines) + 2):
        assert text[wait(stored.tail_offset(count)) :] == b"".join(lines[-count:] if count else [])
        start = wait(stored.line_offset(count))
        assert wait(stored.read_lines(start, 2, 1000)) == b"".join(lines[count : count + 2])
    assert len(wait(stored.read_lines(0, 100, 20))) <= 20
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
