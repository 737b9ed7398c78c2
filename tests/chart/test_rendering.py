"""What the chart renders, and which values it refuses. These tests need Helm, and no cluster."""

import json
import re
import shutil
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from kubedag.cluster import kinds
from kubedag.settings import Settings
from kubedag_runner import __version__
from tests.manual import example
from tests.testbed import previous_release
from tests.testbed.machine import ROOT, run, unpacked

CHART = ROOT / "charts/kubedag"


@pytest.fixture(scope="module")
def helm_template(kubernetes_programs):
    def render(*options, chart=CHART, values=""):
        return run(
            kubernetes_programs / "helm", "template", chart, "--values=-", *options, input=values
        )

    return render


@pytest.fixture(scope="module")
def objects(helm_template):
    """The chart's objects with monitoring turned on, by kind and name."""
    rendered = yaml.safe_load_all(helm_template(values=example("operating", "alerts:")))
    return {(item["kind"], item["metadata"]["name"]): item for item in rendered if item}


def promtool(*words, **options):
    return run(unpacked("prometheus") / "usr/bin/promtool", *words, **options)


async def test_prometheus_takes_the_metrics(tenant, operator):
    await (await tenant.run()).wait_for_pod()
    metrics = await operator.metrics()
    assert "kubedag_queue_wait_seconds_bucket" in metrics
    promtool("check", "metrics", input=metrics)


def test_each_alert_fires_when_it_should(objects, tmp_path):
    (tmp_path / "rules.json").write_text(json.dumps(objects["PrometheusRule", "kubedag"]["spec"]))
    promtool("test", "rules", shutil.copy(Path(__file__).with_name("alerts.yaml"), tmp_path))


async def test_alerts_and_the_dashboard_are_valid_queries_of_metrics_that_exist(
    objects, operator, tmp_path
):
    dashboard = json.loads(objects["ConfigMap", "kubedag-dashboard"]["data"]["kubedag.json"])
    [alerts] = objects["PrometheusRule", "kubedag"]["spec"]["groups"]
    panels = [
        {"record": f"panel{number}", "expr": panel["targets"][0]["expr"]}
        for number, panel in enumerate(dashboard["panels"])
    ]
    rules = json.dumps({"groups": [alerts, {"name": "panels", "rules": panels}]})
    rules_file = tmp_path / "rules.json"
    rules_file.write_text(rules.replace("$__rate_interval", "5m"))
    promtool("check", "rules", rules_file)

    queried = {re.sub("_(total|bucket)$", "", name) for name in re.findall(r"kubedag_\w+", rules)}
    exported = {family.name for family in text_string_to_metric_families(await operator.metrics())}
    assert queried == {name for name in exported if name.startswith("kubedag_")}


def test_the_service_monitor_selects_the_metrics_service(objects):
    selector = objects["ServiceMonitor", "kubedag"]["spec"]["selector"]["matchLabels"]
    assert selector.items() <= objects["Service", "kubedag-metrics"]["metadata"]["labels"].items()


def test_the_chart_has_the_packages_version():
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == __version__


@pytest.mark.parametrize(
    ("setting", "error"),
    [
        ("imgae.tag=1", "schema"),
        ("runner.startTimeoutSeconds=0", "schema"),
        ("globalRoleBindings[0].role=boss", "schema"),
        ("server.replicas=2", r"needs store\.s3\.bucket"),
    ],
)
def test_a_mistake_in_the_values_is_refused(helm_template, setting, error):
    with pytest.raises(RuntimeError, match=error):
        helm_template("--set", setting)


def test_the_values_file_of_the_previous_release_is_accepted(helm_template):
    values = (previous_release.source() / "charts/kubedag/values.yaml").read_text()
    assert "kind: Deployment" in helm_template(values=values)


def test_the_example_applications_point_at_what_exists(helm_template):
    for application in yaml.safe_load_all((ROOT / "examples/argocd/applications.yaml").read_text()):
        source = application["spec"]["source"]
        assert (ROOT / source["path"]).is_dir()
        if "helm" in source:
            values = yaml.dump(source["helm"]["valuesObject"])
            rendered = helm_template(chart=ROOT / source["path"], values=values)
            assert "registry.example.com/kubedag-runner" in rendered


