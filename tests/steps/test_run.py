"""The `run`, `exec` and `sqlite.query` steps, and the shells that commands run in."""

import pytest

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.shells import Shell


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        ("run: [echo a, 'cd /', 'echo $PWD | grep -c work']", "a\n1"),
        ('run: "#!/usr/bin/env python3\\nprint(6 * 7)"', "42"),
        ('run: "#!/bin/false\\necho shell wins", with: {shell: sh}', "shell wins"),
        ("run: 'false; echo ${BASH_VERSION:+bash}', with: {shell: bash}", "bash"),
        ("run: 'print(1 + 1)', with: {shell: [python3, -u]}", "2"),
        ("action: exec, with: {command: printf, args: ['%s|', 'a b', 3, '$(x)']}", "a b|3|$(x)|"),
        ("exec: {command: echo, args: [old]}", "old"),
        (
            "action: sqlite.query, with: {dsn: ':memory:', query: 'select :a as a', params: {a: x}}",
            '{"a":"x"}',
        ),
        (
            "action: sqlite.query, with: {dsn: a.db, query: 'select 1 a, 2 b', output_format: csv, headers: true}",
            "a,b\n1,2",
        ),
    ],
)
def test_ways_to_run(project, step, expected):
    assert project.start(f"steps: [{{{step}, output: OUT}}]").outputs == {"OUT": expected}


@pytest.mark.parametrize(
    "run", ["'false; touch ran'", '"false\\ntouch ran"', "['false', touch ran]"]
)
def test_the_first_failing_command_ends_a_step(project, run):
    assert project.start(f"steps: [{{run: {run}}}]").phase == "Failed"
    assert not project.has("ran")


def test_the_dags_shell_and_its_arguments(project):
    result = project.start("shell: bash\nshell_args: [-o, pipefail]\nsteps: [{run: false | true}]")
    assert result.phase == "Failed"


def test_a_missing_program_is_named(project):
    result = project.start("steps: [{id: s, action: exec, with: {command: no-such-program}}]")
    assert result.step("s")["exit_code"] == 127
    assert "Cannot start no-such-program" in result.err


def test_command_lines_of_other_shells():
    nix = Shell(("nix-shell",), packages=["jq"])
    assert nix.for_command("x") == ["nix-shell", "-p", "jq", "--pure", "--run", "set -e; x"]
    assert Shell(("pwsh",)).for_script("s.ps1") == [
        "pwsh",
        "-NoProfile",
        "-NonInteractive",
        "-File",
        "s.ps1",
    ]
    assert Shell(("bash", "-c")).for_command("x") == ["bash", "-e", "-c", "x"]
    with pytest.raises(KubedagError, match='"-lc" would take the place of the command'):
        Shell(("bash", "-lc")).for_command("x")
