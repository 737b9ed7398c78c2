"""What holds when the control plane is killed, changed or removed. These tests run alone."""

import shutil

import pytest

from kubedag.cluster import kinds
from tests.cluster import control_plane, kit, rest
from tests.cluster.kit import HOLD, api, condition, get, kubectl, kubedag, manifest, refusal
from tests.conftest import eventually
from tests.envtest.admin import colliding_names
from tests.testbed import release
from tests.testbed.machine import run as command

pytestmark = pytest.mark.disruptive

WAITING = f"steps: [{{run: '{HOLD}', output: OUT}}]\n"
SIMPLE = "steps: [{run: 'true'}]\n"


def kill_operator():
    for pod in control_plane.pods("operator"):
        api(
            "DELETE",
            kinds.PODS.path(release.NAMESPACE, pod["metadata"]["name"]),
            {"gracePeriodSeconds": 0},
        )


def test_the_operator_is_killed_during_a_run_and_just_after_a_run_is_created(new_team):
    team = new_team()
    during, simple = team.run(WAITING).prints("holding"), team.dag(SIMPLE)
    kill_operator()
    during.release()
    during.ends()
    just_created = [team.start(simple) for _ in range(4)]
    kill_operator()
    for run in (during, *just_created):
        run.ends(reason="Completed")
        assert len(run.pods) == 1
    release.wait_until_served()


def test_while_the_operator_is_down(new_team, down):
    team = new_team(defaults={"queue": "q"})
    dag = team.dag(WAITING)
    holder, behind = team.start(dag).prints("holding"), team.start(dag).waits_for("WaitingForQueue")
    finishing, lost = (team.start(dag, queue=queue).prints("holding") for queue in "ab")
    older, younger = colliding_names()
    with down("operator"):
        finishing.release()
        assert finishing.until(lambda status: status["phase"] == "Succeeded")["outputs"] == {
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
            kit.create(kinds.NAMESPACES, manifest("Namespace", name))

    stalled = condition(team.dag_status("broken"), "Stalled")
    assert (stalled["status"], stalled["reason"]) == ("True", "Invalid")
    assert stalled["message"].startswith("spec.steps[0].depends: ")
    of_broken.ends("Failed", "InvalidDAG")
    of_sound.ends()
    finishing.ends(reason="Completed")
    lost.until(lambda status: status["attempt"] == 2 and status["phase"] == "Running")
    assert behind.pods == []
    holder.release()
    behind.prints("holding")
    reasons = [
        condition(get(kinds.NAMESPACES, "", name), "Ready")["reason"] for name in (older, younger)
    ]
    assert sorted(reasons) == ["Active", "InvalidName"]
    kubectl("delete", "dagns", older, younger)


def test_no_result_is_lost_while_the_api_server_knows_no_roles_as_after_its_restart(new_team, down):
    team = new_team()
    run, token = team.run(WAITING).prints("holding"), team.account("unseen")
    servers = kubectl("get", "clusterrolebinding", "kubedag-server", "-o", "json").stdout
    with down("operator"):
        kubectl("delete", "rolebinding", "kubedag-runner", "-n", team.name)
        kubectl("delete", "-f", "-", stdin=servers)
        try:
            # Not 403, which a runner would take as final.
            assert rest.send("GET", f"/namespaces/{team.name}/dags", token).status_code == 503
            run.release()
            run.prints("succeeded")
            assert run.status["phase"] == "Running"
        finally:
            kubectl("create", "-f", "-", stdin=servers)
    assert (run.ends()["outputs"], run.is_stored()) == ({"OUT": "holding"}, "")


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
        allowed.ends()
        for run in refused:
            assert "nodeName" not in run.waits_for("Unschedulable").pods[0]["spec"]
            run.annotate("stop")
            run.ends("Aborted")
    finally:
        kubectl("label", *nodes, "kubedag.dev/namespace-", "disk-")


def test_an_upgrade_changes_the_crds_and_the_values_and_an_uninstall_leaves_resources(
    new_team, tmp_path
):
    plain, configured = new_team(), new_team(baseConfig={"env": {"OWN": "own"}})
    token = plain.account("platform")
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
    across = plain.run(WAITING).prints("holding")
    try:
        release.install(values, chart=chart)
        across.release()
        assert (across.ends()["attempt"], across.is_stored()) == (1, "")
        assert "agent.model and agent.keySecret turn it on" in kubedag("agent", "Hi", code=1).stderr
        assert (
            "Changed by an upgrade."
            in kubectl("get", "crd", "dags.kubedag.dev", "-o", "json").stdout
        )
        runs = [
            team.run("steps: [{run: echo $GLOBAL $OWN, output: O}]") for team in (plain, configured)
        ]
        assert [run.ends()["outputs"]["O"] for run in runs] == ["global", "own"]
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
        assert "forbidden" in refusal("get", "pods", "-n", "kube-system", who=token)

        command("helm", "uninstall", "kubedag", "-n", release.NAMESPACE, "--wait", "--timeout=60s")
        assert [run.status["phase"] for run in runs] == ["Succeeded", "Succeeded"]
        assert kubedag("list", code=1).stderr.startswith("kubedag is not installed")
        kubectl("delete", "namespace", configured.name, "--timeout=60s")
    finally:
        release.install()
    plain.run(SIMPLE).ends()
    assert runs[0].name in kubedag("history", "-n", plain.name).stdout
