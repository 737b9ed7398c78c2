"""`dag: reports/daily` names a file below the DAG's folder, also after `convert`."""

import pytest

MAIN = """
type: chain
steps:
  - {action: dag.run, with: {dag: reports/daily}}
  - {action: dag.run, with: {dag: billing/daily}}
"""


@pytest.fixture
def folders(project):
    project.write("dag.yaml", MAIN)
    project.write("top.yaml", "steps: [{run: echo top}]")
    project.write("reports/top.yaml", "steps: [{run: echo decoy}]")
    project.write("daily.yaml", "steps: [{run: echo decoy}]")
    project.write("data/rows", "from the caller's folder\n")
    project.write(
        "billing/daily.yaml", "schedule: 0 0 * * *\nsteps: [{run: echo billing $DAG_NAME}]"
    )
    project.write(
        "reports/daily.yaml",
        "type: chain\nsteps: [{run: cat data/rows}, {action: dag.run, with: {dag: top}}]",
    )
    return project


def printed(result):
    return [line.partition("] ")[2] for line in result.out.splitlines()]


def test_each_name_finds_its_own_file_before_and_after_convert(folders):
    expected = ["from the caller's folder", "top", "billing daily"]
    assert printed(folders.start(None)) == expected
    converted = folders.cli("convert", "dag.yaml")
    assert "billing-daily is only for calls" in converted.err
    assert "schedule" not in converted.out
    assert printed(folders.start(converted.out, file="elsewhere/all.yaml")) == expected


def test_a_resource_with_the_same_last_part_is_not_run(project):
    result = project.start("""
        {apiVersion: kubedag.dev/v1alpha1, kind: DAG, metadata: {name: main}, spec: {steps: [{action: dag.run, with: {dag: other/child}}]}}
        ---
        {apiVersion: kubedag.dev/v1alpha1, kind: DAG, metadata: {name: child}, spec: {steps: [{run: echo ran}]}}
    """)
    assert "a sub-DAG must be in its caller's" in result.record["message"]
    assert result.out == ""


@pytest.mark.parametrize("name", ["../up/x", "/etc/x", "a/../../x"])
def test_a_name_cannot_leave_the_folder(project, name):
    result = project.start("steps: [{action: dag.run, with: {dag: $N}}]", "--", f"N={name}")
    assert "is not a path below the DAG's folder" in result.record["message"]
