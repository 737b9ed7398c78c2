"""The run store, through the server on the test cluster."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import requests

from kubedag_runner.names import namespace_short_id
from tests.bench.cluster import team
from tests.bench.figures import Figure, medians, timed
from tests.bench.filling import fill_volume
from tests.cluster import control_plane, rest
from tests.cluster.commands import kubectl
from tests.conftest import eventually
from tests.store.summaries import START, summary
from tests.testbed import bucket, node, release
from tests.testbed.machine import run

LOUD = "steps: [{id: loud, run: \"yes 'a line of some eighty characters, as a talkative program would print it ...' | head -c %d\"}]"


def store_volume():
    claim = json.loads(
        kubectl("get", "pvc", "kubedag-store", "-n", release.NAMESPACE, "-o", "json").stdout
    )
    volume = kubectl("get", "pv", claim["spec"]["volumeName"], "-o", "jsonpath={.spec.local.path}")
    return Path(volume.stdout)


def _fill(namespace, count):
    """All in one DAG and within a day, which is the hardest case for folders by date."""
    first = (datetime.now(UTC) - timedelta(days=1) - START).total_seconds() // 1
    runs = (summary(n, first + n * 80_000 // count, namespace=namespace) for n in range(count))
    fill_volume(store_volume(), runs)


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
                "rm",
                "-rf",
                *(store_volume() / namespace_short_id(ours.name) for ours in (small, large)),
            )
    yield Figure("The first page of 100,000 runs", long, "that of 1,000 runs", baseline, 2)


def _peak_while_reading(made, size):
    [server] = control_plane.pods("server")
    control_plane.forget_peak_memory(server)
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
    return control_plane.peak_megabytes(server)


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


def store_following():
    """From a step's `echo` until a follower has the line, through each of two servers on S3."""
    spec = "steps: [{run: 'sleep 3; for n in $(seq 60); do date +%s.%N; sleep 0.37; done'}]"

    def worst_delay(path, server):
        url = f"{rest.address(server)}/api/v1{path}/logs?follow=true"
        headers = {"Authorization": f"Bearer {rest.global_admin()}"}
        delays = []
        with requests.Session() as session:
            session.trust_env = False
            for line in session.get(url, headers=headers, stream=True).iter_lines(None):
                event = json.loads(line) if line else {}
                delays += [time.time() - float(text) for text in event.get("text", "").split()]
        assert len(delays) == 60
        return max(delays)

    with team() as ours, _two_servers_on_s3(), ThreadPoolExecutor() as pool:
        rest.global_admin()
        servers = control_plane.pods("server")
        path = ours.run(spec).path
        delays = list(pool.map(partial(worst_delay, path), servers))
    yield Figure("The slowest of 60 lines to reach a follower", max(delays), "a second", 1, 1)


@contextmanager
def _two_servers_on_s3():
    here = ("-n", release.NAMESPACE)
    keys = [f"--from-literal={name}={value}" for name, value in bucket.CREDENTIALS.items()]
    kubectl("create", "secret", "generic", "s3-keys", *here, *keys)
    with bucket.serving(node.ADDRESS, node.nsenter_command("--net")) as endpoint:
        s3 = {"bucket": bucket.NAME, "endpoint": endpoint, "credentialsSecret": "s3-keys"}
        try:
            release.install({"server": {"replicas": 2}, "store": {"s3": s3}})
            eventually(lambda: len(control_plane.pods("server")) == 2)
            yield
        finally:
            release.install()
            kubectl("delete", "secret", "s3-keys", *here)
            eventually(lambda: len(control_plane.pods("server")) == 1)


BENCHMARKS = [store_history, store_memory, store_following]
