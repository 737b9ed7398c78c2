"""The package works outside the checkout, and needs nothing of the server's."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.manual import example
from tests.testbed.machine import ROOT

UV = str(Path(sys.executable).with_name("uv"))


def run(*command, **options):
    result = subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, **options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def build_wheel(scratch):
    run(UV, "build", "--out-dir", scratch, "--python", sys.executable, ROOT)
    return next(scratch.glob("*.whl"))


def copy_project(scratch):
    """Copy the project's files as they are in the working tree, committed or not."""
    for name in run(
        "git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT
    ).splitlines():
        if (ROOT / name).is_file():
            (scratch / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, scratch / name)


def commit_snapshot(scratch):
    """Commit a copy of the project to a new repository, and return its URL for pip."""
    copy_project(scratch)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Snapshot"]):
        run("git", *words, cwd=scratch)
    return f"git+file://{scratch}"


@pytest.mark.parametrize(
    "source", [build_wheel, pytest.param(commit_snapshot, marks=pytest.mark.slow)]
)
def test_installed_into_a_new_environment_it_runs_the_example(
    project, tmp_path, source, monkeypatch
):
    monkeypatch.delenv("HOME")
    (tmp_path / "source").mkdir()
    python = tmp_path / "venv/bin/python"
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-compile",
        source(tmp_path / "source"),
    )
    shutil.copy(ROOT / "examples/sales-report/dag.yaml", project.root)
    output = run(python.with_name("kubedag"), "start", "dag.yaml")
    assert "[publish] 2026-03-02: 4 orders, 4500 EUR" in output
    assert run(python.with_name("kubectl-dag"), "--version").startswith("kubedag ")
    assert not list(tmp_path.glob("venv/lib/*/site-packages/kopf"))


@pytest.mark.slow
def test_the_readmes_first_command_works_in_a_fresh_clone(project, monkeypatch):
    monkeypatch.delenv("HOME")
    copy_project(project.root)
    # The second is the one that runs this test.
    first, _ = example("README", "make run").splitlines()
    assert "[publish] 2026-03-02: 4 orders, 4500 EUR" in run("sh", "-c", first)


def test_a_plain_run_imports_no_library_that_it_does_not_need(project):
    project.write("dag.yaml", "steps: [{run: echo hi}]")
    script = "import sys; from kubedag.cli.main import main; main(['start', 'dag.yaml']); print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", script).split())
    assert "pydantic" in loaded
    assert not loaded & {
        "jsonschema",
        "dotenv",
        "cronsim",
        "kubernetes",
        "kopf",
        "sqlite3",
        "aiohttp",
        "asyncssh",
        "docker",
        "git",
        "smtplib",
    }
