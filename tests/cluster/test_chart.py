"""What the chart renders, where no cluster here could take it."""

import json
import re

import promql_parser
import pytest
import yaml

from kubedag.controllers.metrics import Metrics
from kubedag.controllers.world import World
from kubedag_runner import __version__
from tests.testbed import release
from tests.testbed.machine import run


def test_alerts_and_the_dashboard_ask_valid_questions_of_metrics_that_exist():
    options = (
        "--set=monitoring.serviceMonitor=true,monitoring.alerts=true,monitoring.dashboard=true"
    )
    objects = {
        (o["kind"], o["metadata"]["name"]): o
        for o in yaml.safe_load_all(run("helm", "template", release.CHART, options))
        if o
    }
    dashboard = json.loads(objects["ConfigMap", "kubedag-dashboard"]["data"]["kubedag.json"])
    askers = [
        *objects["PrometheusRule", "kubedag"]["spec"]["groups"][0]["rules"],
        *(p["targets"][0] for p in dashboard["panels"]),
    ]
    asked = set()
    for each in askers:
        promql_parser.parse(each["expr"].replace("$__rate_interval", "5m"))
        asked |= {
            re.sub("_(total|bucket)$", "", name)
            for name in re.findall(r"kubedag_\w+", each["expr"])
        }
    assert asked == {
        each.name
        for each in Metrics(World(), lambda: True).registry.collect()
        if each.name.startswith("kubedag_")
    }
    wanted = objects["ServiceMonitor", "kubedag"]["spec"]["selector"]["matchLabels"]
    assert wanted.items() <= objects["Service", "kubedag-metrics"]["metadata"]["labels"].items()


def test_the_chart_has_the_packages_version_and_refuses_two_servers_on_a_volume():
    chart = yaml.safe_load((release.CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == __version__
    with pytest.raises(RuntimeError, match=r"needs store\.s3\.bucket"):
        run("helm", "template", release.CHART, "--set=server.replicas=2")
