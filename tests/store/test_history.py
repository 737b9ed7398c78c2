import json
import random
from datetime import timedelta

import pytest

from kubedag.settings import BucketSettings
from kubedag.store.history import RunHistory, list_merged_page
from kubedag.store.index import RunFilter
from kubedag.store.objects import ObjectStore, StoreError, map_concurrently
from kubedag.store.pack_reader import PackReader
from kubedag.store.runs import StoredRun
from kubedag.store.volume import VolumeStore
from kubedag_runner.errors import KubedagError
from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from tests.store.summaries import START, history_of, summary, upload
from tests.testbed import bucket


async def all_pages(history, run_filter, size):
    run_ids = []
    cursor = ""
    while True:
        page, cursor = await history.list_page(run_filter, size, cursor)
        assert len(page) == size or not cursor
        run_ids += [run.run_id for run in page]
        if not cursor:
            return run_ids


def test_pages_hold_each_run_of_both_formats_once_and_newest_first_under_every_filter(
    objects, wait
):
    history = history_of(objects)
    rng = random.Random(7)
    runs = []
    seconds = 0
    for number in range(1, 25):
        seconds += rng.choice([0, 0, 1, 9, 1000, 90_000, 20_000_000])
        phase = rng.choice([Phase.SUCCEEDED, Phase.FAILED, Phase.RUNNING])
        dag = rng.choice(["etl", "report"])
        runs.insert(0, summary(number, seconds, dag, phase, version=rng.choice([1, 2])))
    wait(map_concurrently(lambda run: history.save(run, None), rng.sample(runs, len(runs))))
    wait(map_concurrently(history.compact, [run.folder for run in runs[::2]]))
    middle = runs[12].created_at
    for run_filter, passes, size in [
        (RunFilter(), lambda run: True, 7),
        (RunFilter("etl"), lambda run: run.dag == "etl", 1),
        (RunFilter(phases={Phase.FAILED}), lambda run: run.phase is Phase.FAILED, 2),
        (RunFilter(since=middle), lambda run: run.created_at >= middle, 5),
        (RunFilter(until=middle), lambda run: run.created_at <= middle, 5),
        (RunFilter(run_id="n-2"), lambda run: "n-2" in run.run_id, 50),
    ]:
        assert wait(all_pages(history, run_filter, size)) == [r.run_id for r in runs if passes(r)]
    assert sorted(wait(history.list_dags())) == ["etl", "report"]
    assert wait(history_of(objects, "other").list_page(RunFilter(), 10)) == ([], "")


def test_a_run_moves_through_its_phases_and_leaves_nothing_when_deleted(objects, wait):
    history = history_of(objects)
    running = summary(1, phase=Phase.RUNNING)
    wait(history.save(running, None))
    assert wait(history.list_open()) == [running]
    wait(objects.put(f"{running.folder}/attempt_1/run.log", b"x"))
    ended = running.as_orphaned(START + timedelta(seconds=5))
    wait(history.save(ended, running))
    assert wait(history.list_open()) == [ended]
    wait(history.compact(ended.folder))
    assert wait(history.list_open()) == []
    assert wait(history.list_page(RunFilter(phases={Phase.RUNNING}), 10))[0] == []
    assert (
        wait(history.list_page(RunFilter(), 10))[0]
        == [ended]
        == [wait(history.find_summary("run-1"))]
    )
    wait(history.delete(ended))
    assert wait(objects.list_sizes("")) == {}


def test_a_name_that_is_used_again_hides_no_earlier_run(objects, wait):
    history = history_of(objects)
    for number in (1, 2):
        wait(history.save(summary(number, number, run_id="nightly"), None))
    assert wait(all_pages(history, RunFilter(), 10)) == ["nightly", "nightly.00000001"]
    assert [wait(history.find_summary(name)).order for name in ("nightly", "nightly.00000001")] == [
        2,
        1,
    ]


def test_a_damaged_or_newer_summary_is_named_and_hides_no_other(objects, wait):
    history = history_of(objects)
    runs = [summary(number, number) for number in (1, 2, 3)]
    wait(map_concurrently(lambda run: history.save(run, None), runs))
    wait(objects.put(f"{runs[0].folder}/run.json", b'{"version": 1, "na'))
    wait(objects.put(f"{runs[1].folder}/run.json", b'{"version": 3}'))
    assert wait(all_pages(history, RunFilter(), 10)) == ["run-3"]
    for name, message in (("run-1", "damaged"), ("run-2", "newer kubedag")):
        with pytest.raises(KubedagError, match=message):
            wait(history.find_summary(name))


