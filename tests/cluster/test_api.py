"""The REST API where it needs a real pod or the real deployment. The rest is in tests/server."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from kubedag.cluster import kinds
from kubedag_runner.protocol.uploads import Piece, encode
from tests.cluster import rest
from tests.cluster.commands import kubectl, kubedag
from tests.cluster.kubernetes_api import call_api
from tests.cluster.rest import call, error_message, send
from tests.cluster.runs import HOLD, Run
from tests.cluster.teams import Team
from tests.conftest import eventually

RICH = """
labels: [team=data]
steps:
  - {name: a/b c, run: seq 1 30; echo oops >&2, output: N}
  - {id: report, action: artifact.write, with: {path: r/page.html, content: <script>}}
  - {id: sub, action: dag.run, with: {dag: inner}}
dags: [{name: inner, steps: [{id: deep, run: echo deep}]}]
"""


@pytest.fixture(scope="module")
def home():
    """A namespace with a finished run of each kind of thing, and a viewer's token."""
    team = Team()
    team.viewer_token = team.add_member("viewer")
    team.finished = team.start(team.apply_dag(RICH, "rich"), "first")
    team.finished.wait_until_stored()
    yield team
    team.remove()


def test_a_run_is_read_with_its_logs_outputs_artifacts_and_sub_runs(home):
    path = home.finished.path
    token = home.viewer_token
    details = call("GET", path, token)["dagRunDetails"]
    assert (details["status"], [n["step"]["dir"] for n in details["nodes"]]) == (
        4,
        ["/workspace"] * 3,
    )
    assert call("GET", f"{path}/outputs", token)["outputs"]["N"].endswith("30")

    def log(query):
        return call("GET", f"{path}/steps/a%2Fb%20c/log?{query}", token)

    assert [
        log(q)["content"] for q in ("tail=2", "head=1", "offset=3&limit=2", "stream=stderr")
    ] == ["29\n30\n", "1\n", "3\n4\n", "oops\n"]
    assert (log("head=5")["totalLines"], log("head=5")["hasMore"], log("")["hasMore"]) == (
        30,
        True,
        False,
    )
    assert log(f"position={log('head=5')['next']}&limit=1")["content"] == "6\n"
    assert "report succeeded" in send("GET", f"{path}/log/download", token).text

    [below] = call("GET", f"{path}/sub-dag-runs", token)["subRuns"]
    assert (
        call("GET", f"{path}/sub-dag-runs/{below['dagRunId']}/steps/deep/log", token)["content"]
        == "deep\n"
    )
    artifact = send("GET", f"{path}/artifacts/download?path=r/page.html", token)
    assert (artifact.text, artifact.headers["Content-Type"]) == (
        "<script>",
        "application/octet-stream",
    )
    assert artifact.headers["Content-Disposition"].startswith("attachment")
    runs = f"/namespaces/{home.name}/dag-runs/rich"
    assert [
        len(call("GET", f"{runs}?status={s}", token)["dagRuns"]) for s in ("4", "failed,aborted")
    ] == [1, 0]


def test_a_webhook_from_the_command_line_starts_its_dag_and_keeps_the_payload_as_data(new_team):
    team = new_team()
    manager = team.add_member("manager")
    spec = "steps: [{run: 'echo ${context.trigger.type} ${WEBHOOK_PAYLOAD.text} \"$WEBHOOK_PAYLOAD\"', output: O}]"
    dag = team.apply_dag(spec)
    hook = f"/namespaces/{team.name}/webhooks/{dag}"
    token = kubedag("webhook", "create", f"{team.name}/{dag}", who=manager).stdout.strip()
    body = {"text": "$(echo ran);'"}
    run = Run(team.name, call("POST", hook, token, body)["dagRunId"])
    assert run.wait_until_finished()["outputs"]["O"] == f"webhook {body['text']} {json.dumps(body)}"

    rotated = kubedag("webhook", "rotate", f"{team.name}/{dag}", who=manager).stdout.strip()
    error_message("POST", hook, token, 401)
    call("POST", hook, rotated)


def test_a_pods_token_opens_its_own_runs_folder_and_nothing_else(team):
    own, other = (team.run(f"steps: [{{run: '{HOLD}'}}]").wait_for_log("holding") for _ in "ab")
    read = ("exec", "-n", team.name, own.status["podName"], "--", "cat")
    token = kubectl(*read, "/etc/kubedag/store/token").stdout
    for_kubernetes = kubectl(*read, "/var/run/secrets/kubernetes.io/serviceaccount/token").stdout

    def ship(run, key, who=token):
        return send(
            "POST",
            f"/{run.name}/files",
            who,
            root="/pod/v1/runs",
            data=encode([Piece(key, 0, b"{}")]),
        ).status_code

    assert ship(own, "attempt_1/steps/9-extra.out") == 200
    assert [
        ship(other, "attempt_1/run.log"),
        ship(own, "attempt_2/run.log"),
        ship(own, "plan.json"),
    ] == [403] * 3
    assert [ship(own, "run.json"), ship(own, "../x/attempt_1/run.log")] == [400] * 2
    assert ship(own, "attempt_1/run.log", for_kubernetes) == 401
    assert (
        send("GET", own.path, token).status_code
        == call_api("GET", kinds.DAGS.path(team.name), who=token)[0]
        == 401
    )
    own.unblock()
    own.wait_until_stored()
    assert eventually(lambda: ship(own, "attempt_1/run.log") == 403)
    other.unblock()


def test_schemathesis_finds_no_server_error(new_team, tmp_path):
    team = new_team()
    team.start(team.apply_dag(RICH, "rich"), "first").wait_until_stored()
    # Its runs get no pod, so that it costs little whatever is started.
    kubectl("create", "quota", "none", "-n", team.name, "--hard=pods=0")
    token = team.add_member("admin")
    (tmp_path / "schemathesis.toml").write_text(
        f'[parameters]\n"path.ns" = "{team.name}"\n"path.name" = "rich"\n"path.dagRunId" = "first"\n"path.stepName" = "report"\n"query.follow" = false\n'
    )
    command = [
        Path(sys.executable).with_name("st"),
        "run",
        f"{rest.address()}/api/v1/openapi.json",
        f"--url={rest.address()}",
        "--seed=1",
        "--max-examples=10",
        "--checks=not_a_server_error,response_schema_conformance,status_code_conformance",
        "--phases=coverage,fuzzing",
        "--suppress-health-check=all",
        f"--header=Authorization: Bearer {token}",
    ]
    # Last come the calls that would take away what the others need.
    spoilers = "^DELETE |^PUT /api/v1/namespaces/.ns.(/role-bindings)?$"
    for choice in (
        ["--include-path-regex=^/api/v1/namespaces", f"--exclude-name-regex={spoilers}"],
        [f"--include-name-regex={spoilers}"],
    ):
        result = subprocess.run([*command, *choice], cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout[-6000:]
