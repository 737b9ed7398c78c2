import json
import os
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.files import safe_join
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.directories import DirectoryCandidates, choose_dag_directory
from tests.workflow.directory_rules import FROM, PRINT_DIRECTORY, RULES, SCHEMA, fill_placeholders


@pytest.mark.parametrize("rule", RULES)
def test_rule_on_this_machine(project, rule):
    case = RULES[rule]
    outside = project.root.parent
    placeholder_paths = (project.root / "dags", outside / "home", outside / "absolute")
    for name, text in case.files.items():
        project.write(f"dags/{name}", text)
    if case.base:
        project.write(
            "../state/base.yaml", fill_placeholders(json.dumps(case.base), *placeholder_paths)
        )
    result = project.start(
        fill_placeholders(case.workflow, *placeholder_paths).encode(), file="dags/dag.yaml"
    )
    expected = {
        name: fill_placeholders(value, *placeholder_paths) for name, value in case.expected.items()
    }
    assert expected.items() <= result.outputs.items(), result.err
    assert Path.cwd() == project.root


def test_the_default_working_dir_flag_ranks_as_a_calling_step(project):
    project.write("../state/base.yaml", "working_dir: base")
    assert project.start(PRINT_DIRECTORY, "--default-working-dir=flag").outputs == {
        "AT": f"{project.root}/flag"
    }
    own = project.start(f"working_dir: own\n{PRINT_DIRECTORY}", "--default-working-dir=flag")
    assert own.outputs == {"AT": f"{project.root}/own"}
    assert own.record["working_dir"] == own.step("step_1")["working_dir"] == f"{project.root}/own"


def test_a_schema_in_the_current_directory_comes_first(project):
    project.write("s.json", SCHEMA % "current")
    project.write("dags/s.json", SCHEMA % "beside")
    assert project.start(f"params: {{schema: s.json}}\n{FROM}", file="dags/a.yaml").outputs == {
        "FROM": "current"
    }


def test_without_a_file_it_is_the_current_directory_and_then_home(tmp_path, monkeypatch):
    no_candidates = DirectoryCandidates("", None, "", "", None)
    deleted = tmp_path / "gone"
    deleted.mkdir()
    monkeypatch.chdir(deleted)
    assert choose_dag_directory(no_candidates, Scope(), {"HOME": "/home/x"}).path == deleted
    deleted.rmdir()
    assert choose_dag_directory(no_candidates, Scope(), {"HOME": "/home/x"}).path == Path("/home/x")


def test_a_directory_that_cannot_be_made_fails_the_run_with_its_rule(project):
    result = project.start(f"working_dir: dag.yaml/below\n{PRINT_DIRECTORY}")
    assert "dag.yaml/below, from the DAG's working_dir, cannot be made" in result.err


def test_dry_shows_each_directory_and_its_rule_and_runs_nothing(project):
    project.write(
        "dag.yaml",
        """
        params: [{name: P, eval: "`touch ran`"}]
        steps:
          - {id: here, run: touch ran}
          - {id: call, depends: here, working_dir: sub, action: dag.run, with: {dag: child}}
        ---
        name: child
        steps: [{id: inner, run: touch ran}]
        """,
    )
    assert [line.split("\t") for line in project.cli("dry", "dag.yaml").out.splitlines()[1:]] == [
        ["here", "-", str(project.root), "the DAG file's directory"],
        ["call", "here", f"{project.root}/sub", "the step's working_dir"],
        ["  inner", "-", f"{project.root}/sub", "the calling step's directory"],
    ]
    assert os.listdir(project.root) == ["dag.yaml"]


@given(st.lists(st.sampled_from(["..", ".", "a", "link", "", "\0"]), max_size=5).map("/".join))
def test_a_joined_path_never_leaves_its_folder(tmp_path, relative):
    root = tmp_path / "root"
    if not root.exists():
        root.mkdir()
        (root / "link").symlink_to(tmp_path)
    try:
        path = safe_join(root, relative)
    except KubedagError:
        assert relative.strip("a/") or relative.startswith("/") or not relative
    else:
        assert root in path.resolve().parents
