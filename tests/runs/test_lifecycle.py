"""The moments between two writes, which a real cluster passes too quickly to test."""

from datetime import UTC, datetime, timedelta

import pytest

from kubedag.controllers.cache import ClusterCache
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.pod import Pod
from kubedag.runs.cleanup import for_terminating_pod
from kubedag.runs.decision import Action
from kubedag.runs.lifecycle import RunState, decide
from kubedag.settings import RunnerSettings
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.plan import Plan

NOW = datetime(2030, 1, 31, tzinfo=UTC)
STARTED = {
    "attempt": 1,
    "podUID": "p",
    "phase": "Running",
    "startDeadline": NOW + timedelta(minutes=5),
}


def pod(state=None, uid="p", **status):
    containers = [{"name": "runner", "state": state or {"running": {}}}]
    metadata = {"name": "p", "uid": uid, "creationTimestamp": NOW}
    return Pod.from_manifest(
        {
            "metadata": metadata,
            "spec": {"containers": []},
            "status": {"containerStatuses": containers, **status},
        }
    )


def decide_for(status, pod, later=0, annotations=None, dag_exists=True):
    metadata = {"name": "r", "resourceVersion": "7", "annotations": annotations or {}}
    run = DAGRun.model_validate({"metadata": metadata, "spec": {"dag": "d"}, "status": status})
    state = RunState(run, pod, dag_exists, None, lambda _: None)
    return decide(state, RunnerSettings(image="i"), NOW + timedelta(seconds=later))


def test_a_pod_that_was_made_before_a_crash_is_adopted_even_if_the_dag_is_gone():
    assert decide_for({}, pod(), dag_exists=False).action is Action.FREEZE_PLAN


@pytest.mark.parametrize("other", [None, pod(uid="another")])
def test_a_step_that_forges_queued_gets_no_second_pod(other):
    decision = decide_for(STARTED | {"phase": "Queued"}, other)
    assert (decision.action, decision.status.reason) == (None, "PodDeleted")


def test_the_result_is_taken_from_the_pod_when_the_runner_could_not_write_it():
    message = '{"phase": "Succeeded", "reason": "Completed", "message": ""}'
    assert (
        decide_for(STARTED, pod({"terminated": {"exitCode": 0, "message": message}})).status.phase
        == "Succeeded"
    )


def test_a_failing_pull_gets_less_time_than_a_pod_that_waits_for_a_node():
    pulling = pod({"waiting": {"reason": "ImagePullBackOff"}})
    unplaced = pod(
        {"waiting": {}}, conditions=[{"type": "PodScheduled", "reason": "Unschedulable"}]
    )
    assert [decide_for(STARTED, each, later=59).status.phase for each in (pulling, unplaced)] == [
        "Queued",
        "Queued",
    ]
    assert [decide_for(STARTED, each, later=61).status.phase for each in (pulling, unplaced)] == [
        "Failed",
        "Queued",
    ]


def test_a_retry_is_never_final_in_between_and_waits_its_interval():
    status = decide_for(STARTED | {"retryDelaySeconds": 60}, None).status
    assert (status.phase, status.attempt, status.pod_uid) == ("Queued", 2, "")
    assert decide_for(status.to_manifest(), None, later=59).action is None
    assert decide_for(status.to_manifest(), None, later=60).action is Action.CREATE_POD


def test_a_stop_is_not_retried_and_a_retry_of_a_running_run_does_nothing():
    stopped = decide_for(
        STARTED | {"retryDelaySeconds": 0}, None, annotations={"kubedag.dev/stop": "x"}
    )
    assert (stopped.status.phase, stopped.status.attempt) == ("Aborted", 1)
    running = decide_for(STARTED, pod(), annotations={"kubedag.dev/retry": "x"})
    assert (running.status.attempt, running.status.last_handled_retry) == (1, "x")


def test_the_copy_of_the_cluster_never_goes_back_in_time():
    runs = ClusterCache().runs

    def version(number, **status):
        metadata = {"name": "r", "namespace": "a", "uid": "u", "resourceVersion": str(number)}
        return {"metadata": metadata, "spec": {"dag": "d"}, "status": status}

    runs.update(version(10, attempt=2, startedAt="0000-01-01T00:00:00Z"))
    runs.update(version(9, attempt=1))
    runs.keep_only(set(), as_of=9)
    assert runs.get("a", "r").status.attempt == 2
    runs.remove(version(12))
    runs.update(version(11))
    assert runs.get("a", "r") is None


def test_a_runner_without_a_namespace_refuses_to_start():
    with pytest.raises(KubedagError, match="no namespace"):
        Plan("", [])


GOING = STARTED | {"startedAt": NOW, "mayResume": True, "ticket": 3, "automaticRetries": 1}
SAVED = {"store": {"state": "Complete", "resumable": True}}
ENDED = {"terminated": {"exitCode": 1, "reason": "Error", "containerID": "c"}}


@pytest.mark.parametrize(
    ("status", "disruption", "reason", "attempt"),
    [
        (GOING | SAVED, "EvictionByEvictionAPI", "PodEvicted", 2),
        (GOING | SAVED, "PreemptionByScheduler", "PodPreempted", 2),
        (GOING | {"volumeName": "v"}, "DeletionByTaintManager", "PodEvicted", 2),
        (GOING | {"startedAt": None}, "TerminationByKubelet", "PodEvicted", 2),
        (GOING, "EvictionByEvictionAPI", "PodLost", 1),
        (GOING | SAVED | {"mayResume": False}, "EvictionByEvictionAPI", "PodEvicted", 1),
        (GOING | SAVED | {"stopRequested": True}, "EvictionByEvictionAPI", "Stopped", 1),
    ],
)
def test_a_lost_pod_is_replaced_only_where_no_finished_step_would_run_again(
    status, disruption, reason, attempt
):
    decision = decide_for(
        status,
        pod(
            ENDED, conditions=[{"type": "DisruptionTarget", "status": "True", "reason": disruption}]
        ),
    )
    assert (decision.result.reason, decision.status.attempt, decision.status.resumptions) == (
        reason,
        attempt,
        attempt - 1,
    )
    assert (decision.status.ticket, decision.status.automatic_retries) == (3, 1)


def test_a_pod_on_a_silent_node_is_given_up():
    action, requeue_at = for_terminating_pod(NOW, NOW)
    assert action is None
    assert for_terminating_pod(NOW, requeue_at) == (Action.FORCE_DELETE_POD, None)
