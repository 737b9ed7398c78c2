"""Runs on the test cluster, from creation to a final status as a watch sees it."""

import time
from contextlib import contextmanager
from functools import cache

from kubernetes import client, watch

from kubedag.cluster.kinds import Kind
from kubedag.resources.base import GROUP, VERSION
from tests.bench.figures import Figure, medians
from tests.bench.local import chain_of
from tests.cluster import kit
from tests.testbed import release

JOBS = Kind("batch/v1", "Job", "jobs")
_QUIET_SECONDS = 3


@cache
def _cluster():
    release.bring_up()


@contextmanager
def team():
    _cluster()
    made = kit.Team()
    try:
        yield made
    finally:
        made.remove()


def _until(group, version, plural, namespace, create, is_done):
    # The pods of the round before are still being torn down.
    time.sleep(_QUIET_SECONDS)
    started = time.perf_counter()
    name = create()
    listing = client.CustomObjectsApi(kit.client_for(None)).list_namespaced_custom_object
    where = {"field_selector": f"metadata.name={name}", "timeout_seconds": 300}
    for event in watch.Watch().stream(listing, group, version, namespace, plural, **where):
        if is_done(event["object"].get("status", {})):
            return time.perf_counter() - started
    raise RuntimeError(f"{name} did not succeed")


def a_run(team, spec):
    dag = team.dag(spec)

    def is_done(status):
        assert status.get("phase") != "Failed", status
        return status.get("phase") == "Succeeded"

    return lambda: _until(
        GROUP, VERSION, "dagruns", team.name, lambda: team.start(dag).name, is_done
    )


def a_job(team):
    container = {
        "name": "echo",
        "image": release.image("busybox"),
        "command": ["echo", "hello"],
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
    security = {
        "runAsNonRoot": True,
        "runAsUser": 65532,
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    pod = {"restartPolicy": "Never", "securityContext": security, "containers": [container]}
    job = {
        "metadata": {"generateName": "job-", "namespace": team.name},
        "spec": {"template": {"spec": pod}},
    }

    def create():
        return kit.create(JOBS, job)["metadata"]["name"]

    return lambda: _until(
        "batch", "v1", "jobs", team.name, create, lambda status: status.get("succeeded")
    )


def cluster_chain():
    with team() as ours:
        job, run = medians(a_job(ours), a_run(ours, chain_of(20)), rounds=7)
    yield Figure("20 steps in a row on the cluster", run, "a one-container Job", job, 0.5)


def cluster_container():
    with team() as ours:
        contained = f"container: {{image: '{release.image('busybox')}'}}\n{chain_of(20)}"
        job, run = medians(a_job(ours), a_run(ours, contained), rounds=7)
    yield Figure("20 steps in the DAG's container", run, "a one-container Job", job, 1)


BENCHMARKS = [cluster_chain, cluster_container]
