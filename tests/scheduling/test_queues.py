from datetime import UTC, datetime

from hypothesis import given
from hypothesis import strategies as st

from kubedag.resources.dagrun import DAGRun
from kubedag.resources.namespace import NamespaceSpec
from kubedag.resources.pod import Pod
from kubedag.scheduling.queues import queue_positions

NOW = datetime(2030, 1, 31, tzinfo=UTC)
SPEC = NamespaceSpec.model_validate({"queues": [{"name": "two", "maxConcurrency": 2}]})
LIMITS = {"two": 2, "undefined": 1}


def run(name, dag="d", **status):
    metadata = {"name": name, "uid": name}
    return DAGRun.model_validate(
        {"metadata": metadata, "spec": {"dag": dag}, "status": {"attempt": 1, **status}}
    )


def pod(queue, dag="d"):
    metadata = {
        "name": "p",
        "labels": {"kubedag.dev/dag": dag},
        "annotations": {"kubedag.dev/queue": queue},
    }
    return Pod.from_manifest({"metadata": metadata, "spec": {"containers": []}})


@given(
    waiting=st.lists(st.sampled_from(list(LIMITS)), max_size=8),
    active=st.lists(st.sampled_from(list(LIMITS)), max_size=3),
    data=st.data(),
)
def test_each_queue_fills_its_free_slots_from_the_front(waiting, active, data):
    runs = [run(f"r{n}", queue=queue, ticket=n) for n, queue in enumerate(waiting)]
    result = queue_positions(data.draw(st.permutations(runs)), map(pod, active), SPEC, NOW)
    for queue, limit in LIMITS.items():
        line = [each.name for each in runs if each.status.queue == queue]
        assert [name for name in line if not result[name]] == line[
            : max(0, limit - active.count(queue))
        ]


def test_a_run_held_by_its_own_dag_does_not_block_its_queue():
    runs = [
        run("held", queue="two", ticket=1, maxActiveRuns=1),
        run("free", "e", queue="two", ticket=2),
    ]
    result = queue_positions(runs, [pod("two")], SPEC, NOW)
    assert (result["held"].reason, result["free"]) == ("WaitingForActiveRuns", None)
