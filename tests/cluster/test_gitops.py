"""What Argo CD relies on. Its health checks run here in Lua, on statuses from the cluster."""

import copy

import yaml
from lupa.lua51 import LuaRuntime

from kubedag.cluster import kinds
from tests.cluster.commands import kubectl, shell
from tests.cluster.kubernetes_api import get_object
from tests.cluster.runs import HOLD
from tests.conftest import eventually
from tests.manifests import condition
from tests.manual import example
from tests.testbed import release
from tests.testbed.machine import ROOT, run

CHECKS = yaml.safe_load((ROOT / "examples/argocd/health-checks.yaml").read_text())["data"]


def health(resource):
    """As Argo CD runs a check: Lua 5.1, without the string, math, io and os libraries."""
    lua = LuaRuntime()
    lua.execute("string, math, io, os = nil")
    lua.globals().obj = lua.table_from(resource, recursive=True)
    result = lua.execute(CHECKS[f"resource.customizations.health.kubedag.dev_{resource['kind']}"])
    assert isinstance(result.message, str)
    return result.status


def test_health_of_runs(team):
    waiting = team.start("absent").wait_for_reason("DAGNotFound")
    running, stopped = (team.run(f"steps: [{{run: '{HOLD}'}}]") for _ in range(2))
    partial = team.run("steps: [{run: exit 1, continue_on: failed}, {run: 'true'}]")
    failed = team.run("steps: [{run: exit 1}]")
    stopped.annotate("stop")
    stopped.wait_until_finished("Aborted")
    partial.wait_until_finished("PartiallySucceeded")
    failed.wait_until_finished("Failed")
    runs = (waiting, running.wait_for_log("holding"), partial, failed, stopped)
    assert [health(run.resource) for run in runs] == [
        "Progressing",
        "Progressing",
        "Healthy",
        "Degraded",
        "Degraded",
    ]
    running.unblock()
    running.wait_until_finished()
    assert health(running.resource) == "Healthy"
    assert health(get_object(kinds.DAGS, team.name, failed.resource["spec"]["dag"])) == "Healthy"


def test_health_of_dags_and_namespaces(new_team):
    team = new_team(allowedServiceAccounts=["a"])
    dag = team.apply_dag("suspend: true\nrunner: {serviceAccountName: a}\nsteps: [{run: x}]")
    for resource in (
        get_object(kinds.DAGS, team.name, dag),
        get_object(kinds.NAMESPACES, "", team.name),
    ):
        behind = copy.deepcopy(resource)
        behind["metadata"]["generation"] += 1
        new = {key: value for key, value in resource.items() if key != "status"}
        assert [health(each) for each in (resource, behind, new)] == [
            "Healthy",
            "Progressing",
            "Progressing",
        ]
    team.configure(allowedServiceAccounts=[])
    eventually(lambda: condition(get_object(kinds.DAGS, team.name, dag), "Stalled")["status"])
    assert health(get_object(kinds.DAGS, team.name, dag)) == "Degraded"


def test_a_pod_does_not_carry_its_runs_tracking_label(team):
    dag = team.apply_dag("steps: [{run: 'true'}]")
    tracked = {"name": f"{dag}-r", "labels": {"app.kubernetes.io/instance": "app"}}
    team.apply(
        {
            "apiVersion": "kubedag.dev/v1alpha1",
            "kind": "DAGRun",
            "metadata": tracked,
            "spec": {"dag": dag},
        }
    )
    [run] = team.runs(dag)
    run.wait_until_finished()
    labels = run.pods[0]["metadata"]["labels"]
    assert "app.kubernetes.io/instance" not in labels
    assert (labels["kubedag.dev/run"], labels["kubedag.dev/dag"]) == (run.name, dag)


def template(*options):
    return run("helm", "template", "kubedag", release.CHART, "-n", release.NAMESPACE, *options)


def test_the_chart_renders_the_same_bytes_twice_and_the_cluster_does_not_drift_from_them():
    values = f"--values={ROOT / '.cluster/values.json'}"
    assert template(values) == template(values)
    diff = kubectl(
        "diff",
        "--server-side",
        "--field-manager=helm",
        "-f",
        "-",
        stdin=template(values),
        check=False,
    )
    changed = [line for line in diff.stdout.splitlines() if line[:2] in ("+ ", "- ")]
    # Helm adds its own marks at install, which `helm template` does not render.
    assert [
        line
        for line in changed
        if "helm" not in line.lower()
        and "generation:" not in line
        and line[1:].strip() not in ("annotations:", "labels:")
    ] == []
    assert diff.stderr == ""


def test_the_guide_installs_the_health_checks_and_its_hook_runs(team):
    settings = ("configmap", "argocd-cm", "-n", team.name)
    kubectl("create", *settings, "--from-literal=url=kept")
    shell(example("argocd", "kubectl patch", {"-n argocd": f"-n {team.name}"}), ROOT)
    assert get_object(kinds.CONFIG_MAPS, team.name, "argocd-cm")["data"] == CHECKS | {"url": "kept"}
    team.apply_dag("steps: [{run: 'true'}]", "migrate")
    kubectl("create", "-n", team.name, "-f", "-", stdin=example("argocd", "PostSync"))
    [hook] = team.runs("migrate")
    hook.wait_until_finished()
    assert health(hook.resource) == "Healthy"
