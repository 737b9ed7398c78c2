"""Without aqua or gotpl, kubedag runs, and the step that needs one says what to install."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.actions.samples import publish_tool

USES_A_TOOL = "tools: [acme/tool@v1]\nsteps: [{run: acme-tool > ran}]"
USES_A_TEMPLATE = "steps: [{action: template.render, with: {template: '{{ 1 }}', output: ran}}]"


class BareInstallation:
    """Runs kubedag from a virtual environment that has every package except aqua and gotpl."""

    def __init__(self, root):
        venv.create(root, symlinks=True)
        self.python = root / "bin/python"
        self.path_folder = root / "on-path"
        self.path_folder.mkdir()
        for program in ("sh", "git"):
            (self.path_folder / program).symlink_to(shutil.which(program))
        [site_packages] = root.glob("lib/*/site-packages")
        for entry in Path(sysconfig.get_path("purelib")).iterdir():
            if not entry.name.startswith(("gotpl", "aquaproj")):
                (site_packages / entry.name).symlink_to(entry)

    def kubedag(self, *arguments):
        script = "import sys; from kubedag.cli.main import main; sys.exit(main(sys.argv[1:]))"
        env = os.environ | {"PATH": str(self.path_folder), "SHELL": "sh"}
        command = [self.python, "-c", script, *arguments]
        return subprocess.run(command, env=env, capture_output=True, text=True)


@pytest.fixture
def bare(tmp_path_factory):
    return BareInstallation(tmp_path_factory.mktemp("bare"))


@pytest.fixture
def mirror(git, project, monkeypatch):
    monkeypatch.setenv("KUBEDAG_GITHUB_MIRROR", git.url)
    publish_tool(git, "v1")
    return git


def test_a_workflow_that_needs_neither_runs(project, bare):
    project.write("dag.yaml", "steps: [{run: echo hello}]")
    result = bare.kubedag("start", "dag.yaml")
    assert result.returncode == 0, result.stderr
    assert result.stdout == "[step_1] hello\n"


def test_without_aqua_a_run_with_tools_says_how_to_install_it(project, bare, mirror):
    project.write("dag.yaml", USES_A_TOOL)
    assert bare.kubedag("validate", "dag.yaml").returncode == 0
    result = bare.kubedag("start", "dag.yaml")
    assert result.returncode == 1
    assert "acme/tool@v1 cannot be installed: it needs the program aqua" in result.stderr
    assert "brew install aqua" in result.stderr
    assert "Traceback" not in result.stderr
    assert not project.has("ran")
    assert mirror.requests == []


def test_an_aqua_on_path_is_used_where_kubedag_has_none(project, bare, mirror):
    aqua = shutil.which("aqua", path=Path(sys.executable).parent) or shutil.which("aqua")
    (bare.path_folder / "aqua").symlink_to(aqua)
    project.write("dag.yaml", USES_A_TOOL)
    result = bare.kubedag("start", "dag.yaml")
    assert result.returncode == 0, result.stderr
    assert project.read("ran") == "tool v1\n"


def test_without_gotpl_a_template_step_says_how_to_install_it(project, bare):
    project.write("dag.yaml", USES_A_TEMPLATE)
    result = bare.kubedag("start", "dag.yaml")
    assert result.returncode == 1
    assert "Go templates need the Python package gotpl" in result.stderr
    assert f"{bare.python} -m pip install gotpl==0.1.0" in result.stderr
    assert "passed the limit" not in result.stderr
    assert not project.has("ran")


def test_without_gotpl_each_use_of_a_custom_action_says_what_is_missing(project, bare):
    action = {"input_schema": {"type": "object"}, "template": {"run": "echo {{ 1 }}"}}
    workflow = {"actions": {"mine": action}, "steps": [{"action": "mine"}, {"action": "mine"}]}
    project.write("dag.yaml", json.dumps(workflow))
    result = bare.kubedag("validate", "dag.yaml")
    assert result.returncode == 1
    assert "steps[0]: Go templates need the Python package gotpl" in result.stderr
    assert "steps[1]: Go templates need the Python package gotpl" in result.stderr
    assert "passed the limit" not in result.stderr
