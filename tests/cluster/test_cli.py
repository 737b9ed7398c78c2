"""The command line against the cluster."""

import json
import re
import signal
import subprocess
import sys

import yaml

from kubedag.cluster import kinds
from tests.cluster.commands import kubeconfig_for, kubedag, restore_sigint
from tests.cluster.kubernetes_api import call_api, get_object
from tests.cluster.runs import HOLD, Run
from tests.conftest import KUBEDAG, eventually
from tests.manifests import unique
from tests.schedules import NOT_SOON
from tests.testbed.machine import ROOT, environment


def test_a_folder_is_applied_and_its_dags_are_run_suspended_and_deleted(new_team, tmp_path):
    team = new_team()
    manager, where = team.add_member("manager"), ("-n", team.name)
    (tmp_path / "Daily_ETL.yaml").write_text(
        f'schedule: "{NOT_SOON}"\nparams: {{CODE: 0}}\nsteps:\n  - {{id: a, run: ./go.sh NO}}\n'
    )
    (tmp_path / "go.sh").write_text('#!/bin/sh\necho "$1"; echo careful >&2; exit $CODE\n')
    (tmp_path / "broken.yaml").write_text("steps: [{run: x, depends: y}]\n")
    applied = kubedag("apply", tmp_path, *where, who=manager, code=1)
    assert applied.stdout == f"{team.name}/daily-etl created\n"
    assert "broken.yaml:1: steps[0].depends" in applied.stderr

    kubedag("suspend", "Daily_ETL", *where, who=manager)
    assert kubedag("apply", "-f", tmp_path / "Daily_ETL.yaml", *where, who=manager).stdout.endswith(
        " unchanged\n"
    )
    team.wait_for_dag("daily-etl")
    assert kubedag("list", *where, who=manager).stdout.splitlines()[1].split("\t")[:3] == [
        "daily-etl",
        NOT_SOON,
        "suspended",
    ]
    kubedag("resume", "daily-etl", *where, who=manager)
    assert (
        yaml.safe_load(kubedag("list", "-A", "-o", "yaml", who=manager).stdout)[0]["suspended"]
        is False
    )

    started = kubedag("start", f"{team.name}/daily-etl", who=manager)
    assert (started.stdout, "[a] careful\n" in started.stderr) == ("[a] NO\n", True)
    failed = kubedag(
        "start", "daily-etl", *where, "-o", "json", "--", "CODE=3", who=manager, code=1
    )
    assert json.loads(failed.stdout)["steps"][0]["exit_code"] == 3
    assert (
        len(
            kubedag(
                "history", "daily-etl", *where, "--status", "failed", who=manager
            ).stdout.splitlines()
        )
        == 2
    )
    assert (
        'Did you mean "a"?'
        in kubedag("logs", "daily-etl", *where, "--step", "aa", who=manager, code=1).stderr
    )
    kubedag("delete", "daily-etl", *where, who=manager)
    assert (
        'has no DAG "daily-etl"'
        in kubedag("start", "daily-etl", *where, who=manager, code=1).stderr
    )


