"""A run whose pod is taken away."""

import json

import pytest

from kubedag.cluster import kinds
from tests.cluster import kit
from tests.cluster.kit import HOLD, kubectl, kubedag
from tests.conftest import eventually
from tests.testbed import node

FLOW = f"""
type: chain
steps:
  - {{id: first, run: 'echo once >> file; echo from first', output: FIRST}}
  - {{id: held, run: '{HOLD}'}}
  - {{id: last, run: 'echo $FIRST $(cat file)', output: LAST}}
handler_on:
  abort: {{run: echo handled the abort}}
  exit: {{run: rm -f file}}
"""


def in_attempt(run, number):
    run.until(lambda status: status["attempt"] == number and "startedAt" in status)
    return run.prints("holding")


def test_an_evicted_or_deleted_pod_is_replaced_and_no_finished_step_runs_again(team):
    run = team.run(FLOW).prints("holding")
    assert kit.evict(team.name, run.status["podName"]) == 201
    kubectl("delete", "pod", in_attempt(run, 2).status["podName"], "-n", team.name)
    in_attempt(run, 3).release()
    status = run.ends()
    assert (status["outputs"]["LAST"], status["resumptions"]) == ("from first once", 2)
    assert "PodEvicted" in run.events
    run.is_stored()
    for attempt in (1, 2, 3):
        printed = kubedag(
            "logs", f"{team.name}/{run.resource['spec']['dag']}", "--attempt", attempt
        ).stdout
        assert ("from first" in printed, "handled" in printed) == (True, False)


def test_a_run_that_the_scheduler_preempts_goes_on_afterwards(team):
    run = team.run(FLOW).prints("holding")
    # It cannot share a node with this run's pod, so that pod alone has to make way.
    apart = {
        "topologyKey": "kubernetes.io/hostname",
        "labelSelector": {"matchLabels": {"kubedag.dev/run": run.name}},
    }
    urgent = kit.plain_pod("busybox", "true") | {
        "priorityClassName": (name := kit.unique("urgent")),
        "nodeSelector": {"kubernetes.io/hostname": run.pods[0]["spec"]["nodeName"]},
        "affinity": {
            "podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [apart]}
        },
    }
    pod = {"metadata": {"name": name, "namespace": team.name}, "spec": urgent}
    kubectl("create", "priorityclass", name, "--value=1000")
    try:
        eventually(lambda: kit.create(kinds.PODS, pod))
        in_attempt(run, 2).release()
    finally:
        kubectl("delete", "priorityclass", name)
    assert run.ends()["outputs"]["LAST"] == "from first once"
    assert "PodPreempted" in run.events


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        ("runner: {podRetries: 0}", "PodEvicted"),
        ("secrets: [{name: S, provider: kubernetes, key: lost/value}]", "PodLost"),
    ],
    ids=["no budget", "a secret in the workspace"],
)
def test_a_run_that_cannot_go_on_runs_its_handlers_and_fails(team, more, reason):
    team.secret("lost", value="once")
    run = team.run(FLOW + more).prints("holding")
    kit.evict(team.name, run.status["podName"])
    assert run.ends("Failed", reason)["attempt"] == 1
    assert (
        "handled the abort" in kubedag("logs", f"{team.name}/{run.resource['spec']['dag']}").stdout
    )


def test_a_pod_that_is_killed_outright_is_lost_and_can_be_retried(team):
    run = team.run(FLOW).prints("holding")
    run.kill_runner()
    run.ends("Failed", "PodLost")
    run.annotate("retry")
    in_attempt(run, 2).release()
    run.ends(attempt=2)


@pytest.mark.usefixtures("in_node")
def test_on_a_volume_of_its_own_a_run_survives_even_that(team):
    node.offer_volumes(name := kit.unique("work"))
    spec = FLOW.replace("handler_on:", "  - {action: dag.run, with: {dag: far}}\nhandler_on:")
    spec += f"runner: {{workspace: {{size: 1Gi, storageClassName: {name}}}}}\n"
    spec += "dags: [{name: far, runner: {podRetries: 1}, steps: [{run: 'test $(ls -A) = file'}]}]"
    run = team.run(spec)
    run.until(
        lambda status: (
            [step["phase"] for step in status.get("steps", [])][:2] == ["Succeeded", "Running"]
        )
    )
    run.kill_runner()
    in_attempt(run, 2).release()
    status = run.ends()
    assert (status["outputs"]["LAST"], run.is_stored()) == ("from first once", "")
    assert (
        kubedag("logs", f"{team.name}/{run.resource['spec']['dag']}", "--step", "first").stdout
        == "from first\n"
    )
    assert eventually(
        lambda: (
            "deletionTimestamp"
            in kit.get(kinds.CLAIMS, team.name, status["volumeName"])["metadata"]
        )
    )


def test_a_full_workspace_fails_the_step_and_keeps_the_result(team):
    run = team.run("""
        runner: {volumes: [{mountPath: /workspace, emptyDir: {medium: Memory, sizeLimit: 1Mi}}]}
        steps: [{run: head -c 5M /dev/zero > big}]
    """)
    run.ends("Failed", "StepFailed")
    assert "No space left" in run.message
    run.is_stored()


def test_a_sidecar_that_never_ends_holds_neither_the_run_nor_its_queue(new_team):
    team = new_team(defaults={"queue": "one"})
    sidecar = 'Object.spec.containers{name: "mesh", image: object.spec.containers[0].image, command: ["sleep", "inf"]}'
    policy = {
        "failurePolicy": "Fail",
        "reinvocationPolicy": "Never",
        "matchConstraints": {
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": team.name}},
            "resourceRules": [
                {
                    "apiGroups": [""],
                    "apiVersions": ["v1"],
                    "resources": ["pods"],
                    "operations": ["CREATE"],
                }
            ],
        },
        "mutations": [
            {
                "patchType": "JSONPatch",
                "jsonPatch": {
                    "expression": f'[JSONPatch{{op: "add", path: "/spec/containers/-", value: {sidecar}}}]'
                },
            }
        ],
    }
    head = {"apiVersion": "admissionregistration.k8s.io/v1", "metadata": {"name": team.name}}
    objects = [
        head | {"kind": "MutatingAdmissionPolicy", "spec": policy},
        head | {"kind": "MutatingAdmissionPolicyBinding", "spec": {"policyName": team.name}},
    ]
    kubectl("label", "namespace", team.name, "pod-security.kubernetes.io/enforce-")
    kubectl("apply", "-f", "-", stdin="\n".join(map(json.dumps, objects)))
    try:
        eventually(
            lambda: (
                "mesh"
                in kubectl(
                    "run",
                    "probe",
                    "-n",
                    team.name,
                    "--image=x",
                    "--dry-run=server",
                    "-o",
                    "json",
                    check=False,
                ).stdout
            ),
            pause=0.5,
        )
        dag = team.dag("{max_clean_up_time_sec: 1, steps: [{run: 'true'}]}")
        for run in [team.start(dag) for _ in range(2)]:
            run.ends()
            assert len(run.pods[0]["spec"]["containers"]) == 2
    finally:
        kubectl("delete", "-f", "-", stdin="\n".join(map(json.dumps, objects)))
