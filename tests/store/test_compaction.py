"""What was acknowledged is read back once, however the run's packs are merged or the server dies."""

import copy
import os
import random
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from kubedag.store import compaction
from kubedag.store.index import RunFilter
from kubedag.store.volume import VolumeStore
from kubedag_runner.errors import KubedagError
from kubedag_runner.records.record import Phase
from tests.store.memory import Killed, MemoryStore
from tests.store.summaries import history_of, summary, upload

RUNNING = summary(1, phase=Phase.RUNNING)
ENDED = summary(1)
FOLDER = ENDED.folder
RECORD = "attempt_1/status.json"
LOG = "attempt_1/steps/1-a.out"


@pytest.fixture
def small_thresholds(monkeypatch):
    monkeypatch.setattr(compaction, "SEGMENTS_PER_MERGE", 2)
    monkeypatch.setattr(compaction, "_LARGE_SEGMENT_BYTES", 600)
    monkeypatch.setattr(compaction, "_MIN_AVERAGE_EXTENT_BYTES", 100)
    monkeypatch.setattr(compaction, "_MAX_REWRITTEN_BYTES", 500)


class Pod:
    """Uploads logs that grow and a record that changes, and remembers what it should read back."""

    def __init__(self, objects, seed):
        self.objects = objects
        self.expected = {}
        self._rng = random.Random(seed)
        self._sequence = count(1)

    async def send_more(self):
        rng = self._rng
        key = f"attempt_1/steps/{rng.randrange(3)}-a.out"
        before = self.expected.get(key, b"")
        content = before + rng.randbytes(rng.choice([1, 30, 30, 700]))
        # After a lost answer a pod sends some bytes again.
        start = rng.choice([len(before), len(before), rng.randint(0, len(before))])
        record = rng.randbytes(rng.randrange(1, 40))
        pieces = [(key, start, content[start:]), (RECORD, 0, record)]
        await upload(self.objects, FOLDER, *pieces, sequence=next(self._sequence))
        self.expected |= {key: content, RECORD: record}


async def read_back(objects, keys):
    files = history_of(objects).files(FOLDER)
    return {key: await files.file(key).read_all() for key in keys}


async def exercise(objects, seed, rounds):
    rng = random.Random(seed)
    pod = Pod(objects, seed)
    history = history_of(objects)
    await history.save(ENDED, None)
    for _ in range(rounds):
        await pod.send_more()
        earlier_reader = history.files(FOLDER)
        await earlier_reader.snapshot()
        if rng.random() < 0.5:
            await rng.choice([history.merge_segments] * 3 + [history.compact])(FOLDER)
        for key, content in pod.expected.items():
            assert await earlier_reader.file(key).read_all() == content
    await history.compact(FOLDER)
    assert await read_back(objects, pod.expected) == pod.expected
    await history.delete(ENDED)
    assert await objects.list_sizes("") == {}


@pytest.mark.parametrize("seed", range(20))
async def test_files_read_the_same_through_any_mix_of_merges(small_thresholds, seed):
    await exercise(MemoryStore(), seed, rounds=40)


async def test_the_same_holds_in_real_storage(objects, small_thresholds):
    await exercise(objects, seed=1, rounds=8)


@pytest.mark.parametrize("seed", range(3))
async def test_a_server_that_dies_at_any_write_loses_and_doubles_nothing(small_thresholds, seed):
    async def live_through(pod):
        history = history_of(pod.objects)
        await history.save(RUNNING, None)
        for number in range(1, 10):
            await pod.send_more()
            if number % 3 == 0:
                await history.merge_segments(FOLDER)
        await history.save(ENDED, RUNNING)
        await history.compact(FOLDER)

    for changes in count():
        objects = MemoryStore()
        objects.changes_left = changes
        pod = Pod(objects, seed)
        with suppress(Killed):
            await live_through(pod)
            break
        objects.changes_left = None
        assert await read_back(objects, pod.expected) == pod.expected

        # The next server saves the summary if it is behind, and compacts the runs that are open.
        history = history_of(objects)
        stored = await history.read_summary(FOLDER)
        if stored != ENDED:
            await history.save(ENDED, stored)
        for run in await history.list_open():
            await history.compact(run.folder)
        assert await read_back(objects, pod.expected) == pod.expected
        assert (await history.list_page(RunFilter(), 10)).summaries == [ENDED]
        assert f"{FOLDER}/run.json" not in objects.content
    assert changes > 25


async def test_a_deletion_that_is_cut_short_can_be_repeated():
    whole = MemoryStore()
    await history_of(whole).save(ENDED, None)
    await upload(whole, FOLDER, (LOG, 0, random.Random(1).randbytes(300_000)))
    await history_of(whole).compact(FOLDER)
    for changes in range(len(whole.content)):
        objects = copy.deepcopy(whole)
        objects.changes_left = changes
        with pytest.raises(Killed):
            await history_of(objects).delete(ENDED)
        objects.changes_left = None
        await history_of(objects).delete(ENDED)
        assert objects.content == {}


