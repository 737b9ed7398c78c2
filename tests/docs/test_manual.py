"""Each example is run: here, or by the test that asks for it by name where it needs a server."""

import json
import pkgutil
import re

import pytest
import yaml

from tests.manual import PAGES, example, unclaimed
from tests.testbed.machine import ROOT, run

ANY_STEP = "steps: [{run: 'true'}]\n"


@pytest.mark.parametrize(("page", "text"), unclaimed(), ids=lambda text: text.split()[0])
def test_an_example_that_no_other_test_runs_is_a_workflow_that_succeeds(project, page, text):
    first = next(yaml.safe_load_all(text))
    assert isinstance(first, dict), f"No test runs this example of {page}:\n{text}"
    result = project.start(text if {"steps", "kind"} & first.keys() else text + ANY_STEP)
    assert (result.code, result.phase) == (0, "Succeeded"), result.err
    assert "${" not in result.out


def test_parameters_with_a_schema_file(project):
    schema = {"properties": {"REGION": {"enum": ["eu", "us"]}}}
    project.write("params.schema.json", json.dumps(schema))
    text = example("workflows", "params.schema.json") + "steps: [{run: echo $REGION}]"
    assert project.start(text).out == "[step_1] eu\n"
    assert project.start(None, "--", "REGION=mars").code == 1


def test_secrets_from_each_provider(project, monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", "first")
    monkeypatch.setenv("CI_TOKEN", "second")
    project.write("keys/deploy", "third")
    step = "steps: [{run: echo $DB_PASSWORD $TOKEN $SSH_KEY | tee got}]"
    result = project.start(example("workflows", "CI_TOKEN") + step)
    assert result.out == "[step_1] ******* ******* *******\n"
    assert project.read("got") == "first second third\n"


@pytest.mark.parametrize(("stage", "ran"), [("prod", {"deploy", "report"}), ("dev", {"report"})])
def test_routing(project, stage, ran):
    for name in ("deploy", "report"):
        project.write(f"{name}.sh", f"#!/bin/sh\ntouch {name}.ran\n").chmod(0o755)
    assert project.start(example("steps", "router.route"), "--", f"STAGE={stage}").code == 0
    assert {file.stem for file in project.root.glob("*.ran")} == ran


def test_the_step_type_that_is_shown_is_the_real_one():
    source = (ROOT / "runner-image/kubedag_runner/steps/log.py").read_text()
    assert source.endswith(example("development", "class Write"))


def test_the_python_names_in_the_development_guide_exist():
    names = re.findall(r"`(kubedag(?:_runner)?\.[\w.]+)`", PAGES["development"].read_text())
    assert len(names) > 10
    for name in names:
        assert pkgutil.resolve_name(name)


def test_the_commands_that_run_these_tests_exist():
    """They cannot run inside themselves. `.ci/run` runs what they do."""
    text = example("CONTRIBUTING", "make test") + example("development", "make cluster")
    targets = re.findall(r"^make (\S+)", text, re.MULTILINE)
    assert "pytest" in run("make", "--dry-run", *targets, cwd=ROOT)
    [tests] = re.findall(r"pytest (\S+)", text)
    assert (ROOT / tests).is_file()


@pytest.mark.parametrize("page", PAGES)
def test_each_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / (file or PAGES[page].name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
