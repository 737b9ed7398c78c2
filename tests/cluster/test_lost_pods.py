"""A run whose pod is taken away."""

import pytest

from kubedag.cluster import kinds
from tests.cluster.commands import kubectl, kubedag
from tests.cluster.kubernetes_api import create_object, evict, get_object, plain_pod_spec
from tests.cluster.runs import HOLD
from tests.conftest import eventually
from tests.manifests import unique
from tests.testbed import node

FLOW = f"""
type: chain
steps:
  - {{id: first, run: 'echo once >> file; echo from first', output: FIRST}}
  - {{id: held, run: '{HOLD}'}}
  - {{id: last, run: 'echo $FIRST $(cat file)', output: LAST}}
handler_on:
  abort: {{run: echo handled the abort}}
  failure: {{run: echo handled the failure}}
  exit: {{run: rm -f file}}
"""


def in_attempt(run, number):
    run.wait_for(lambda status: status["attempt"] == number and "startedAt" in status)
    return run.wait_for_log("holding")


def test_an_evicted_or_deleted_pod_is_replaced_and_no_finished_step_runs_again(team):
    run = team.run(FLOW).wait_for_log("holding")
    assert evict(team.name, run.status["podName"]) == 201
    kubectl("delete", "pod", in_attempt(run, 2).status["podName"], "-n", team.name)
    in_attempt(run, 3).unblock()
    status = run.wait_until_finished()
    assert (status["outputs"]["LAST"], status["resumptions"]) == ("from first once", 2)
    assert "PodEvicted" in run.event_reasons
    run.wait_until_stored()
    for attempt in (1, 2, 3):
        printed = kubedag(
            "logs", f"{team.name}/{run.resource['spec']['dag']}", "--attempt", attempt
        ).stdout
        assert ("from first" in printed, "handled" in printed) == (True, False)


def test_a_run_that_the_scheduler_preempts_goes_on_afterwards(team):
    run = team.run(FLOW).wait_for_log("holding")
    # It cannot share a node with this run's pod, so that pod alone has to make way.
    apart = {
        "topologyKey": "kubernetes.io/hostname",
        "labelSelector": {"matchLabels": {"kubedag.dev/run": run.name}},
    }
    urgent = plain_pod_spec("busybox", "true") | {
        "priorityClassName": (name := unique("urgent")),
        "nodeSelector": {"kubernetes.io/hostname": run.pods[0]["spec"]["nodeName"]},
        "affinity": {
            "podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [apart]}
        },
    }
    pod = {"metadata": {"name": name, "namespace": team.name}, "spec": urgent}
    kubectl("create", "priorityclass", name, "--value=1000")
    try:
        eventually(lambda: create_object(kinds.PODS, pod))
        eventually(lambda: "deletionTimestamp" in str(run.pods) or run.status["attempt"] == 2)
        kubectl("delete", "pod", name, "-n", team.name)
        in_attempt(run, 2).unblock()
    finally:
        kubectl("delete", "priorityclass", name)
    assert run.wait_until_finished()["outputs"]["LAST"] == "from first once"
    assert "PodPreempted" in run.event_reasons


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        ("runner: {podRetries: 0}", "PodEvicted"),
        ("secrets: [{name: S, provider: kubernetes, key: lost/value}]", "PodLost"),
    ],
    ids=["no budget", "a secret in the workspace"],
)
def test_a_run_that_cannot_go_on_runs_its_handlers_and_fails(team, more, reason):
    team.create_secret("lost", value="once")
    run = team.run(FLOW + more).wait_for_log("holding")
    evict(team.name, run.status["podName"])
    assert run.wait_until_finished("Failed", reason)["attempt"] == 1
    run.wait_until_stored()
    printed = kubedag("logs", f"{team.name}/{run.resource['spec']['dag']}").stdout
    assert (printed.count("handled the failure"), printed.count("handled the abort")) == (1, 0)


def test_a_pod_that_is_killed_outright_is_lost_and_can_be_retried(team):
    run = team.run(FLOW).wait_for_log("holding")
    run.kill_runner()
    run.wait_until_finished("Failed", "PodLost")
    run.annotate("retry")
    in_attempt(run, 2).unblock()
    run.wait_until_finished(attempt=2)


@pytest.mark.usefixtures("node_network")
def test_on_a_volume_of_its_own_a_run_survives_even_that(team):
    node.offer_volumes(name := unique("work"))
    spec = FLOW.replace("handler_on:", "  - {action: dag.run, with: {dag: far}}\nhandler_on:")
    spec += f"runner: {{workspace: {{size: 1Gi, storageClassName: {name}}}}}\n"
    spec += "dags: [{name: far, runner: {podRetries: 1}, steps: [{run: 'test $(ls -A) = file'}]}]"
    run = team.run(spec)
    run.wait_for(
        lambda status: (
            [step["phase"] for step in status.get("steps", [])][:2] == ["Succeeded", "Running"]
        )
    )
    run.kill_runner()
    in_attempt(run, 2).unblock()
    status = run.wait_until_finished()
    assert (status["outputs"]["LAST"], run.wait_until_stored()) == ("from first once", "")
    assert (
        kubedag("logs", f"{team.name}/{run.resource['spec']['dag']}", "--step", "first").stdout
        == "from first\n"
    )
    assert eventually(
        lambda: (
            "deletionTimestamp"
            in get_object(kinds.VOLUME_CLAIMS, team.name, status["volumeName"])["metadata"]
        )
    )


def test_a_full_workspace_fails_the_step_and_keeps_the_result(team):
    run = team.run("""
        runner: {volumes: [{mountPath: /workspace, emptyDir: {medium: Memory, sizeLimit: 1Mi}}]}
        steps: [{run: head -c 5M /dev/zero > big}]
    """)
    run.wait_until_finished("Failed", "StepFailed")
    assert "No space left" in run.message
    run.wait_until_stored()


@pytest.mark.usefixtures("node_network")
def test_a_sidecar_that_never_ends_holds_neither_the_run_nor_its_queue(new_team):
    team = new_team(defaults={"queue": "one"})
    dag = team.apply_dag("steps: [{run: 'true'}]")
    for run in [team.start(dag) for _ in range(2)]:
        run.wait_until_finished()
        assert [item["name"] for item in run.pods[0]["spec"]["containers"]] == ["mesh", "runner"]
        eventually(lambda run=run: run.pods[0]["status"]["phase"] != "Running")