async def test_a_write_to_a_volume_is_synced_with_every_folder_entry_that_leads_to_it(
    tmp_path, monkeypatch
):
    synced = []
    real_fsync = os.fsync

    def fsync(descriptor):
        real_fsync(descriptor)
        synced.append((os.fstat(descriptor).st_ino, (tmp_path / "a/b/file").exists()))

    monkeypatch.setattr(os, "fsync", fsync)
    await VolumeStore(tmp_path).put("a/b/file", b"content")
    file, *folders = [(tmp_path / path).stat().st_ino for path in ("a/b/file", "a/b", "a", "")]
    # The content is on the disk before it gets its name, and the name before the answer.
    assert synced[0] == (file, False)
    assert sorted(synced[1:]) == sorted((folder, True) for folder in folders)


async def store_small_runs(objects, run_count):
    history = history_of(objects)
    for number in range(run_count):
        running = summary(number, 60 * number, phase=Phase.RUNNING)
        await history.save(running, None)
        logs = [(f"attempt_1/steps/{step}-a.out", 0, b"a line\n") for step in range(200)]
        await upload(objects, running.folder, *logs)
        await upload(objects, running.folder, (RECORD, 0, b"{}"), ("plan.json", 0, b"{}"))
        await history.save(summary(number, 60 * number), running)
        await history.compact(running.folder)


async def test_a_finished_run_of_200_steps_takes_four_objects_under_its_date(objects):
    await store_small_runs(objects, 2)
    keys = await objects.list_sizes("")
    assert len(keys) == 8
    assert sum("/dag-runs/2030/01/31/dag-run_" in key for key in keys) == 1


async def test_it_takes_less_than_four_inodes_with_its_share_of_the_folders(tmp_path):
    objects = VolumeStore(tmp_path)
    await store_small_runs(objects, 30)
    inodes = {path.stat().st_ino for path in Path(tmp_path).rglob("*")}
    assert len(inodes) < 4 * 30
    assert (await objects.measure("")).objects == len(inodes)


async def test_a_large_log_is_compressed_and_its_middle_and_end_are_read_without_the_rest():
    objects = MemoryStore()
    history = history_of(objects)
    text = b"".join(b"row %d was loaded\n" % number for number in range(1_000_000))
    await history.save(ENDED, None)
    for start in range(0, len(text), 4 << 20):
        await upload(objects, FOLDER, (LOG, start, text[start : start + (4 << 20)]))
    await history.compact(FOLDER)
    stored_bytes = sum(map(len, objects.content.values()))
    assert stored_bytes < len(text) / 4
    assert objects.traffic["bytes written"] < 1.1 * stored_bytes

    objects.traffic.clear()
    log = history_of(objects).files(FOLDER).file(LOG)
    assert await log.read_lines(await log.tail_offset(1), 1, 99) == b"row 999999 was loaded\n"
    middle = await log.line_offset(500_000)
    assert await log.read_lines(middle, 1, 99) == b"row 500000 was loaded\n"
    assert objects.traffic["bytes read"] < stored_bytes / 4


async def test_a_merge_does_not_fetch_what_is_superseded():
    objects = MemoryStore()
    rng = random.Random(1)
    for number in range(4):
        pieces = [(LOG, number, b"x"), (RECORD, 0, rng.randbytes(3 << 20))]
        await upload(objects, FOLDER, *pieces, sequence=number + 1)
    await history_of(objects).merge_segments(FOLDER)
    assert objects.traffic["bytes read"] < 1 << 20
    assert sum(map(len, objects.content.values())) < 4 << 20
    assert await read_back(objects, [LOG]) == {LOG: b"xxxx"}


async def test_a_later_pod_replaces_a_file_and_does_not_mix_with_it():
    objects = MemoryStore()
    await upload(objects, FOLDER, (LOG, 0, b"new"), writer=4)
    await upload(objects, FOLDER, (LOG, 0, b"an older and longer text"), writer=2)
    assert await read_back(objects, [LOG]) == {LOG: b"new"}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda pack: pack[:-2] + b"xx", "damaged"),
        (lambda pack: pack[: pack.index(b"\n") + 5], "damaged"),
        (lambda pack: b"nonsense", "damaged"),
        (lambda pack: pack.replace(b'"version":2', b'"version":3', 1), "newer kubedag"),
    ],
)
async def test_a_damaged_or_newer_pack_is_an_error_and_never_wrong_content(damage, message):
    objects = MemoryStore()
    await history_of(objects).save(ENDED, None)
    await upload(objects, FOLDER, (LOG, 0, b"text"))
    await history_of(objects).compact(FOLDER)
    await objects.put(f"{FOLDER}.pack", damage(objects.content[f"{FOLDER}.pack"]))
    with pytest.raises(KubedagError, match=message):
        await read_back(objects, [LOG])
