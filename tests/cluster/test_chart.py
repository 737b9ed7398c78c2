"""What the chart renders, where the test cluster has nothing to take it."""

import json
import re
import shutil
from pathlib import Path

import pytest
import yaml

from kubedag.controllers.cache import ClusterCache
from kubedag.controllers.metrics import Metrics
from kubedag_runner import __version__
from tests.cluster import control_plane
from tests.manual import example
from tests.testbed import release
from tests.testbed.machine import run, unpacked


@pytest.fixture(scope="module")
def objects():
    values = example("operating", "alerts:")
    rendered = run("helm", "template", release.CHART, "-f", "-", input=values)
    return {(o["kind"], o["metadata"]["name"]): o for o in yaml.safe_load_all(rendered) if o}


def promtool(*words, **options):
    return run(unpacked("prometheus") / "usr/bin/promtool", *words, **options)


def test_prometheus_takes_the_metrics_and_fires_each_alert_when_it_should(objects, tmp_path):
    promtool("check", "metrics", input=control_plane.metrics(control_plane.leader()))
    (tmp_path / "rules.json").write_text(json.dumps(objects["PrometheusRule", "kubedag"]["spec"]))
    promtool("test", "rules", shutil.copy(Path(__file__).with_name("alerts.yaml"), tmp_path))


def test_alerts_and_the_dashboard_ask_valid_questions_of_metrics_that_exist(objects, tmp_path):
    dashboard = json.loads(objects["ConfigMap", "kubedag-dashboard"]["data"]["kubedag.json"])
    [group] = objects["PrometheusRule", "kubedag"]["spec"]["groups"]
    panels = [
        {"record": f"panel{number}", "expr": panel["targets"][0]["expr"]}
        for number, panel in enumerate(dashboard["panels"])
    ]
    questions = json.dumps({"groups": [group, {"name": "panels", "rules": panels}]})
    (file := tmp_path / "rules.json").write_text(questions.replace("$__rate_interval", "5m"))
    promtool("check", "rules", file)
    asked = {re.sub("_(total|bucket)$", "", name) for name in re.findall(r"kubedag_\w+", questions)}
    assert asked == {
        each.name
        for each in Metrics(ClusterCache(), lambda: True).registry.collect()
        if each.name.startswith("kubedag_")
    }
    wanted = objects["ServiceMonitor", "kubedag"]["spec"]["selector"]["matchLabels"]
    assert wanted.items() <= objects["Service", "kubedag-metrics"]["metadata"]["labels"].items()


def test_the_chart_has_the_packages_version_and_refuses_two_servers_on_a_volume():
    chart = yaml.safe_load((release.CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == __version__
    with pytest.raises(RuntimeError, match=r"needs store\.s3\.bucket"):
        run("helm", "template", release.CHART, "--set=server.replicas=2")
