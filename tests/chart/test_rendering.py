"""What the chart renders, and which values it refuses. These tests need Helm, and no cluster."""

import json
import re
import shutil
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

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