def test_a_run_is_followed_live_left_alone_by_ctrl_c_and_stopped(team):
    dag = team.apply_dag(
        f"{{steps: [{{id: a, run: '{HOLD}'}}], handler_on: {{exit: {{run: echo bye}}}}}}"
    )
    target, pipes = (
        f"{team.name}/{dag}",
        {"env": environment(), "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True},
    )
    with subprocess.Popen(
        [KUBEDAG, "start", target, "-r", f"{dag}-x"],
        preexec_fn=restore_sigint,
        **pipes,
    ) as start:
        assert start.stdout.readline() == "[a] holding\n"
        start.send_signal(signal.SIGINT)
        assert (start.wait(), "The run goes on" in start.stderr.read()) == (130, True)
    with subprocess.Popen([KUBEDAG, "logs", target, "-f"], **pipes) as logs:
        assert logs.stdout.readline() == "[a] holding\n"
        assert kubedag("stop", target).stdout == f"Stopped {dag}-x.\n"
        assert (logs.stdout.read(), logs.wait()) == ("[on_exit] bye\n", 0)
    queued = kubedag("enqueue", target, "--queue", "later").stdout.strip()
    assert Run(team.name, queued).wait_for_log("holding").status["queue"] == "later"
    kubedag("stop", target, "-r", queued)


def test_a_namespace_is_managed_from_its_creation_to_its_deletion(new_team, tmp_path):
    home, name = new_team(), unique("made")
    token, account = home.create_account("guest"), f"{home.name}/guest"
    (tmp_path / "base.yaml").write_text("env: {TEAM: no, COPY: $TEAM}\n")
    assert "global admin" in kubedag("namespace", "create", name, who=token, code=1).stderr
    kubedag("namespace", "create", name, "--description", "Ours", "--default-queue", "q")
    kubedag("namespace", "update", name, "--default-working-dir", "/data/ours")
    kubedag("namespace", "set-base-config", name, "--from-file", tmp_path / "base.yaml")
    kubedag("namespace", "grant", name, "editor", "--service-account", account, "--group", "g")
    assert get_object(kinds.NAMESPACES, "", name)["spec"] == {
        "description": "Ours",
        "defaults": {"queue": "q", "workingDir": "/data/ours"},
        "baseConfig": {"env": [{"TEAM": "no"}, {"COPY": "$TEAM"}]},
        "roleBindings": [{"role": "editor", "groups": ["g"], "serviceAccounts": [account]}],
    }
    listed = rf"NAME.*\tCREATED\n{name}\tReady\tOurs\t\d{{4}}-\d\d-\d\d.*\n"
    assert eventually(lambda: re.fullmatch(listed, kubedag("namespace", "list", who=token).stdout))
    assert (
        f"manager\tServiceAccount\t{account}" in kubedag("namespace", "get", name, who=token).stdout
    )
    kubedag("namespace", "revoke", name, "manager", "--service-account", account)
    assert eventually(lambda: "no role" in kubedag("namespace", "list", who=token).stderr)
    assert kubedag("list", "-n", name, who=token, code=1).stderr.count("\n") == 1
    assert "built in" in kubedag("namespace", "delete", "default", code=1).stderr
    kubedag("namespace", "delete", name)
    assert get_object(kinds.NAMESPACES, "", name) is None
    call_api("DELETE", kinds.CORE_NAMESPACES.path("", name))


def test_an_exec_plugin_and_a_named_context_work_also_as_a_kubectl_plugin(new_team, tmp_path):
    team = new_team()
    version = "client.authentication.k8s.io/v1"
    credential = {
        "apiVersion": version,
        "kind": "ExecCredential",
        "status": {"token": team.add_member("viewer")},
    }
    with open(kubeconfig_for("made-up")) as file:
        config = json.load(file)
    plugin = {
        "apiVersion": version,
        "command": "echo",
        "args": [json.dumps(credential)],
        "interactiveMode": "Never",
    }
    config["users"].append({"name": "plugin", "user": {"exec": plugin}})
    config["contexts"].append(
        {"name": "sso", "context": config["contexts"][0]["context"] | {"user": "plugin"}}
    )
    (tmp_path / "config").write_text(json.dumps(config))
    env = environment() | {"PATH": f"{sys.prefix}/bin:{environment()['PATH']}"}
    command = ["kubectl", "dag", "namespace", "list", "--kubeconfig", tmp_path / "config"]
    result = subprocess.run(
        [*command, "--context", "sso"], env=env, cwd=ROOT, capture_output=True, text=True
    )
    assert team.name in result.stdout, result.stderr
    result = subprocess.run(command, env=env, cwd=ROOT, capture_output=True, text=True)
    assert result.stderr.endswith("does not accept the kubeconfig's credentials.\n")
