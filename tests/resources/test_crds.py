import hashlib

import pytest
import yaml

from kubedag.resources.crds import generated_files
from kubedag.resources.dagrun import RUNNER_FIELDS
from kubedag_runner import __version__
from kubedag_runner.names import namespace_short_id
from tests.testbed.machine import ROOT

GENERATED_FILES = generated_files()


@pytest.mark.parametrize("path", GENERATED_FILES)
def test_the_crds_are_not_stale(path):
    assert (ROOT / path).read_text() == GENERATED_FILES[path], "Run `make generate`."
    assert len(GENERATED_FILES[path]) < 128 * 1024


def find_undescribed_fields(schema, path):
    for name, field in schema.get("properties", {}).items():
        if "description" not in field:
            yield f"{path}.{name}"
        yield from find_undescribed_fields(field.get("items", field), f"{path}.{name}")


@pytest.mark.parametrize("path", [path for path in GENERATED_FILES if path.startswith("crds/")])
def test_every_field_is_described(path):
    version = yaml.safe_load(GENERATED_FILES[path])["spec"]["versions"][0]
    fields = version["schema"]["openAPIV3Schema"]["properties"]
    assert list(find_undescribed_fields(fields["spec"], "spec")) == []
    assert list(find_undescribed_fields(fields["status"], "status")) == []


def test_the_chart_agrees_with_the_code():
    chart = yaml.safe_load((ROOT / "charts/kubedag/Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == __version__
    assert str(list(RUNNER_FIELDS)) in (ROOT / "charts/kubedag/templates/policies.yaml").read_text()


def test_short_ids():
    assert namespace_short_id("default") == "0000"
    assert namespace_short_id("team-alpha") == hashlib.sha256(b"team-alpha").hexdigest()[:4]
