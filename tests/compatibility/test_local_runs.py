"""What the previous release stored on a laptop opens, and a step type written for it runs."""

import json
import re

import pytest

from tests.testbed import previous_release

WORKFLOW = """
params: {WHO: nobody}
type: chain
steps:
  - {id: greet, run: 'echo "hello $WHO"; echo ran >> count', output: GREETING}
  - {id: keep, action: artifact.write, with: {path: report.txt, content: kept}}
  - {id: child, action: dag.run, with: {dag: inner}}
  - {id: check, run: 'test -e fixed && echo "$GREETING again"', output: AGAIN}
---
name: inner
steps: [{id: deep, run: echo from the sub-DAG}]
"""


@pytest.fixture
def failed_run(project):
    """A run that the release started, and that failed at its last step."""
    project.write("dag.yaml", WORKFLOW)
    started = previous_release.kubedag("start", "dag.yaml", "--", "WHO=world")
    assert started.returncode == 1, started.stderr
    assert "hello world" in started.stdout


@pytest.mark.usefixtures("failed_run")
def test_a_stored_run_reads_as_it_did_in_the_release(project):
    for words in (["status", "dag.yaml", "-o", "json"], ["history", "dag.yaml", "-o", "json"]):
        expected = json.loads(previous_release.kubedag(*words).stdout)
        assert expected
        assert_contains(json.loads(project.cli(*words).out), expected)
    logs = project.cli("logs", "dag.yaml").out
    assert "from the sub-DAG" in logs
    assert logs == previous_release.kubedag("logs", "dag.yaml").stdout


def assert_contains(actual, expected):
    """Compare two JSON values. The actual one may have further fields."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_contains(actual[key], value)
    elif isinstance(expected, list):
        for actual_item, expected_item in zip(actual, expected, strict=True):
            assert_contains(actual_item, expected_item)
    else:
        assert actual == expected


@pytest.mark.usefixtures("failed_run")
def test_a_stored_run_is_retried_with_its_parameters_and_repeats_no_finished_step(project):
    project.write("fixed", "")
    retried = project.retry()
    assert (retried.phase, retried.record["attempt"]) == ("Succeeded", 2)
    assert retried.outputs["AGAIN"] == "hello world again"
    assert project.read("count") == "ran\n"


def stored_keys(home):
    """Return the name of each stored file, and of each field in those that hold JSON."""
    keys = set()
    for file in home.rglob("*"):
        if file.is_file():
            name = re.sub(r".*/dag-run_[^/]*/", "", str(file.relative_to(home)))
            name = re.sub(r"children/[^/]*/", "children/ID/", name)
            keys.add(name)
            if file.suffix == ".json":
                keys |= set(field_paths(json.loads(file.read_text()), f"{name}:"))
    return keys


def field_paths(value, prefix):
    if isinstance(value, list):
        for item in value:
            yield from field_paths(item, f"{prefix}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{prefix}.{key}"
            yield from field_paths(item, f"{prefix}.{key}")


@pytest.mark.usefixtures("failed_run")
def test_the_same_run_is_stored_under_the_same_keys(project, tmp_path, monkeypatch):
    released_keys = stored_keys(tmp_path / "state")
    assert "plan.json:.version" in released_keys
    monkeypatch.setenv("KUBEDAG_HOME", str(tmp_path / "state-today"))
    assert project.start(None, "--", "WHO=world").phase == "Failed"
    assert released_keys - stored_keys(tmp_path / "state-today") == set()


def test_the_step_type_in_the_releases_manual_still_runs(project, monkeypatch):
    from kubedag_runner.steps import log

    source = previous_release.source() / "runner-image/kubedag_runner/steps/log.py"
    released_module = {"__name__": log.__name__}
    exec(
        source.read_text().replace("self.message", '("as released: " + self.message)'),
        released_module,
    )
    monkeypatch.setattr(log.Write, "run", released_module["Write"].run)
    result = project.start("steps: [{action: log.write, with: {message: hi}, output: OUT}]")
    assert result.outputs == {"OUT": "as released: hi"}
