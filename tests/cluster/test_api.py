"""The REST API, with real tokens."""

import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from kubedag.cluster import kinds
from kubedag.resources import session
from kubedag.resources.namespace import ROLES
from kubedag.tenancy.permissions import Permission
from kubedag_runner.records.shipment import Piece, encode
from tests.cluster import kit, rest
from tests.cluster.kit import HOLD, Run, kubectl
from tests.cluster.rest import call, refused, send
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
    """A namespace with a finished run of each kind of thing, and a token for each role."""
    team = kit.Team()
    team.tokens = {role: team.member(role) for role in ROLES}
    team.finished = team.start(team.dag(RICH, "rich"), "first")
    team.finished.is_stored()
    yield team
    team.remove()


def operations():
    for path, methods in call("GET", "/openapi.json", None)["paths"].items():
        for method, operation in methods.items():
            yield method.upper(), path.removeprefix("/api/v1"), operation["x-kubedag-permission"]


def filled(path, namespace, name="rich"):
    values = {
        "ns": namespace,
        "name": name,
        "dagRunId": "first",
        "subDAGRunId": "0" * 16,
        "stepName": "report",
        "conversation": "0" * 24,
    }
    return re.sub(r"\{(\w+)\}", lambda found: values[found[1]], path)


def test_every_route_is_closed_without_a_token_and_to_each_role_of_another_namespace(
    home, new_team
):
    other = new_team()
    tokens, walked = [other.member(role) for role in ROLES], list(operations())
    assert len(walked) > 100
    assert {path for _, path, needs in walked if needs == "ANYONE"} == {"/health", "/openapi.json"}
    assert {path for _, path, needs in walked if needs == "ANY_USER"} == {
        "/namespaces",
        "/session",
        *(
            f"/all-namespaces/{each}"
            for each in ("dags", "dag-runs", "queues", "agent/conversations")
        ),
    }
    for method, path, needs in (each for each in walked if each[2] != "ANYONE"):
        assert send(method, filled(path, home.name), None).status_code == 401, path
        for token in tokens if needs != "ANY_USER" else ():
            answer = send(method, filled(path, home.name), token, data="{not json")
            assert answer.status_code == (401 if needs == "OWN_TOKEN" else 403), path
        # The same words for a DAG that exists, one that does not, and a namespace that does not.
        places = [(home.name, "rich"), (home.name, "absent"), ("absent", "rich")]
        answers = {
            send(method, filled(path, *place), tokens[0]).text.replace(place[0], "")
            for place in places
        }
        assert len(answers) == 1 or needs == "ANY_USER", (path, answers)
    assert [n["name"] for n in call("GET", "/namespaces", tokens[0])["namespaces"]] == [other.name]
    for path, field in (("dags", "dags"), ("dag-runs", "dagRuns"), ("queues", "queues")):
        assert call("GET", f"/all-namespaces/{path}", tokens[0])[field] == []
    assert call("GET", "/all-namespaces/dag-runs", home.tokens["viewer"])["dagRuns"]


def test_each_role_passes_exactly_the_routes_that_kubernetes_gives_it(home):
    for role, token in home.tokens.items():
        allowed = call("GET", f"/namespaces/{home.name}/permissions", token)["allowed"]
        assert allowed == [each.name for each in Permission if each.comes_with(role)]
        for method, path, needs in operations():
            if "{ns}" in path and needs in Permission.__members__:
                # Nothing is changed: the DAG is not there, the body is no JSON, and no run is so old.
                answer = send(
                    method, filled(path, home.name, "absent") + "?toDate=1", token, data="{"
                )
                assert (answer.status_code == 403) == (needs not in allowed), (role, method, path)


