"""Runs on the test cluster, from creation to a final status as a watch sees it."""

import json
import re
import time
from contextlib import contextmanager
from functools import cache

from kubedag.cluster import kinds
from kubedag.resources.base import GROUP
from tests.bench.figures import Figure, medians
from tests.bench.local import LOOP, chain_of
from tests.cluster.kubernetes_api import (
    call_api,
    create_object,
    get_object,
    list_objects,
    plain_pod_spec,
    watch_object,
)
from tests.cluster.teams import Team
from tests.conftest import eventually
from tests.testbed import release

_QUIET_SECONDS = 3


@cache
def _cluster():
    release.bring_up()


@contextmanager
def team():
    _cluster()
    made = Team(is_strict=False)
    try:
        yield made
    finally:
        made.remove()
        # Kubernetes empties the namespace some seconds later, which the next benchmark would count.
        eventually(lambda: not get_object(kinds.CORE_NAMESPACES, "", made.name), 600, pause=0.5)


def _until(kind, namespace, create, is_done):
    # The pods of the round before are still being torn down.
    time.sleep(_QUIET_SECONDS)
    started = time.perf_counter()
    name = create()
    for resource in watch_object(kind, namespace, name):
        if is_done(resource.get("status", {})):
            return time.perf_counter() - started
    raise RuntimeError(f"{name} did not succeed")


def timed_run(team, spec):
    dag = team.apply_dag(spec)

    def is_done(status):
        assert status.get("phase") != "Failed", status
        return status.get("phase") == "Succeeded"

    return lambda: _until(kinds.RUNS, team.name, lambda: team.start(dag).name, is_done)


def _made(team, kind, spec, is_done):
    manifest = {"metadata": {"generateName": "baseline-", "namespace": team.name}, "spec": spec}
    return lambda: _until(
        kind, team.name, lambda: create_object(kind, manifest)["metadata"]["name"], is_done
    )


def timed_job(team):
    return _made(
        team,
        kinds.JOBS,
        {"template": {"spec": plain_pod_spec("busybox", "echo", "hello")}},
        lambda status: status.get("succeeded"),
    )


def cluster_chain():
    with team() as ours:
        job, run = medians(timed_job(ours), timed_run(ours, chain_of(20)), rounds=7)
    yield Figure("20 steps in a row on the cluster", run, "a one-container Job", job, 0.5)


def cluster_container():
    with team() as ours:
        contained = f"container: {{image: '{release.image('busybox')}'}}\n{chain_of(20)}"
        job, run = medians(timed_job(ours), timed_run(ours, contained), rounds=7)
    yield Figure("20 steps in the DAG's container", run, "a one-container Job", job, 1)


def cluster_long_chain():
    with team() as ours:
        shell = _made(
            ours,
            kinds.PODS,
            plain_pod_spec("kubedag-runner", "sh", "-c", LOOP.replace("$", "$$")),
            lambda status: status.get("phase") == "Succeeded",
        )
        loop, run = medians(shell, timed_run(ours, chain_of(1000)), rounds=3)
    yield Figure("1,000 steps in a pod", run, "a sh loop in a pod", loop, 4)


def cluster_fan_out():
    def fanning(count):
        steps = [
            {"run": f"echo [$(seq -s, {count})]", "output": "ITEMS"},
            {"action": "dag.run", "with": {"dag": "item"}, "parallel": "${ITEMS}"},
        ]
        return timed_run(
            ours,
            {
                "type": "chain",
                "steps": steps,
                "dags": [{"name": "item", "steps": [{"run": "echo $1"}]}],
            },
        )

    with team() as ours:
        few, many = fanning(1000)(), fanning(10_000)()
        size = max(len(json.dumps(each["status"])) for each in list_objects(kinds.RUNS, ours.name))
    yield Figure("A fan-out of 10,000 items", many, "one of 1,000", few, 11)
    yield Figure("Its status", size / 1024, "the limit", 64, 1, "KiB")


def writes(core=("pods", "configmaps", "secrets")):
    """By the API server's own count, to kubedag's kinds and to these others.

    A pod's status is the kubelet's. A request that fails validation is the test bed's probe.
    """
    counted = 0
    for line in call_api("GET", "/metrics")[1].splitlines():
        if line.startswith("apiserver_request_total{"):
            labels = dict(re.findall(r'(\w+)="([^"]*)"', line))
            is_ours = labels["group"] == GROUP or (
                labels["resource"] in core and not labels["subresource"]
            )
            is_write = labels["verb"] not in ("GET", "LIST", "WATCH") and not labels["dry_run"]
            if is_ours and is_write and labels["code"] != "400":
                counted += int(float(line.split()[-1]))
    return counted


def cluster_writes():
    with team() as ours:
        for steps in (1, 20, 1000):
            dag = ours.apply_dag(chain_of(steps))
            time.sleep(2 * _QUIET_SECONDS)
            before = writes()
            (run := ours.start(dag)).wait_until_stored()
            time.sleep(2 * _QUIET_SECONDS)
            # Less the DAGRun itself, which is the user's.
            yield Figure(
                f"kubedag's writes for a run of {steps} steps",
                writes() - before - 1 + len(run.event_reasons),
                "the limit",
                8,
                1,
                "writes",
            )


BENCHMARKS = [cluster_chain, cluster_container, cluster_long_chain, cluster_fan_out, cluster_writes]
