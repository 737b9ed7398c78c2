"""The run store, through the server on the test cluster."""

import asyncio
import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from kubedag.store.history import RunHistory
from kubedag.store.objects import ObjectStore, map_concurrently
from kubedag_runner.names import namespace_short_id
from tests.bench.cluster import team
from tests.bench.figures import Figure, medians, timed
from tests.cluster import control_plane, rest
from tests.cluster.commands import kubectl
from tests.store.summaries import START, summary
from tests.testbed import release
from tests.testbed.machine import run

LOUD = "steps: [{id: loud, run: \"yes 'a line of some eighty characters, as a talkative program would print it ...' | head -c %d\"}]"


def _volume():
    claim = json.loads(
        kubectl("get", "pvc", "kubedag-store", "-n", release.NAMESPACE, "-o", "json").stdout
    )
    volume = kubectl("get", "pv", claim["spec"]["volumeName"], "-o", "jsonpath={.spec.local.path}")
    return Path(volume.stdout)


def _fill(namespace, count):
    """All in one DAG and within a day, which is the hardest case for folders by date."""
    history = RunHistory(ObjectStore.on_volume(_volume()), namespace)
    first = (datetime.now(UTC) - timedelta(days=1) - START).total_seconds() // 1
    runs = (summary(n, first + n * 80_000 // count, namespace=namespace) for n in range(count))
    asyncio.run(map_concurrently(lambda made: history.save(made, None), runs))


def store_history():
    with team() as small, team() as large:
        try:
            pages = []
            for ours, count in ((small, 1000), (large, 100_000)):
                _fill(ours.name, count)
                path = f"/namespaces/{ours.name}/dag-runs"
                assert (
                    rest.call("GET", path, rest.global_admin())["dagRuns"][0]["dagRunId"]
                    == f"run-{count - 1}"
                )
                pages.append(timed(lambda path=path: rest.call("GET", path, rest.global_admin())))
            baseline, long = medians(*pages, rounds=31)
        finally:
            run(
                "rm", "-rf", *(_volume() / namespace_short_id(ours.name) for ours in (small, large))
            )
    yield Figure("The first page of 100,000 runs", long, "that of 1,000 runs", baseline, 2)


def _in_server(script):
    command = ("exec", "-n", release.NAMESPACE, "deployment/kubedag-server", "--", "sh", "-c")
    return kubectl(*command, f"cd /proc/$(tr -d ' ' < /proc/1/task/1/children); {script}").stdout


def _peak_while_reading(made, size):
    _in_server("echo 5 > clear_refs")  # Forgets the peak so far.
    download = rest.send(
        "GET", f"{made.path}/steps/loud/log/download", rest.global_admin(), stream=True
    )
    assert sum(map(len, download.iter_content(1 << 20))) == size
    events = rest.send("GET", f"{made.path}/logs", rest.global_admin(), stream=True)
    assert sum(map(len, events.iter_content(1 << 20))) > size
    for query in ("tail=100000", f"offset={size // 100 + 1}"):
        assert rest.call("GET", f"{made.path}/steps/loud/log?{query}", rest.global_admin())[
            "content"
        ]
    return int(re.search(r"VmHWM:\s*(\d+)", _in_server("cat status"))[1]) * 1024 / 1e6


def store_memory():
    with team() as ours:
        runs = {size: ours.run(LOUD % size) for size in (1000, 10**9)}
        for made in runs.values():
            made.wait_for(lambda status: "finishedAt" in status, timeout=900)
            made.wait_until_stored()
        # Anew, so that memory which the upload left it with cannot hide anything.
        control_plane.scale("server", 0)
        control_plane.scale("server", 1)
        small, large = (_peak_while_reading(made, size) for size, made in runs.items())
    work = "The server's memory while a 1 GB log is read (at most 50 MB more)"
    yield Figure(
        work, large, "while a 1 kB log is read", small, round((small + 50) / small, 2), "MB"
    )


BENCHMARKS = [store_history, store_memory]
