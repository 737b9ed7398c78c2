"""The operator and the server with as many finished DAGRuns as the chart allows."""

import time
from concurrent.futures import ThreadPoolExecutor

from kubedag.cluster import kinds
from kubedag.resources.dagrun import DAGRun
from kubedag.store.summary import Summary
from kubedag_runner.names import namespace_short_id
from tests.bench.cluster import team, timed_run
from tests.bench.figures import Figure, medians
from tests.bench.filling import fill_volume
from tests.bench.local import chain_of
from tests.bench.store import store_volume
from tests.cluster import control_plane
from tests.cluster.kubernetes_api import call_api, create_object, list_objects
from tests.conftest import eventually
from tests.manifests import manifest
from tests.testbed import release
from tests.testbed.machine import run

_RUN_COUNT = 30_000
_REPLICAS = {"operator": 2, "server": 1}


def _scale_all(is_up):
    for component, replicas in reversed(_REPLICAS.items()):
        control_plane.scale(component, replicas if is_up else 0, waits_until_served=False)
    if is_up:
        release.wait_until_served()


def _restart_and_measure():
    """Return the larger peak of the two operators, and the server's, once all are idle."""
    _scale_all(is_up=False)
    _scale_all(is_up=True)
    pods = {component: control_plane.pods(component) for component in _REPLICAS}

    def cpu_seconds():
        return sum(control_plane.cpu_seconds(pod) for group in pods.values() for pod in group)

    def is_idle():
        before = cpu_seconds()
        time.sleep(8)
        return cpu_seconds() - before < 0.5

    eventually(is_idle, 900)
    return {name: max(map(control_plane.peak_megabytes, group)) for name, group in pods.items()}


def _copy_run(model):
    """Create a DAGRun with the status of a real one, and return its summary."""
    dag = model["spec"]["dag"]
    namespace = model["metadata"]["namespace"]
    copy = manifest("DAGRun", None, namespace, {"dag": dag}, generateName=f"{dag}-")
    name = create_object(kinds.RUNS, copy)["metadata"]["name"]
    status = model["status"] | {"podName": f"{name}-12345-1"}
    code, finished = call_api(
        "PATCH", kinds.RUNS.path(namespace, name, "status"), {"status": status}
    )
    assert code == 200, finished
    return Summary.from_run(DAGRun.for_cache(finished))


def scale_finished_runs():
    with team() as ours, ThreadPoolExecutor(4) as pool:
        folder = store_volume() / namespace_short_id(ours.name)
        model = ours.run(chain_of(5))
        model.wait_until_stored()
        start = timed_run(ours, chain_of(1))
        empty_peaks = _restart_and_measure()
        [alone] = medians(start, rounds=11)
        try:
            _scale_all(is_up=False)
            missing = _RUN_COUNT - len(list_objects(kinds.RUNS, ""))
            fill_volume(store_volume(), pool.map(_copy_run, [model.resource] * missing))
            run("chown", "-R", "65532:65532", folder)
            peaks = _restart_and_measure()
            for component, peak in peaks.items():
                work = f"The {component}'s peak with 30,000 finished DAGRuns"
                yield Figure(work, peak, "the limit", 300, 1, "MB")
                each = (peak - empty_peaks[component]) * 1000 / _RUN_COUNT
                yield Figure("For each of them", each, "the limit", 3, 1, "kB")
            [among_many] = medians(start, rounds=11)
            yield Figure("A run among them", among_many, "one in an empty cluster", alone, 1.3)
        finally:
            _scale_all(is_up=False)
            eventually(lambda: call_api("DELETE", kinds.RUNS.path(ours.name))[0] == 200, 1800)
            run("rm", "-rf", folder)
            _scale_all(is_up=True)


BENCHMARKS = [scale_finished_runs]
