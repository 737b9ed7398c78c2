"""A run store that the previous release's code wrote opens, beside runs of today's format."""

from kubedag.store.index import RunFilter
from kubedag.store.runs import StoredRun
from kubedag.store.step_logs import LogCursor
from kubedag.store.volume import VolumeStore
from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from tests.store.summaries import history_of, summary, upload
from tests.testbed import previous_release

LONG_LOG = b"".join(b"%d\n" % number for number in range(400_000))
WRITE_FAILED_RUN = """
import asyncio, sys
from pathlib import Path
from kubedag.store.files import StoredFile
from kubedag.store.history import History
from kubedag.store.objects import Objects
from kubedag.store.summary import Summary
from kubedag_runner.records.record import Phase, RunRecord, StepRecord

async def main():
    objects = Objects.on_volume(Path(sys.argv[1]))
    summary = Summary.model_validate_json(sys.argv[2])
    step = StepRecord("load", Phase.FAILED, log="steps/1-load")
    files = {
        "status.json": RunRecord("team", "etl", "run-1", 1, Phase.FAILED, steps=[step]).to_json(),
        "steps/1-load.out": b"".join(b"%d\\n" % number for number in range(400_000)),
        "steps/1-load.err": b"it broke\\n",
        "workspace.json": b'{"digest": "%s"}' % (b"a" * 64),
        "workspace.tar.gz": b"archive",
    }
    for name, data in files.items():
        await StoredFile(objects, f"{summary.folder}/attempt_1/{name}").write(data)
    await History(objects, "team").save(summary, None)

asyncio.run(main())
"""


async def output_of(run, attempt):
    record = await run.read_record(attempt)
    log = run.step_log(record, record.steps[0])
    return b"".join([chunk.data async for chunk in LogCursor().read(log, is_complete=True)])


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


async def test_a_run_of_format_1_is_listed_read_retried_and_deleted_in_place(tmp_path):
    fields = summary(1, 10, phase=Phase.FAILED).model_dump_json(exclude={"version"})
    written = previous_release.python("-c", WRITE_FAILED_RUN, tmp_path, fields)
    assert written.returncode == 0, written.stderr
    released_files = files_in(tmp_path)
    objects = VolumeStore(tmp_path)
    history = history_of(objects)
    for number, seconds in ((0, 5), (2, 15)):
        await history.save(summary(number, seconds), None)

    newest, old, oldest = (await history.list_page(RunFilter("etl"), 10)).summaries
    assert [run.version for run in (newest, old, oldest)] == [2, 1, 2]
    await history.compact(old.folder)
    assert released_files.items() <= files_in(tmp_path).items()
    run = StoredRun.open(history, old)
    assert await output_of(run, 1) == LONG_LOG + b"it broke\n"
    assert await (await run.find_resumable_workspace(2)).file.read_all() == b"archive"

    step = StepRecord("load", Phase.SUCCEEDED, log="steps/1-load")
    record = RunRecord("team", "etl", "run-1", 2, Phase.SUCCEEDED, steps=[step])
    pieces = [
        ("attempt_2/status.json", 0, record.to_json()),
        ("attempt_2/steps/1-load.out", 0, b"ok"),
    ]
    await upload(objects, old.folder, *pieces, writer=4)
    retried = old.replace(attempt=2, phase=Phase.SUCCEEDED)
    await history.save(retried, old)
    await history.compact(old.folder)
    run = StoredRun.open(history, await history.find_summary("run-1"))
    assert await output_of(run, 2) == b"ok"
    assert await output_of(run, 1) == LONG_LOG + b"it broke\n"
    assert (await history.list_page(RunFilter(), 10)).summaries == [newest, retried, oldest]

    for stored in (newest, retried, oldest):
        await history.delete(stored)
    assert files_in(tmp_path) == {}
