"""What the store and the control plane cost over time, on a simulated clock."""

import asyncio
import base64
import json
import random
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import count
from multiprocessing import get_context
from pathlib import Path

from kubedag.resources.finished_run import FinishedRun
from kubedag.scheduling import retention
from kubedag.scheduling.finished_runs import FinishedRunIndex
from kubedag.store.objects import Space
from kubedag.store.volume import VolumeStore
from kubedag_runner.pod.retries import Reply
from kubedag_runner.pod.uploader import LogUploader
from kubedag_runner.protocol import uploads
from kubedag_runner.records import timeline
from kubedag_runner.records.folder import AttemptPaths, RunFolder
from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from kubedag_runner.values.masking import Masker
from tests.bench.figures import Figure
from tests.bench.filling import fill_volume
from tests.bench.simulation import DAG, NAMESPACE, InlineExecutor, SimulatedServer
from tests.store.memory import MemoryStore
from tests.store.summaries import summary

_MINUTES_PER_DAY = 24 * 60
_LEVEL_DAY = 60
"""Twice the default retention."""
_VOLUME_BYTES = 10 * 2**30
_VOLUME_INODES = _VOLUME_BYTES // 16384
_BLOCK_BYTES = 4096


def _small_run_upload():
    """Five steps that print ten lines each."""
    steps = [StepRecord(f"step{n}", Phase.SUCCEEDED, log=f"steps/{n}-step") for n in range(5)]
    record = RunRecord(NAMESPACE, DAG, "run", 1, Phase.SUCCEEDED, steps=steps)
    lines = b"".join(b"row %d of the table was loaded\n" % number for number in range(10))
    files = {"attempt_1/status.json": record.to_json(), "attempt_1/run.log": lines}
    for step in steps:
        files[f"attempt_1/{step.log}.out"] = lines
        files[f"attempt_1/{step.log}.times"] = bytes(timeline.MARK_BYTES)
    return uploads.encode([uploads.Piece(key, 0, data) for key, data in files.items()])


class _UnmeasuredStore(MemoryStore):
    """A listing takes no simulated time, so the server would measure the usage after each run."""

    async def measure(self, _folder):
        return Space()


