"""Local runs: status, history, logs, stop and retry."""

import json
import os
import pty
import re
import subprocess
from contextlib import suppress

from kubedag_runner.local.control import socket_path
from kubedag_runner.names import namespace_short_id
from tests.conftest import KUBEDAG, eventually

FLAKY_WORKFLOW = """
    type: chain
    steps:
      - {id: first, run: echo first >> ran; echo kept, output: VALUE}
      - {id: call, action: dag.run, with: {dag: child}}
      - {id: last, run: echo $VALUE >> ran}
    ---
    name: child
    type: chain
    steps:
      - {id: inner, run: echo inner | tee -a ran}
      - {id: flaky, run: test -e fixed}
"""
WAITING_WORKFLOW = "handler_on: {abort: {run: touch $DAG_NAMESPACE}}\nsteps: [{run: 'echo $$ > ready; exec sleep 60'}]"


def test_a_retry_starts_at_the_failed_step_with_the_definition_that_failed(project):
    assert project.start(FLAKY_WORKFLOW).phase == "Failed"
    project.write("fixed", "")
    project.write("dag.yaml", "steps: [{run: touch edited}]")
    result = project.retry()
    assert (result.phase, result.record["attempt"]) == ("Succeeded", 2)
    assert project.read("ran").split() == ["first", "inner", "kept"]
    assert not project.has("edited")
    assert project.cli("logs", "dag.yaml").out == "[first] kept\n[call/inner] inner\n"
    assert "nothing is left to retry" in project.cli("retry", "dag.yaml").err


def test_a_retry_gets_a_secret_output_again_and_not_its_mask(project, monkeypatch):
    monkeypatch.setenv("SOURCE", "hunter2")
    project.start("""
        secrets: [{name: S, provider: env, key: SOURCE}]
        type: chain
        steps:
          - {run: echo $S, output: TOKEN}
          - {run: echo once >> ran}
          - {run: 'test -e fixed; test "$TOKEN" = "$S"'}
    """)
    project.write("fixed", "")
    assert project.retry().phase == "Succeeded"
    assert project.read("ran") == "once\n"


def test_history_lists_newest_first_and_logs_pick_a_run_and_a_step(project):
    for run in ("one", "two"):
        project.start("steps: [{id: say, run: echo $DAG_RUN_ID}]", f"--run-id={run}")
    project.start("steps: [{run: exit 1}]", file="other.yaml")
    rows = [line.split("\t")[:3] for line in project.cli("history", "dag.yaml").out.splitlines()]
    assert rows[1:] == [["dag", "two", "Succeeded"], ["dag", "one", "Succeeded"]]
    assert project.cli("logs", "dag.yaml", "-r", "one", "--step", "say").out == "one\n"
    assert 'Did you mean "say"?' in project.cli("logs", "dag.yaml", "--step", "sya").err
    assert "already has a run" in project.cli("start", "dag.yaml", "--run-id=one").err
    assert "cannot be a run ID" in project.cli("start", "dag.yaml", "--run-id=../x").err


def test_retention_by_count(project):
    for run in "abc":
        project.start("hist_retention_runs: 2\nsteps: [{run: ':'}]", f"--run-id={run}")
    assert [
        run["run_id"] for run in json.loads(project.cli("history", "dag.yaml", "-o", "json").out)
    ] == ["c", "b"]


def test_retention_by_age(project):
    project.start("steps: [{run: ':'}]", "--run-id=old")
    [year] = (project.root.parent / "state/data/0000/dag-runs").iterdir()
    year.rename(year.with_name("2001"))
    project.start("hist_retention_days: -1\nsteps: [{run: ':'}]")
    assert "old" in project.cli("history", "dag.yaml").out
    project.start("steps: [{run: ':'}]")
    assert "old" not in project.cli("history", "dag.yaml").out


def test_one_name_and_run_id_in_two_namespaces_do_not_collide(project):
    first = project.spawn(WAITING_WORKFLOW, "--run-id=same", "-n", "team-a")
    (project.root / "ready").unlink()
    second = project.spawn(WAITING_WORKFLOW, "--run-id=same", "-n", "team-b")
    assert socket_path("team-a", "dag", "same") != socket_path("team-b", "dag", "same")
    assert project.cli("stop", "dag.yaml", "-n", "team-a").out == "Stopped same.\n"
    assert first.wait(30) == 0
    assert (project.has("team-a"), project.has("team-b")) == (True, False)
    shown = project.cli("status", "dag.yaml", "-n", "team-b").out
    assert "Running" in shown
    assert namespace_short_id("team-b") not in shown.replace(str(project.root), "").split()
    assert "has no runs" in project.cli("status", "dag.yaml").err
    project.cli("stop", "dag.yaml", "-n", "team-b")
    second.wait(30)


def test_a_run_whose_process_was_killed_shows_as_failed(project):
    process = project.spawn(WAITING_WORKFLOW)
    process.kill()
    process.wait()
    os.kill(int(eventually(lambda: project.read("ready"))), 9)
    assert (project.record()["phase"], project.record()["reason"]) == ("Failed", "RunnerLost")


def test_a_damaged_record_is_named_and_hides_no_other(project):
    for run in ("good", "bad"):
        project.start("steps: [{run: ':'}]", f"--run-id={run}")
    [record] = project.root.parent.glob("state/**/*_bad/attempt_1/status.json")
    record.write_text('{"version": 1, "ste')
    result = project.cli("history", "dag.yaml")
    assert "good" in result.out
    assert f"{record}: The record is damaged" in result.err


def test_a_terminal_shows_live_progress_and_a_pipe_gets_plain_lines(project):
    project.write("dag.yaml", "steps: [{id: nap, run: 'until [ -e seen ]; do sleep 0.01; done'}]")
    screen, terminal = pty.openpty()
    env = os.environ | {"TERM": "xterm"}
    command = ["timeout", "--foreground", "60", KUBEDAG, "start", "dag.yaml"]
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=env) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while data := os.read(screen, 4096):
                shown += data
                if re.search(rb" 0/1  \d+s  nap", shown):
                    project.write("seen", "")
    assert process.returncode == 0
    assert "✓" in shown.decode()

    piped = project.start("steps: [{id: nap, run: sleep 0.4}]")
    assert "\x1b" not in piped.out + piped.err


def test_dagu_home_keeps_the_runs_of_one_who_has_none_elsewhere(project, monkeypatch):
    for name in ("KUBEDAG_HOME", "XDG_DATA_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("DAGU_HOME", str(project.root / "first"))
    project.start("steps: [{run: 'true'}]")
    assert project.has("first/kubedag")

    monkeypatch.delenv("DAGU_HOME")
    usual = project.start(None).record["run_id"]
    monkeypatch.setenv("DAGU_HOME", str(project.root / "second"))
    assert (project.record()["run_id"], project.has("second")) == (usual, False)
