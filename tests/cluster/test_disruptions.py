"""What holds when the control plane is killed, changed or removed. These tests run alone."""

import shutil

import pytest

from kubedag.cluster import kinds
from tests.cluster import control_plane, rest
from tests.cluster.commands import kubectl, kubectl_error, kubedag
from tests.cluster.kubernetes_api import call_api, create_object, get_object
from tests.cluster.runs import HOLD
from tests.conftest import eventually
from tests.manifests import colliding_names, condition, manifest
from tests.testbed import release
from tests.testbed.machine import run as command

pytestmark = pytest.mark.disruptive

WAITING = f"steps: [{{run: '{HOLD}', output: OUT}}]\n"
SIMPLE = "steps: [{run: 'true'}]\n"


def kill_operator():
    for pod in control_plane.pods("operator"):
        call_api(
            "DELETE",
            kinds.PODS.path(release.NAMESPACE, pod["metadata"]["name"]),
            {"gracePeriodSeconds": 0},
        )


def test_the_operator_is_killed_during_a_run_and_just_after_a_run_is_created(new_team):
    team = new_team()
    during, simple = team.run(WAITING).wait_for_log("holding"), team.apply_dag(SIMPLE)
    kill_operator()
    during.unblock()
    during.wait_until_finished()
    just_created = [team.start(simple) for _ in range(4)]
    kill_operator()
    for run in (during, *just_created):
        run.wait_until_finished(reason="Completed")
        assert len(run.pods) == 1
    release.wait_until_served()


def test_while_the_operator_is_down(new_team, scaled_down):
    team = new_team(defaults={"queue": "q"})
    dag = team.apply_dag(WAITING)
    holder, behind = (
        team.start(dag).wait_for_log("holding"),
        team.start(dag).wait_for_reason("WaitingForQueue"),
    )
    finishing, lost = (team.start(dag, queue=queue).wait_for_log("holding") for queue in "ab")
    older, younger = colliding_names()
    with scaled_down("operator"):
        finishing.unblock()
        assert finishing.wait_for(lambda status: status["phase"] == "Succeeded")["outputs"] == {
            "OUT": "holding"
        }
        kubectl("delete", "pod", lost.status["podName"], "-n", team.name)
        findings = kubedag("doctor", code=1).stdout
        assert "kubectl scale -n kubedag-system deployment/kubedag-operator" in findings
        assert "FAIL  The webhook" in findings
        team.apply(manifest("DAG", "broken", spec="steps: [{run: x, depends: nothing}]"))
        team.apply(manifest("DAG", "sound", spec=SIMPLE + "queue: c"))
        of_broken, of_sound = team.start("broken"), team.start("sound")
        for name in (older, younger):
            create_object(kinds.NAMESPACES, manifest("Namespace", name))

    stalled = condition(team.wait_for_dag("broken"), "Stalled")
    assert (stalled["status"], stalled["reason"]) == ("True", "Invalid")
    assert stalled["message"].startswith("spec.steps[0].depends: ")
    of_broken.wait_until_finished("Failed", "InvalidDAG")
    of_sound.wait_until_finished()
    finishing.wait_until_finished(reason="Completed")
    lost.wait_for(lambda status: status["attempt"] == 2 and status["phase"] == "Running")
    assert behind.pods == []
    holder.unblock()
    behind.wait_for_log("holding")
    reasons = [
        condition(get_object(kinds.NAMESPACES, "", name), "Ready")["reason"]
        for name in (older, younger)
    ]
    assert sorted(reasons) == ["Active", "InvalidName"]
    kubectl("delete", "dagns", older, younger)


def test_no_result_is_lost_while_the_api_server_knows_no_roles_as_after_its_restart(
    new_team, scaled_down
):
    team = new_team()
    run, token = team.run(WAITING).wait_for_log("holding"), team.create_account("unseen")
    servers = kubectl("get", "clusterrolebinding", "kubedag-server", "-o", "json").stdout
    with scaled_down("operator"):
        kubectl("delete", "rolebinding", "kubedag-runner", "-n", team.name)
        kubectl("delete", "-f", "-", stdin=servers)
        try:
            # Not 403, which a runner would take as final.
            assert rest.send("GET", f"/namespaces/{team.name}/dags", token).status_code == 503
            run.unblock()
            run.wait_for_log("succeeded")
            assert run.status["phase"] == "Running"
        finally:
            kubectl("create", "-f", "-", stdin=servers)
    assert (run.wait_until_finished()["outputs"], run.wait_until_stored()) == (
        {"OUT": "holding"},
        "",
    )