async def _live_through_a_year():
    """Return the levels on day 60 and on day 365."""
    asyncio.get_running_loop().set_default_executor(InlineExecutor())
    objects = _UnmeasuredStore()
    server = SimulatedServer(objects)
    dagruns = FinishedRunIndex()
    limits = retention.Limits(server.settings.max_finished_runs, {}, {})
    body = _small_run_upload()
    levels = []
    for minute in range(1, 365 * _MINUTES_PER_DAY + 1):
        run = server.start_run()
        await server.receive(server.credential_for(run), body, sequence=1)
        server.finish_run(run)
        dagruns.replace(None, FinishedRun.from_manifest(run))
        await server.settle()

        generated = dagruns.of_dag(NAMESPACE, DAG).generated
        expired = generated[: retention.find_expired(generated, None, server.clock.now()).run_count]
        for deleted in expired or list(retention.find_surplus(dagruns, limits, lambda _: True)):
            dagruns.replace(deleted, None)
            version = {"resourceVersion": run["metadata"]["resourceVersion"]}
            server.backend.archiver.runs.remove(
                {"metadata": deleted.metadata.to_manifest() | version}
            )
        server.clock.advance(60)
        await server.settle()
        if minute in (_LEVEL_DAY * _MINUTES_PER_DAY, 365 * _MINUTES_PER_DAY):
            blocks = sum(-(-len(data) // _BLOCK_BYTES) for data in objects.content.values())
            levels.append(
                {
                    "dagruns": dagruns.count_by_namespace.total(),
                    "objects": len(objects.content),
                    "megabytes": blocks * _BLOCK_BYTES / 1e6,
                    "memory": _resident_megabytes(),
                }
            )
    return levels


def _resident_megabytes():
    return int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def _simulate_year():
    return asyncio.run(_live_through_a_year())


def years_levels():
    # In a new process, where no memory that another benchmark has freed can hide a growth.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        early, late = pool.submit(_simulate_year).result()
    work = "after a year of a DAG that runs every minute"
    then = f"on day {_LEVEL_DAY}"
    yield Figure(f"DAGRuns {work}", late["dagruns"], "the chart's limit", 30_000, 1, "runs")
    yield Figure(f"Objects {work}", late["objects"], then, early["objects"], 1.01, "objects")
    yield Figure("The same", late["objects"], "the volume's inodes", _VOLUME_INODES, 1, "objects")
    yield Figure("Their blocks", late["megabytes"], "the volume", _VOLUME_BYTES / 1e6, 1, "MB")
    yield Figure(f"Memory {work}", late["memory"], then, early["memory"], 1.1, "MB")


async def _time_retention_passes(folders, dag_spec):
    servers = [SimulatedServer(VolumeStore(folder), dag_spec) for folder in folders]
    seconds = [[] for _ in servers]
    for _ in range(22):
        for server, times in zip(servers, seconds, strict=True):
            await server.settle()
            started = time.perf_counter()
            server.backend.retention.start_sweeping(NAMESPACE)
            await server.settle()
            times.append(time.perf_counter() - started)
    return [sorted(times)[len(times) // 2] for times in seconds]


def years_retention_pass():
    span = 29 * 86400
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, "short"), Path(scratch, "long")]
        for folder, run_count in zip(folders, (1000, 100_000), strict=True):
            runs = (summary(n, n * span // run_count - span) for n in range(run_count))
            fill_volume(folder, runs)
        for rule in ("hist_retention_days: 30", "hist_retention_runs: 100000"):
            spec = f"{{{rule}, steps: [{{run: x}}]}}"
            short, long = asyncio.run(_time_retention_passes(folders, spec))
            work = f"A retention pass over 100,000 runs with {rule}"
            yield Figure(work, long * 1000, "one over 1,000", short * 1000, 2, "ms")


class _UploadsToSimulatedServer:
    """Stands in for the pod's ServerClient."""

    def __init__(self, server, credential):
        self.settings = server.settings.runner.store.for_runner()
        self._server = server
        self._credential = credential
        self._loop = asyncio.get_running_loop()
        self._numbers = count(1)

    def upload(self, body, follows):
        sequence = next(self._numbers)
        request = self._server.receive(self._credential, body, sequence, follows)
        return sequence, Reply(200, asyncio.run_coroutine_threadsafe(request, self._loop).result())


async def _print_for_an_hour(folder, make_line):
    """Return the store's traffic and the log's size."""
    objects = MemoryStore()
    server = SimulatedServer(objects)
    run = server.start_run()
    step = StepRecord("print", Phase.RUNNING, log="steps/1-print")
    record = RunRecord(NAMESPACE, DAG, run["metadata"]["name"], 1, Phase.RUNNING, steps=[step])
    attempt = RunFolder(folder).attempt(1)
    (attempt / "steps").mkdir(parents=True)
    log = attempt / f"{step.log}.out"
    marks = timeline.TimelineWriter(str(attempt / step.log))
    client = _UploadsToSimulatedServer(server, server.credential_for(run))
    uploader = LogUploader(client, Masker(), record, server.clock)
    uploader.track(AttemptPaths(RunFolder(folder), record, attempt, folder / "artifacts"))
    rounds = count(1)

    async def print_while_the_uploader_sleeps(seconds):
        number = next(rounds)
        for _ in range(2):
            marks._last_stream = ""  # The real clock has hardly moved, and a line gets its mark.
            marks.mark("stdout")
            with log.open("ab") as file:
                file.write(make_line(number))
        server.clock.advance(seconds)
        await server.settle()
        if server.clock.monotonic() >= 3600:
            await uploader.stop()

    server.clock.sleep = print_while_the_uploader_sleeps
    await uploader.upload_periodically()
    step.phase = record.phase = Phase.SUCCEEDED
    assert await uploader.upload() is None
    server.finish_run(run)
    await server.settle()
    history = server.backend.archiver.history(NAMESPACE)
    stored = history.files((await history.find_summary(record.run_id)).folder)
    assert await stored.file(f"attempt_1/{step.log}.out").read_all() == log.read_bytes()
    return objects.traffic, log.stat().st_size


def years_slow_log():
    rng = random.Random(1)

    def json_line(number):
        fields = {"level": "info", "batch": number, "rows": rng.randrange(10**6)}
        return (
            json.dumps(fields | {"id": rng.randbytes(8).hex(), "msg": "batch loaded"}).encode()
            + b"\n"
        )

    def base64_line(_number):
        return base64.b64encode(rng.randbytes(72)) + b"\n"

    for name, make_line in (("JSON", json_line), ("random Base64", base64_line)):
        with tempfile.TemporaryDirectory() as folder:
            traffic, size = asyncio.run(_print_for_an_hour(Path(folder), make_line))
        work = f"an hour of {name} lines"
        yield Figure(f"PUTs for {work}", traffic["puts"], "one every 10 s", 360, 1, "PUTs")
        yield Figure(
            f"Upload for {work}", traffic["bytes written"] / 1e6, "the log", size / 1e6, 3, "MB"
        )


BENCHMARKS = [years_slow_log, years_retention_pass, years_levels]
