"""A run whose node is drained or dies. These tests start a second node."""

import pytest

from tests.cluster.commands import kubectl
from tests.cluster.runs import HOLD
from tests.cluster.test_lost_pods import FLOW, in_attempt
from tests.cluster.test_strict_clusters import HANDLERS, causes, logs
from tests.testbed import worker

pytestmark = [pytest.mark.disruptive, pytest.mark.usefixtures("node_network")]


def node_of(run):
    name = run.status["podName"]
    return next(pod["spec"]["nodeName"] for pod in run.pods if pod["metadata"]["name"] == name)


def test_a_run_on_a_drained_node_goes_on_on_another(new_team):
    team = new_team(podDefaults=worker.PREFERRED)
    with worker.running():
        run = team.run(FLOW).wait_for_log("holding")
        assert node_of(run) == worker.NAME
        kubectl("drain", worker.NAME, "--delete-emptydir-data", "--timeout=100s")
        assert node_of(in_attempt(run, 2)) == "node1"
    run.unblock()
    assert run.wait_until_finished()["outputs"]["LAST"] == "from first once"


@pytest.mark.slow
def test_a_run_on_a_dead_node_ends_and_runs_its_handlers_on_another(new_team):
    team = new_team(podDefaults=worker.PREFERRED)
    with worker.running() as cut_power:
        run = team.run({"steps": [{"id": "held", "run": HOLD}], "handler_on": HANDLERS})
        run.wait_for_log("holding").wait_for(lambda status: "steps" in status)
        assert node_of(run) == worker.NAME
        cut_power()
        run.wait_for(lambda status: "finishedAt" in status, timeout=400)
    assert causes(run.wait_until_finished("Failed", "PodLost")) == {"held": "PodLost"}
    assert node_of(run) == "node1"
    assert "handled the failure" in logs(run)
