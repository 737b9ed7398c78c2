"""The operator under load."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

from kubedag.cluster import kinds
from kubedag_runner.names import namespace_short_id
from tests.bench.cluster import team, timed_run, writes
from tests.bench.figures import Figure, medians
from tests.bench.local import chain_of
from tests.cluster import control_plane
from tests.cluster.kubernetes_api import call_api, create_object, get_object, list_objects
from tests.conftest import eventually
from tests.manifests import condition, manifest, unique

_BURST = 2000
# Not pods, since a restart replaces the operator's own. A run's pod comes with a status write.
_KEPT = ("namespaces", "configmaps", "secrets", "serviceaccounts", "roles", "rolebindings")
_KEPT += ("clusterroles", "clusterrolebindings")


def _metric(name):
    return sum(
        map(
            float,
            re.findall(
                rf"^{name}(?:{{.*}})? (\S+)$",
                control_plane.metrics(control_plane.leader()),
                re.MULTILINE,
            ),
        )
    )


def _until_idle():
    def is_idle():
        before = _metric("process_cpu_seconds_total")
        time.sleep(3)
        return 0 <= _metric("process_cpu_seconds_total") - before < 0.2

    eventually(is_idle, 900)


def scale_dags():
    with team() as ours, ThreadPoolExecutor(6) as pool:
        taken = {
            namespace_short_id(each["metadata"]["name"])
            for each in list_objects(kinds.NAMESPACES, "")
        }
        free = {
            namespace_short_id(name): name
            for _ in range(220)
            if namespace_short_id(name := unique("many")) not in taken
        }
        names, start = list(free.values())[:200], timed_run(ours, chain_of(1))
        for _ in range(9):
            ours.apply_dag(chain_of(5))
        [few] = medians(start, rounds=7)

        def fill(name):
            create_object(kinds.NAMESPACES, manifest("Namespace", name))
            eventually(
                lambda: (
                    condition(get_object(kinds.NAMESPACES, "", name), "Ready")["status"] == "True"
                ),
                300,
            )
            for number in range(50):
                create_object(
                    kinds.DAGS,
                    manifest("DAG", f"flow-{number}", name, f"schedule: 0 3 29 2 *\n{chain_of(5)}"),
                )

        def empty(name):
            for path in (
                kinds.DAGS.path(name),
                kinds.NAMESPACES.path("", name),
                kinds.CORE_NAMESPACES.path("", name),
            ):
                call_api("DELETE", path)

        try:
            list(pool.map(fill, names))
            _until_idle()
            # The server would delete earlier benchmarks' sign-ins when they expire.
            call_api("DELETE", kinds.SESSIONS.path())
            memory, before = _metric("process_resident_memory_bytes"), writes(_KEPT)
            time.sleep(30)
            control_plane.scale("operator", 0)
            control_plane.scale("operator", 2)
            _until_idle()
            yield Figure(
                "Writes with 10,000 DAGs, while idle and after a restart",
                writes(_KEPT) - before,
                "one write",
                1,
                0,
                "writes",
            )
            memory = max(memory, _metric("process_resident_memory_bytes"))
            yield Figure(
                "The operator's memory with 10,000 DAGs in 200 namespaces",
                memory / 1e6,
                "the limit",
                400,
                1,
                "MB",
            )
            [many] = medians(start, rounds=7)
            yield Figure("A run among 10,000 DAGs", many, "one among 10", few, 1.5)
        finally:
            list(pool.map(empty, names))


def scale_burst():
    """Until each run has its pod and its status names that."""
    spec = "{runner: {nodeSelector: {none: such}, startTimeoutSeconds: 3600}, steps: [{run: x}]}"
    with team() as ours:
        dag, before = ours.apply_dag(spec), _metric("kubedag_queue_wait_seconds_count")
        started = time.perf_counter()
        runs = [ours.start(dag) for _ in range(_BURST)]
        eventually(
            lambda: _metric("kubedag_queue_wait_seconds_count") >= before + _BURST, 1800, pause=1
        )
        operator = time.perf_counter() - started
        [pod], status = runs[0].pods, runs[0].status
        [plan] = list_objects(kinds.CONFIG_MAPS, ours.name, f"kubedag.dev/run={runs[0].name}")
        control_plane.scale("operator", 0)
        try:
            _clear(ours)
            started = time.perf_counter()
            for _ in range(_BURST):
                run = ours.start(dag)
                metadata = {
                    "name": run.name,
                    "namespace": ours.name,
                    "labels": {"kubedag.dev/run": run.name},
                }
                create_object(
                    kinds.CONFIG_MAPS, {"metadata": metadata, "binaryData": plan["binaryData"]}
                )
                create_object(kinds.PODS, {"metadata": metadata, "spec": pod["spec"]})
                assert (
                    call_api(
                        "PATCH", kinds.RUNS.path(ours.name, run.name, "status"), {"status": status}
                    )[0]
                    == 200
                )
            plain = time.perf_counter() - started
            _clear(ours)
        finally:
            control_plane.scale("operator", 2)
    yield Figure("A burst of 2,000 runs", operator, "a plain client's same writes", plain, 2)


def _clear(ours):
    for kind in (kinds.PODS, kinds.CONFIG_MAPS, kinds.RUNS):
        eventually(
            lambda kind=kind: (
                call_api(
                    "DELETE",
                    f"{kind.path(ours.name)}?labelSelector={'' if kind is kinds.RUNS else 'kubedag.dev/run'}",
                )[0]
                == 200
            ),
            600,
        )


BENCHMARKS = [scale_burst, scale_dags]