def pod_specs(rendered):
    """Return the pod spec of each workload, by its component."""
    templates = [
        item["spec"]["template"]
        for item in yaml.safe_load_all(rendered)
        if item and item["kind"] in ("Deployment", "Job")
    ]
    return {
        each["metadata"]["labels"]["app.kubernetes.io/component"]: each["spec"]
        for each in templates
    }


@pytest.mark.parametrize("name", ["123", "1e3", "true", "null", "no", "0x1f"])
async def test_kubernetes_takes_every_object_under_a_name_that_looks_like_no_text(
    helm_template, admin, kubernetes_programs, name
):
    not_text = {"port": 9090, "inject": False, "large": 20301231}
    values = {
        "image": {"tag": 20301231},
        "migration": {"claimName": name, "namespace": name, "path": name},
        "server": {
            "priorityClassName": name,
            "tls": {"secretName": name},
            "podLabels": {name: name},
        },
        "operator": dict.fromkeys(("podAnnotations", "podLabels", "nodeSelector"), not_text),
        "podSecurityContext": {"runAsNonRoot": True, "runAsUser": 1000660000},
        "store": {"volume": {"storageClass": name}},
        "signInGroups": [name],
        "globalRoleBindings": [{"role": "admin", "users": [name], "serviceAccounts": [name]}],
        "monitoring": {"dashboard": True, "labels": {name: name}},
    }
    rendered = helm_template("--name-template", name, "-n", name, values=json.dumps(values))
    assert pod_specs(rendered)["server"]["containers"][0]["image"] == "kubedag-operator:20301231"
    await admin.create(kinds.CORE_NAMESPACES, {"metadata": {"name": name}})
    # The bindings exist already, with another namespace in them.
    apply = ["apply", "--server-side", "--force-conflicts", "--dry-run=server", "-f-"]
    env = {"KUBECONFIG": admin.kubeconfig(admin.apiserver.admin_token)}
    run(kubernetes_programs / "kubectl", *apply, input=rendered, env=env)


def test_the_migration_is_placed_like_the_server_unless_it_has_its_own(helm_template):
    placed = {"nodeSelector": {"pool": "platform"}, "tolerations": [{"key": "pool"}]}
    values = {"migration": {"claimName": "old", "nodeSelector": {"disk": "old"}}, "server": placed}
    migration = pod_specs(helm_template(values=json.dumps(values)))["migration"]
    assert migration["tolerations"] == placed["tolerations"]
    assert migration["nodeSelector"] == {"disk": "old"}
    assert migration["containers"][0]["resources"]["requests"]


def test_a_parent_chart_can_switch_it_on_and_off(helm_template, tmp_path):
    shutil.copytree(CHART, tmp_path / "charts/kubedag")
    dependency = {"name": "kubedag", "version": "*", "condition": "kubedag.enabled"}
    parent = {"apiVersion": "v2", "name": "platform", "version": "1.0.0"}
    (tmp_path / "Chart.yaml").write_text(json.dumps(parent | {"dependencies": [dependency]}))
    assert pod_specs(helm_template("--set=kubedag.enabled=true", chart=tmp_path))
    assert not pod_specs(helm_template("--set=kubedag.enabled=false", chart=tmp_path))


def test_the_proxy_reaches_the_control_plane_and_the_runs(helm_template):
    rendered = helm_template(values=example("platforms", "httpsProxy"))
    [config_map] = [
        item for item in yaml.safe_load_all(rendered) if item and item["kind"] == "ConfigMap"
    ]
    for_runs = Settings.model_validate_json(config_map["data"]["settings.json"]).proxy_env
    for component in ("operator", "server"):
        env = pod_specs(rendered)[component]["containers"][0]["env"]
        assert [item for item in env if item["name"] != "POD_IP"] == for_runs
    variables = {variable["name"]: variable["value"] for variable in for_runs}
    assert variables["https_proxy"] == variables["HTTPS_PROXY"] == "http://proxy.example.com:3128"
    assert {".svc", "10.0.0.0/8"} <= set(variables["NO_PROXY"].split(","))


def test_the_values_for_autopilot_and_openshift_leave_out_what_those_refuse(helm_template):
    autopilot = helm_template(values=example("platforms", "reservedNodes"))
    assert "system:authenticated" not in autopilot
    assert '"reservedNodes": false' in autopilot
    assert "65532" not in helm_template(values=example("platforms", "runAsUser: null"))
