"""The guides' commands and resources, word for word but for the team's name and made-up hosts."""

import json
import re

import pytest

from tests.actions.samples import package_files, printed_greetings, workflow_calling
from tests.cluster.commands import kubectl, shell
from tests.cluster.runs import Run
from tests.cluster.teams import remove_namespace
from tests.conftest import eventually
from tests.manifests import manifest
from tests.manual import example
from tests.schedules import distant_hour
from tests.testbed import gitserver
from tests.testbed.machine import ROOT
from tests.testbed.ports import free_port


@pytest.fixture
def team(new_team):
    return new_team()


@pytest.fixture
def alpha(team):
    return {"team-alpha": team.name}


def configure(team, text):
    kubectl("apply", "-f", "-", stdin=text)
    team.wait_until_ready()


def test_adding_a_team(tmp_path):
    script = (
        example("adding-a-team", "kind: Namespace")
        + example("adding-a-team", "create quota")
        + example("adding-a-team", "create secret")
        + example("adding-a-team", "--as=someone")
    )
    try:
        shell(script, tmp_path)
        assert "hello from team-beta" in Run("team-beta", "hello-first").log
    finally:
        remove_namespace("team-beta")


def test_the_api_its_webhooks_and_the_audit_log(team, alpha, tmp_path):
    team.apply(
        (ROOT / "examples/sales-report/dag.yaml").read_text().replace("team-alpha", team.name)
    )
    own = alpha | {"8080": (port := free_port())}
    # A person does not type the next line before the port is open.
    pause = {" &\n": f" &\nuntil curl -s localhost:{port}/api/v1/health; do sleep 0.2; done\n"}
    script = example("api", "port-forward", own | pause) + example("api", "webhook create", own)
    assert shell(script, tmp_path).count('"dagRunId"') == 2
    first, second = team.runs("sales-report")
    for run in (first, second):
        run.wait_until_finished()
        assert "4 orders" in run.log
    assert f"{team.name}:ci" in shell(example("audit", "kubedag audit", alpha), tmp_path)


def test_starting_a_package(tmp_path):
    assert "source:./actions/hello" in shell(example("actions", "action init"), tmp_path)


def test_the_command_line(team, alpha, tmp_path):
    (tmp_path / "dags").mkdir()
    (tmp_path / "dags/ingest.yaml").write_text(
        "params: {DAY: today}\n"
        "steps: [{id: load, run: 'echo loading $DAY; test ${context.attempt.id} = 2'}]"
    )
    commands = example("cli", "kubedag apply", alpha).splitlines(keepends=True)
    # The run fails, so that there is something to find and to retry.
    history = shell(f"{commands[0]}! {commands[1]}{commands[2]}", tmp_path)
    [run] = team.runs("ingest")
    assert re.search(rf"{run.name}\t.*Failed", history)
    printed = shell("".join(commands[3:]).replace("ingest-x7k2p", run.name), tmp_path)
    assert printed == "loading 2030-01-31\n[load] loading 2030-01-31\n"


def test_a_dag_its_run_and_what_kubectl_shows_and_does(team, alpha, tmp_path):
    own = alpha | {"Paris 0 2 ": f"Paris 0 {distant_hour('Europe/Paris')} "}
    team.apply(example("dag", "kind: DAG", own))
    kubectl("create", "-f", "-", stdin=example("dagrun", "kind: DAGRun", alpha))
    [run] = team.runs("ingest")
    run.wait_until_stored()

    def columns(table):
        header, row = (re.split(r"  +", line) for line in table.splitlines())
        return header, [re.sub(r"^\d.*", "a time", cell) for cell in row]

    command, _, shown = example("dag", "$ kubectl", own).partition("\n")
    assert eventually(lambda: columns(shell(command[2:], tmp_path)) == columns(shown))

    own = {"NAME": run.name, "kubectl": f"kubectl -n {team.name}"}
    printed = shell(example("dagrun", "kubectl annotate", own), tmp_path)
    assert re.search(rf"^{run.name} .*loading 2030-01-31", printed, re.DOTALL | re.MULTILINE)
    assert run.wait_for(lambda status: {"lastHandledStop", "lastHandledRetry"} <= status.keys())


def test_a_namespace_with_every_setting(team):
    configure(
        team, example("namespace", "kind: Namespace", {"name: team-alpha": f"name: {team.name}"})
    )
    status = team.run("steps: [{run: echo $TEAM $PWD, output: A}]").wait_until_finished()
    assert (status["outputs"], status["queue"]) == ({"A": "alpha /data/team-alpha"}, "main")

    def may(verb, *who):
        return kubectl("auth", "can-i", verb, "dags", "-n", team.name, *who, check=False).stdout

    assert may("create", "--as=someone", "--as-group=alpha-developers") == "yes\n"
    for viewer in ("auditor", "system:serviceaccount:monitoring:dashboard"):
        assert [may(verb, f"--as={viewer}") for verb in ("get", "create")] == ["yes\n", "no\n"]


def test_the_settings_for_actions(team, alpha, node_git):
    commit = node_git.commit("private/acme/greet", package_files(), tag="v1")
    mirror = {"https://git.example.com/github": f"{node_git.url}/private"}
    configure(team, example("actions", "allowedSources", alpha | mirror))
    team.create_secret("github", username="git", password=gitserver.TOKEN)
    assert printed_greetings(
        team.run(workflow_calling(f"acme/greet@{commit}")).wait_until_finished()["outputs"]
    ) == ["hello you"]
    for refused in ("acme/greet@v1", f"other/greet@{commit}"):
        assert team.apply(
            manifest("DAG", "x", spec=workflow_calling(refused)), check=False
        ).returncode


def test_git_sync(team, alpha, node_git, tmp_path):
    file, text = "team-alpha/ingest.yaml", "steps: [{run: ./load.sh}]  # kept\n"
    node_git.commit("private/workflows", {file: text})
    own = {
        "name: team-alpha": f"name: {team.name}",
        "example.com/acme/workflows": f"{node_git.url}/private/workflows",
    }
    configure(team, example("git-sync", "gitSync:", own))
    commands = example("git-sync", "kubedag sync pull", alpha).splitlines(keepends=True)
    shell("".join(commands[:2]), tmp_path, TOKEN=gitserver.TOKEN)
    edit = json.dumps({"spec": {"retry_policy": {"limit": 2}}})
    kubectl("patch", "dag", "ingest", "-n", team.name, "--type=merge", "-p", edit)
    printed = shell("".join(commands[2:]), tmp_path)
    assert ("modified" in printed, "+retry_policy:" in printed) == (True, True)
    assert node_git.git("private/workflows", "log", "-1", "--format=%s") == "Retry twice"
    assert node_git.read("private/workflows", file) == f"retry_policy:\n  limit: 2\n{text}"


def test_files_from_a_repository(team, alpha, node_git):
    node_git.commit("private/etl", {"ingest/load.sh": "#!/bin/sh\necho loaded\n"})
    team.create_secret("git-login", username="git", password=gitserver.TOKEN)
    own = alpha | {"example.com/acme/etl": f"'{node_git.url}/private/etl'"}
    team.apply(example("git-sync", "source:", own))
    (run := team.start("ingest")).wait_until_finished()
    assert "] loaded" in run.log