def test_a_dag_is_written_checked_found_and_protected_from_a_stale_edit(home):
    dags, token = f"/namespaces/{home.name}/dags", home.tokens["manager"]
    broken = "steps:\n  - {id: a, run: x}\n  - {run: x, depends: b}\n"
    verdict = call("POST", f"{dags}/validate", token, {"spec": broken, "name": "etl"})
    assert (verdict["valid"], verdict["errors"][0][:29]) == (False, "etl.yaml:3: steps[1].depends:")
    assert (
        refused("POST", dags, token, 400, {"name": "etl", "spec": broken}) == verdict["errors"][0]
    )

    text = "description: NO\nsteps: [{run: echo needle}]\n---\nname: second\nsteps: [{run: x}]\n"
    first = call("POST", dags, token, {"name": "etl", "spec": text}, 201)["version"]
    assert "already exists" in refused("POST", dags, token, 409, {"name": "etl", "spec": text})
    home.dag_status("etl")
    read = call("GET", f"{dags}/etl", token)
    assert (read["dag"]["description"], read["version"]) == ("NO", first)
    assert not call("PUT", f"{dags}/etl/spec", token, {"spec": read["spec"], "version": first})[
        "isChanged"
    ]
    call("POST", f"{dags}/etl/suspend", token, {"suspend": True})
    assert "changed since" in refused(
        "PUT", f"{dags}/etl/spec", token, 409, {"spec": text, "version": first}
    )
    call("PUT", f"{dags}/etl", token, {"spec": text.replace("NO", "yes")})
    assert kit.get(kinds.DAGS, home.name, "etl")["spec"]["suspend"] is True

    [found] = call("GET", f"{dags}/search?q=NEEDLE", token)["results"]
    assert (found["name"], found["matches"][0]["line"].strip()) == ("etl", "- run: echo needle")
    page = call("GET", f"{dags}?perPage=1", token)
    assert ([d["fileName"] for d in page["dags"]], page["pagination"]["nextPage"]) == (["etl"], 2)
    [rich] = call("GET", f"{dags}?labels=team", token)["dags"]
    assert rich["latestDAGRun"]["statusLabel"] == "succeeded"
    call("DELETE", f"{dags}/etl", token, status=204)
    assert 'Did you mean "rich"?' in refused("GET", f"{dags}/rihc", token, 404)


def test_a_run_is_read_with_its_logs_outputs_artifacts_and_sub_runs(home):
    path, token = home.finished.path, home.tokens["viewer"]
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


def test_bad_requests_are_refused_with_their_cause_and_reach_no_file(home):
    root, run, token = f"/namespaces/{home.name}", home.finished.path, home.tokens["admin"]
    for name in ("%2E%2E", "..%2F..%2Fhealth", "a%00", "%0A"):
        for path in (
            f"{root}/dags/{name}",
            f"{root}/dag-runs/rich/{name}",
            f"{run}/sub-dag-runs/{name}",
            f"{run}/steps/{name}/log",
            f"{run}/artifacts/download?path={name}",
            f"/namespaces/{name}/dags",
        ):
            assert send("GET", path, token).status_code in (400, 404), path
    assert "no artifact" in refused(
        "GET", f"{run}/artifacts/download?path=../../run.json", token, 404
    )
    assert "parms" in refused("POST", f"{root}/dags/rich/runs", token, 400, {"parms": "A=1"})
    assert "already has a run" in refused(
        "POST", f"{root}/dags/rich/start", token, 409, {"dagRunId": "first"}
    )
    assert "limit of 2 MiB" in refused(
        "POST", f"{root}/dags", token, 413, {"name": "big", "spec": "#" * 3_000_000}
    )
    assert "ended already" in refused("POST", f"{run}/stop", token, 409)
    assert "does not accept this token" in refused("GET", f"{root}/dags", "made-up", 401)
    deep = {"data": "[" * 100_000, "headers": {"Content-Type": "application/json"}}
    assert send("POST", f"{root}/dags/rich/runs", token, **deep).status_code == 400


def test_an_admin_changes_a_namespace_but_cannot_widen_it(new_team):
    team = new_team(allowedSecrets=["a", "b"])
    token, path = team.member("admin"), f"/namespaces/{team.name}"
    view = call("GET", path, token)
    for wider in (
        {"allowedSecrets": None},
        {"allowedSecrets": ["c"]},
        {"allowedServiceAccounts": ["x"]},
    ):
        assert "Only a global admin" in refused("PUT", path, token, 403, view | wider)
    assert "defaults.queu" in refused("PUT", path, token, 400, view | {"defaults": {"queu": "x"}})
    call("PUT", path, token, view | {"allowedSecrets": ["a"]})
    assert "changed since" in refused("PUT", path, token, 409, view)
    assert "base.yaml:2: timeout_sec" in refused(
        "PUT", f"{path}/base-config", token, 400, {"spec": "env: {A: b}\ntimeout_sec: soon"}
    )
    call("PUT", f"{path}/base-config", token, {"spec": "env: {A: no}"})
    assert kit.get(kinds.NAMESPACES, "", team.name)["spec"]["baseConfig"] == {"env": {"A": "no"}}
    call("PUT", path, rest.global_admin(), call("GET", path, token) | {"allowedSecrets": None})
    call("PUT", f"{path}/role-bindings", token, {"roleBindings": []})
    assert eventually(lambda: send("GET", path, token).status_code == 403)