def test_what_a_pod_wrote_cannot_change_whose_run_it_is_or_lead_to_other_files(objects, wait):
    ended = summary(1, phase=Phase.FAILED, started_by="someone", reason="OutOfMemory")
    run = StoredRun.open(history_of(objects), ended)
    step = StepRecord("a", Phase.RUNNING, started_at="soon", log="../../../../../other/secret")
    forged = RunRecord(
        "other", "other", "other", phase=Phase.SUCCEEDED, started_by="admin", steps=[step]
    )
    wait(upload(objects, ended.folder, ("attempt_1/status.json", 0, forged.to_json())))
    record = wait(run.read_record())
    assert (record.namespace, record.dag, record.started_by) == ("team", "etl", "someone")
    assert (record.phase, record.steps[0].phase, record.steps[0].started_at) == (
        "Failed",
        "Aborted",
        "",
    )
    assert run.step_log(record, record.steps[0]).stdout.key == "no-log.out"
    wait(upload(objects, ended.folder, ("attempt_1/status.json", 0, b'{"steps": 3}'), sequence=2))
    run.files.reload()
    assert wait(run.read_record()).reason == "OutOfMemory"
    assert [wait(run.find_sub_run(name)) for name in ("..", "a/b", "missing")] == [None] * 3


def test_a_bucket_that_does_not_exist_is_an_error_and_not_an_empty_history(
    moto_endpoint, wait, monkeypatch
):
    for name, value in bucket.CREDENTIALS.items():
        monkeypatch.setenv(name, value)
    objects = ObjectStore.in_bucket(BucketSettings(bucket="missing", endpoint=moto_endpoint))
    for work in (
        objects.put("a", b""),
        history_of(objects).list_page(RunFilter(), 1),
    ):
        with pytest.raises(StoreError):
            wait(work)


def test_one_page_merges_several_namespaces_newest_first(objects, wait):
    histories = {name: history_of(objects, name) for name in ("team", "other")}
    for number, name in enumerate(["team", "other", "other", "other", "team"], start=1):
        wait(histories[name].save(summary(number, number, namespace=name), None))
    pages = []
    cursor = ""
    while cursor or not pages:
        runs, cursor = wait(list_merged_page(list(histories.values()), RunFilter(), 2, cursor))
        pages.append([run.order for run in runs])
    assert pages == [[5, 4], [3, 2], [1]]


@pytest.mark.parametrize(
    ("attempts", "digest", "note"),
    [
        (["kept"], "a" * 64, ""),
        (["never started"], "", ""),
        (["kept", "never started"], "a" * 64, ""),
        (["kept", "lost"], "a" * 64, "This attempt goes on from attempt 1, because the workspace of attempt 2 was not kept: too large."),
        (["lost"], "", "Every step runs again, because the workspace of attempt 1 was not kept: too large."),
        (["kept", "succeeded"], "", "Every step runs again, because attempt 2 succeeded."),
        (["kept", "succeeded", "lost"], "", "Every step runs again, because the workspace of attempt 3 was not kept: too large."),
    ],
)  # fmt: skip
def test_an_attempt_starts_from_the_newest_workspace_since_the_last_success(
    tmp_path, wait, attempts, digest, note
):
    history = RunHistory(PackReader(VolumeStore(tmp_path)), "team")
    run = StoredRun.open(history, summary(1, phase=Phase.QUEUED, attempt=len(attempts) + 1))
    notes = {"kept": {"digest": "a" * 64}, "lost": {"cause": "too large"}, "succeeded": {}}
    for number, outcome in enumerate(attempts, start=1):
        if outcome == "never started":
            continue
        phase = Phase.SUCCEEDED if outcome == "succeeded" else Phase.FAILED
        record = RunRecord("team", "etl", "run-1", number, phase, steps=[StepRecord("a", phase)])
        folder = f"attempt_{number}"
        files = {
            "status.json": record.to_json(),
            "workspace.json": json.dumps(notes[outcome]).encode(),
        }
        if outcome == "kept":
            files["workspace.tar.gz"] = b"archive"
        pieces = [(f"{folder}/{name}", 0, data) for name, data in files.items()]
        wait(upload(history.objects, run.summary.folder, *pieces))
    workspace = wait(run.find_resumable_workspace(len(attempts) + 1))
    assert workspace.digest == digest
    assert workspace.note == note
    assert (workspace.file is not None) == bool(digest)