def test_a_reserved_node_takes_only_its_namespaces_runs(new_team):
    owner, other = new_team(), new_team()
    nodes = kubectl("get", "nodes", "-o", "name").stdout.split()
    kubectl("label", *nodes, f"kubedag.dev/namespace={owner.name}", "disk=fast")
    try:
        allowed = owner.run(SIMPLE + "worker_selector: {disk: fast}")
        refused = [
            owner.run(SIMPLE + "worker_selector: {disk: slow}"),
            other.run(SIMPLE),
            other.run(
                SIMPLE + f"runner: {{nodeSelector: {{kubedag.dev/namespace: {owner.name}}}}}"
            ),
        ]
        allowed.wait_until_finished()
        for run in refused:
            assert "nodeName" not in run.wait_for_reason("Unschedulable").pods[0]["spec"]
            run.annotate("stop")
            run.wait_until_finished("Aborted")
    finally:
        kubectl("label", *nodes, "kubedag.dev/namespace-", "disk-")


@pytest.mark.slow
def test_an_upgrade_changes_the_crds_and_the_values_and_an_uninstall_leaves_resources(
    new_team, tmp_path
):
    plain, configured = new_team(), new_team(baseConfig={"env": {"OWN": "own"}})
    token = plain.create_account("platform")
    chart = shutil.copytree(release.CHART, tmp_path / "chart")
    crd = chart / "templates/crds/dags.yaml"
    crd.write_text(crd.read_text().replace("What the workflow is for.", "Changed by an upgrade."))
    values = {
        "baseConfig": {"env": {"GLOBAL": "global"}},
        "protectNamespaces": False,
        "globalRoleBindings": [{"role": "admin", "serviceAccounts": [f"{plain.name}/platform"]}],
        "runner": {"finishedPodSeconds": 5},
        "agent": {"model": ""},
    }
    across = plain.run(WAITING).wait_for_log("holding")
    try:
        release.install(values, chart=chart)
        across.unblock()
        assert (across.wait_until_finished()["attempt"], across.wait_until_stored()) == (1, "")
        assert "agent.model and agent.keySecret turn it on" in kubedag("agent", "Hi", code=1).stderr
        assert (
            "Changed by an upgrade."
            in kubectl("get", "crd", "dags.kubedag.dev", "-o", "json").stdout
        )
        runs = [
            team.run("steps: [{run: echo $GLOBAL $OWN, output: O}]") for team in (plain, configured)
        ]
        assert [run.wait_until_finished()["outputs"]["O"] for run in runs] == ["global", "own"]
        assert eventually(lambda: not runs[0].pods)
        kubectl("delete", "namespace", plain.name, "--dry-run=server")

        kubectl(
            "create", "--dry-run=server", "-f", "-", stdin=manifest("Namespace", "new"), who=token
        )
        kubectl(
            "patch",
            "dagns",
            configured.name,
            "--type=merge",
            "-p",
            '{"spec": {"allowedServiceAccounts": ["a"]}}',
            who=token,
        )
        kubectl("get", "dags,pods", "-n", configured.name, who=token)
        assert "forbidden" in kubectl_error("get", "pods", "-n", "kube-system", who=token)

        command("helm", "uninstall", "kubedag", "-n", release.NAMESPACE, "--wait", "--timeout=60s")
        assert [run.status["phase"] for run in runs] == ["Succeeded", "Succeeded"]
        assert kubedag("list", code=1).stderr.startswith("kubedag is not installed")
        kubectl("delete", "namespace", configured.name, "--timeout=60s")
    finally:
        release.install()
    plain.run(SIMPLE).wait_until_finished()
    assert runs[0].name in kubedag("history", "-n", plain.name).stdout