def test_queues_show_what_each_run_waits_for_and_a_route_without_a_prefix_means_default(new_team):
    team = new_team(defaults={"queue": "q"})
    dag = team.dag(f"steps: [{{run: '{HOLD}'}}]")
    team.start(dag).prints("holding")
    behind = team.start(dag).waits_for("WaitingForQueue")
    [queue] = call("GET", f"/namespaces/{team.name}/queues", rest.global_admin())["queues"]
    assert (
        queue["runningCount"],
        queue["queued"][0]["dagRunId"],
        queue["queued"][0]["reason"],
    ) == (1, behind.name, "WaitingForQueue")
    name = kit.unique("d")
    call("POST", "/dags", rest.global_admin(), {"name": name, "spec": "steps: [{run: x}]"}, 201)
    assert kit.get(kinds.DAGS, "default", name)
    call("DELETE", f"/dags/{name}", rest.global_admin(), status=204)


def test_a_webhook_starts_its_dag_alone_once_for_each_key_and_keeps_the_payload_as_data(new_team):
    team = new_team()
    manager, root = team.member("manager"), f"/namespaces/{team.name}"
    spec = "steps: [{run: 'echo ${context.trigger.type} ${WEBHOOK_PAYLOAD.text} \"$WEBHOOK_PAYLOAD\"', output: O}]"
    dag, other = team.dag(spec), team.dag(spec)
    token = kit.kubedag("webhook", "create", f"{team.name}/{dag}", who=manager).stdout.strip()
    call("POST", f"{root}/dags/{other}/webhook", manager, status=201)
    assert token not in send("GET", f"{root}/dags/{dag}/webhook", manager).text
    hook, body = f"{root}/webhooks/{dag}", {"text": "$(echo ran);'"}
    with ThreadPoolExecutor() as pool:
        answers = pool.map(
            lambda _: call("POST", hook, token, body, headers={"Idempotency-Key": "k"}), range(4)
        )
    [name] = {answer["dagRunId"] for answer in answers}
    assert (
        Run(team.name, name).ends()["outputs"]["O"] == f"webhook {body['text']} {json.dumps(body)}"
    )
    kubectl("delete", "dagrun", name, "-n", team.name)
    assert call("POST", hook, token, body, headers={"Idempotency-Key": "k"})["dagRunId"] == name
    assert team.runs(dag) == []

    assert refused("POST", f"{root}/webhooks/{other}", token, 401) == refused(
        "POST", f"{root}/webhooks/absent", token, 401
    )
    refused("GET", f"{root}/dags", token, 401)
    assert "not valid JSON" in refused("POST", hook, token, 400, data="a=b")
    assert "256 KiB" in refused("POST", hook, token, 413, ["x" * 300_000])
    rotated = kit.kubedag("webhook", "rotate", f"{team.name}/{dag}", who=manager).stdout.strip()
    refused("POST", hook, token, 401)
    call("POST", hook, rotated, {"dagRunId": "chosen", "payload": [1]})
    assert Run(team.name, "chosen").resource["spec"]["params"] == {"WEBHOOK_PAYLOAD": "[1]"}
    kubectl("delete", "dag", dag, "-n", team.name)
    team.dag(spec, dag)
    assert eventually(lambda: send("POST", hook, rotated).status_code == 401)


def test_a_pods_token_opens_its_own_runs_folder_and_nothing_else(team):
    own, other = (team.run(f"steps: [{{run: '{HOLD}'}}]").prints("holding") for _ in "ab")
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
        == kit.api("GET", kinds.DAGS.path(team.name), who=token)[0]
        == 401
    )
    own.release()
    own.is_stored()
    assert eventually(lambda: ship(own, "attempt_1/run.log") == 403)
    other.release()


def test_a_session_can_name_nobody_but_its_creator(home):
    token = home.tokens["viewer"]
    me = kit.create(kinds.SELF_REVIEWS, {"metadata": {}}, token)["status"]["userInfo"]
    lies = [
        {"username": "admin"},
        {"groups": [*me["groups"], "system:masters"]},
        {"extra": {}},
        {"uid": "1"},
    ]
    for lie in lies:
        forged = session.session_for(session.User.model_validate(me | lie), kit.unique("s"))
        assert kit.api("POST", kinds.SESSIONS.path(), forged, token)[0] == 403, lie
    kit.create(
        kinds.SESSIONS,
        session.session_for(session.User.model_validate(me), secret := kit.unique("s")),
        token,
    )
    path = f"/namespaces/{home.name}/permissions"
    assert call("GET", path, None, headers={session.HEADER: secret})["user"] == me["username"]
    refused("GET", path, None, 401, headers={session.HEADER: session.session_name(secret)})


def test_schemathesis_finds_no_server_error(new_team, tmp_path):
    team = new_team()
    team.start(team.dag(RICH, "rich"), "first").is_stored()
    # Its runs get no pod, so that it costs little whatever is started.
    kubectl("create", "quota", "none", "-n", team.name, "--hard=pods=0")
    token = team.member("admin")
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
