"""The agent where it needs the command line, a browser or a pod. The rest is in tests/server."""

import fcntl
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect

from kubedag.cluster import kinds
from tests.cluster import rest
from tests.cluster.commands import kubedag, shell
from tests.cluster.kubernetes_api import get_object, list_objects
from tests.conftest import eventually
from tests.manifests import manifest
from tests.manual import example
from tests.testbed import model, node
from tests.testbed.browser import check_accessibility
from tests.testbed.machine import STATE

ETL = 'schedule: "0 2 * * *"\nsteps:\n  - run: echo loaded\n'
CREATE = ["patch", {"dag": "etl-daily", "yaml": ETL}]


@pytest.fixture
def scripted(node_network, tmp_path):
    """The chart knows one address, so these tests take turns."""
    with (STATE / "model.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with model.serving(tmp_path, node.ADDRESS, model.NODE_PORT, node_network) as server:
            yield server


@pytest.fixture
def team(new_team, scripted):
    """The tests of the API run alongside, and their messages reach the same model."""
    team = new_team()
    scripted.answer_only_in(team.name)
    return team


class Chat:
    def __init__(self, team, token):
        self.token, root = token, f"/namespaces/{team.name}/agent/conversations"
        self.path = f"{root}/{rest.call('POST', root, token, status=201)['id']}"

    def post(self, route, body):
        response = rest.send("POST", f"{self.path}/{route}", self.token, body)
        assert response.ok, response.text
        return [
            event for event in map(json.loads, response.text.splitlines()) if "message" in event
        ]

    def say(self, text="Go"):
        return self.post("messages", {"text": text})[-1]["message"]

    def answer(self, asked, approved=True):
        return self.post("approval", {"callId": asked["callId"], "approved": approved})[-1][
            "message"
        ]

    def stored(self, role):
        return [m for m in rest.call("GET", self.path, self.token)["messages"] if m["role"] == role]


def test_a_manager_asks_for_a_daily_etl_in_the_terminal_and_it_runs(team, scripted):
    token, _ = team.add_member("manager"), team.apply_dag("steps: [{run: x}]", "existing")
    broken = ["patch", {"dag": "etl-daily", "yaml": "stepz: []"}]
    scripted.set_replies(
        broken, CREATE, ["start_run", {"dag": "etl-daily"}], "It runs each day at two."
    )
    said = kubedag(
        "agent",
        "-n",
        team.name,
        "Create a new DAG that runs the ETL pipeline daily",
        who=token,
        input="y\ny\n",
    )
    assert all(
        text in said.stdout
        for text in ("+  - run: echo loaded", "Start etl-daily", "It runs each day at two.")
    )
    assert "stepz" not in said.stdout
    [run] = team.runs("etl-daily")
    run.wait_until_finished()
    assert team.wait_for_dag("etl-daily")["status"]["schedule"]["summary"] == "0 2 * * *"
    assert (
        f"Namespace: {team.name}\nThe user's role there: manager\nIts DAGs: existing"
        in scripted.requests[0]["messages"][0]["content"]
    )
    assert rest.audit_log(team.name, "agent") == [
        ("patch", "etl-daily", "refused"),
        ("patch", "etl-daily", "done"),
        ("start_run", "etl-daily", "done"),
    ]
    assert f"\t{team.name}\t" in kubedag("agent", "--list", who=token).stdout


def test_the_manuals_commands(team, scripted, tmp_path):
    scripted.set_replies("Which ETL?")
    commands = example("agent", "kubedag agent --list", {"team-alpha": team.name})
    printed = shell(commands, tmp_path, given="Hello\n")
    assert printed.count("Which ETL?") == printed.count(f"\t{team.name}\t") == 2


def test_another_namespace_is_out_of_reach_by_name_by_path_and_from_bash(team, new_team, scripted):
    other = new_team()
    team.apply_dag("{files: {a.sh: own}, steps: [{run: x}]}", "own")
    other.apply_dag("steps: [{run: echo top-secret}]", "theirs")
    # Not even for a user who has rights in both.
    chat = Chat(team, rest.global_admin())
    foreign = json.dumps(manifest("DAG", "planted", other.name, "steps: [{run: x}]"))
    scripted.set_replies(
        ["read", {"what": "dag", "dag": f"{other.name}/theirs"}],
        ["read", {"what": "dag", "dag": "theirs", "namespace": other.name}],
        ["read", {"what": "file", "dag": "own", "path": f"../{other.name}/theirs.yaml"}],
        ["read", {"what": "log", "dag": "own", "run": f"../../{other.name}"}],
        ["patch", {"dag": "planted", "yaml": foreign}],
        ["start_run", {"dag": f"{other.name}/theirs"}],
        [
            "bash",
            {
                "command": f"cat ../{other.name}/theirs.yaml /var/run/secrets/*/*/token || kubedag list -n {other.name}"
            },
        ],
        [
            "bash",
            {
                "command": "env; ls . /etc/kubedag*; cat own.files/a.sh; kubedag validate own.yaml && sleep 2"
            },
        ],
        ["bash", {"command": "yes"}],
        "I cannot.",
    )
    asked = chat.answer(chat.say())
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(chat.answer, asked)

        def closed_pod():
            policies = {
                p["metadata"]["name"]: p["spec"]
                for p in list_objects(kinds.NETWORK_POLICIES, team.name)
            }
            return [
                (pod, policies[name])
                for pod in list_objects(kinds.PODS, team.name)
                if (name := pod["metadata"]["labels"]["kubedag.dev/agent"]) in policies
            ]

        pod, policy = eventually(closed_pod)[0]
    assert (policy["policyTypes"], policy.keys() & {"ingress", "egress"}) == (
        ["Ingress", "Egress"],
        set(),
    )
    assert pod["spec"]["automountServiceAccountToken"] is False
    assert chat.answer(answer.result())["text"] == "I cannot."
    outcomes = [*["refused"] * 6, "failed", "done", "failed"]
    assert [each["outcome"] for each in chat.stored("tool")] == outcomes
    assert [each[2] for each in rest.audit_log(team.name, "agent")] == outcomes
    assert "own.yaml" in chat.stored("tool")[-2]["text"]
    assert "printed more than" in chat.stored("tool")[-1]["text"]
    assert not [text for text in ("top-secret", model.KEY) if text in json.dumps(scripted.requests)]
    assert (other.runs("theirs"), len(list_objects(kinds.DAGS, other.name))) == ([], 1)
    assert rest.send("GET", chat.path.replace(team.name, other.name), chat.token).status_code == 404
    assert eventually(lambda: not list_objects(kinds.JOBS, team.name))


def test_the_panel_shows_a_diff_and_waits_for_approval(team, scripted, visit):
    scripted.set_replies(
        CREATE,
        "I made **etl-daily**. <img src=x> ![a](http://127.0.0.1:9/a) [b](http://127.0.0.1:9/b)",
    )
    page = visit(f"/ns/{team.name}/dags", team.add_member("manager"))
    page.get_by_role("button", name="Agent", exact=True).click()
    page.get_by_label("Message").fill("Create a DAG that runs the ETL daily")
    page.keyboard.press("Enter")
    expect(page.get_by_label("Approval")).to_contain_text("+  - run: echo loaded")
    assert not get_object(kinds.DAGS, team.name, "etl-daily")
    check_accessibility(page)
    page.reload()
    page.get_by_role("button", name="Agent", exact=True).click()
    page.get_by_role("button", name="Create a DAG that runs").click()
    page.get_by_role("button", name="Approve").click()
    expect(page.get_by_role("log").locator("strong")).to_have_text("etl-daily")
    expect(page.get_by_role("log").locator("img, a")).to_have_count(0)
    expect(page.get_by_role("link", name="etl-daily")).to_be_visible()
    page.get_by_role("link", name="Audit").click()
    expect(page.get_by_role("row", name="agent patch etl-daily done")).to_be_visible()
    check_accessibility(page)
