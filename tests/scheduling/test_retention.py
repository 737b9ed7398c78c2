"""Which finished runs are deleted, for their age and for the limits on finished DAGRuns."""

from collections import Counter
from datetime import UTC, datetime, timedelta

from hypothesis import given
from hypothesis import strategies as st

from kubedag.resources.dagrun import CALL_ANNOTATION, STORED_AT_ANNOTATION, SubDAGCall
from kubedag.resources.finished_run import FinishedRun
from kubedag.scheduling.finished_runs import FinishedRunIndex
from kubedag.scheduling.retention import Limits, find_expired, find_surplus
from kubedag_runner.workflow.dag import Workflow

NOW = datetime(2030, 1, 31, tzinfo=UTC)


def finished(name, dag="d", namespace="a", days_ago=0, is_generated=True, caller=None):
    metadata = {"name": name, "namespace": namespace, "uid": f"{name:>8}"}
    metadata["generateName"] = "x-" if is_generated else ""
    if caller:
        call = SubDAGCall(
            parent=caller,
            parent_uid="",
            parent_attempt=1,
            callers=[],
            files="",
            bundle="",
            directory="",
        )
        metadata["annotations"] = {
            CALL_ANNOTATION: call.model_dump_json(),
            STORED_AT_ANNOTATION: f"dag-run_{caller:>8}/pods/{name}",
        }
    status = {"finishedAt": NOW - timedelta(days=days_ago)}
    return FinishedRun.from_manifest({"metadata": metadata, "spec": {"dag": dag}, "status": status})


def index_of(runs):
    index = FinishedRunIndex()
    for run in runs:
        index.replace(None, run)
    return index


def surplus(runs, cluster=1000, namespaces=None, dags=None):
    limits = Limits(cluster, namespaces or {}, dags or {})
    return [run.name for run in find_surplus(index_of(runs), limits, lambda _: True)]


def test_retention_by_age_spares_fixed_names():
    runs = [
        finished("recent", days_ago=6),
        finished("old", days_ago=8),
        finished("fixed", days_ago=8, is_generated=False),
    ]
    generated = index_of(runs).of_dag("a", "d").generated
    count, again = find_expired(generated, Workflow(hist_retention_days=7), NOW)
    assert ([run.name for run in generated[:count]], again) == (["old"], NOW + timedelta(days=1))
    assert find_expired(generated, Workflow(hist_retention_days=-1), NOW) == (0, None)


def test_the_oldest_runs_of_the_busiest_dag_go_first():
    busy = [finished(f"busy{age}", "busy", days_ago=age) for age in range(5)]
    monthly = [finished(f"rare{age}", "rare", "b", days_ago=age) for age in (30, 60)]
    assert surplus(busy + monthly, cluster=4) == ["busy4", "busy3", "busy2"]
    assert surplus(busy + monthly, cluster=2)[3:] == ["busy1", "rare60"]


def test_a_namespace_or_a_dag_that_keeps_fewer_loses_only_its_own():
    runs = [finished(f"{ns}{age}", "d", ns, days_ago=age) for ns in "ab" for age in range(3)]
    assert surplus(runs, namespaces={"b": 1}) == ["b2", "b1"]
    assert surplus(runs, dags={("a", "d"): 2}) == ["a2"]
    assert surplus(runs, cluster=5, dags={("a", "d"): 2}) == ["a2"]


def test_sub_dag_runs_count_for_the_run_that_called_them_and_go_with_it():
    plain = [finished(f"plain{age}", "plain", days_ago=age) for age in range(3)]
    callers = [finished(f"fan{age}", "fan", days_ago=age) for age in range(2)]
    called = [finished(f"sub{n}", "sub", caller="fan1") for n in range(4)]
    assert surplus(called + callers + plain, cluster=5) == ["fan1"]


@given(
    st.lists(
        st.tuples(st.sampled_from("xyz"), st.integers(0, 9), st.booleans(), st.booleans()),
        max_size=30,
    ),
    st.integers(0, 20),
)
def test_the_limit_is_kept_with_no_deletion_too_many_and_none_of_a_fixed_name(specs, limit):
    runs = [
        finished(f"r{number}", dag, days_ago=age, is_generated=is_generated)
        for number, (dag, age, is_generated, _) in enumerate(specs)
    ]
    index = index_of(runs)
    present = []
    for run, (*_, was_removed) in zip(runs, specs, strict=True):
        if was_removed:
            index.replace(run, None)
        else:
            present.append(run)
    assert {key[1]: dag.size for key, dag in index.by_dag.items()} == Counter(
        r.dag for r in present
    )

    deleted = list(find_surplus(index, Limits(limit, {}, {}), lambda _: True))
    generated = [run for run in present if run.is_generated]
    assert len(set(deleted)) == len(deleted) == min(len(generated), max(0, len(present) - limit))
    for run in deleted:
        kept = [other for other in generated if other.dag == run.dag and other not in deleted]
        assert run.is_generated
        assert all(run.finished_at <= other.finished_at for other in kept)
