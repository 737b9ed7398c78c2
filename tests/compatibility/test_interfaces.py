"""All that a program could use in the previous release still exists."""

import json
import re
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
import yaml

from tests.compatibility import schemas
from tests.testbed import previous_release
from tests.testbed.machine import ROOT

pytestmark = pytest.mark.xdist_group("interfaces")


def describe(root):
    result = previous_release.python(Path(__file__).with_name("describe.py"), root=root)
    assert result.returncode == 0, result.stderr
    description = json.loads(result.stdout)
    assert Path(description["location"]).is_relative_to(root)
    return description


@pytest.fixture(scope="module")
def released():
    return describe(previous_release.source())


@pytest.fixture(scope="module")
def current():
    return describe(ROOT)


def in_both(path, parse):
    """Return a file of the release, and the same file of today."""
    return [parse((root / path).read_text()) for root in (previous_release.source(), ROOT)]


@pytest.mark.parametrize(
    ("part", "sample"),
    [
        ("commands", "kubedag logs --step nargs=None"),
        ("routes", "DELETE /api/v1/dag-runs/{name}/{dagRunId}"),
        ("python", "Running.launch"),
    ],
)
def test_every_command_flag_route_and_python_name_exists(released, current, part, sample):
    assert sample in released[part]
    assert set(released[part]) - set(current[part]) == set()


def operations(openapi):
    return {
        f"{method} {path}": operation
        for path, methods in openapi["paths"].items()
        for method, operation in methods.items()
    }


def operation_schema(operation):
    """Return one schema with an operation's parameters, its body and its responses as fields."""
    parameters = operation.get("parameters", [])
    fields = {f"{item['in']} {item['name']}": item["schema"] for item in parameters}
    messages = {"body": operation.get("requestBody", {})} | operation["responses"]
    for name, message in messages.items():
        for media_type, content in message.get("content", {}).items():
            fields[f"{name} {media_type}"] = content.get("schema", {})
    required = [f"{item['in']} {item['name']}" for item in parameters if item.get("required")]
    return {"properties": fields, "required": required}


def test_every_operation_keeps_its_id_its_parameters_and_its_fields(released, current):
    old_api, new_api = released["openapi"], current["openapi"]
    new_operations = operations(new_api)
    for name, old_operation in operations(old_api).items():
        assert new_operations[name]["operationId"] == old_operation["operationId"]
        old, new = operation_schema(old_operation), operation_schema(new_operations[name])
        assert schemas.allowed(old, old_api) - schemas.allowed(new, new_api) == set(), name
        added = schemas.newly_required(old, new, old_api, new_api)
        # A response may gain a field that is always there.
        assert {path for path in added if not re.match(r"\.\d{3} ", path)} == set(), name


def test_every_field_of_a_workflow_file_exists(released, current):
    old, new = released["workflow_schema"], current["workflow_schema"]
    assert ".steps[].working_dir" in schemas.allowed(old)
    assert schemas.allowed(old) - schemas.allowed(new) == set()
    assert schemas.newly_required(old, new) == set()


@pytest.mark.parametrize("plural", ["dags", "dagruns", "dagnamespaces"])
def test_every_field_and_name_of_a_resource_exists(plural):
    old_crd, new_crd = [crd["spec"] for crd in in_both(f"crds/{plural}.yaml", yaml.safe_load)]
    assert new_crd["scope"] == old_crd["scope"]
    assert new_crd["names"]["kind"] == old_crd["names"]["kind"]
    assert set(old_crd["names"].get("shortNames", [])) <= set(
        new_crd["names"].get("shortNames", [])
    )
    served = {version["name"]: version for version in new_crd["versions"] if version["served"]}
    for version in old_crd["versions"]:
        old = version["schema"]["openAPIV3Schema"]
        new = served[version["name"]]["schema"]["openAPIV3Schema"]
        assert ".status.conditions[].reason: string" in schemas.allowed(old)
        assert schemas.allowed(old) - schemas.allowed(new) == set()
        assert schemas.newly_required(old, new) == set()


def value_paths(values, prefix=""):
    for name, value in values.items():
        yield f"{prefix}{name}"
        if isinstance(value, dict):
            yield from value_paths(value, f"{prefix}{name}.")


def test_every_chart_value_exists():
    old_values, new_values = in_both("charts/kubedag/values.yaml", yaml.safe_load)
    assert set(value_paths(old_values)) - set(value_paths(new_values)) == set()
    old, new = in_both("charts/kubedag/values.schema.json", json.loads)
    assert ".store.s3.bucket: string" in schemas.allowed(old)
    assert schemas.allowed(old) - schemas.allowed(new) == set()
    assert schemas.newly_required(old, new) == set()


def test_the_commands_and_the_images_entrypoints_are_the_same():
    old, new = [
        project["project"]["scripts"] for project in in_both("pyproject.toml", tomllib.loads)
    ]
    assert old.keys() <= new.keys()
    # An installation in editable mode keeps calling the functions that it was installed with.
    for target in old.values():
        module, _, function = target.partition(":")
        assert callable(getattr(import_module(module), function))
    for dockerfile in ("Dockerfile", "runner-image/Dockerfile"):
        old, new = in_both(dockerfile, re.compile(r"^(?:ENTRYPOINT|CMD) .*", re.MULTILINE).findall)
        assert old
        assert new == old
    for module in ("kubedag.controllers.main", "kubedag.server.main"):
        assert callable(import_module(module).main)


def test_the_comparison_of_schemas_notices_what_would_break_a_program():
    def schema(field, required=()):
        return {
            "$defs": {"Spec": {"properties": field, "required": list(required)}},
            "properties": {"spec": {"$ref": "#/$defs/Spec"}},
        }

    old = schema({"mode": {"type": "string", "enum": ["a", "b"]}})
    narrowed = schema({"mode": {"type": "string", "enum": ["a"]}})
    renamed = schema({"kind": {"type": "string", "enum": ["a", "b"]}}, required=["kind"])
    assert schemas.allowed(old) - schemas.allowed(narrowed) == {".spec.mode = 'b'"}
    assert ".spec.mode" in schemas.allowed(old) - schemas.allowed(renamed)
    assert schemas.newly_required(old, renamed) == {".spec.kind"}
