import json
from dataclasses import dataclass

import pytest

from kubedag.cluster import kinds
from tests.cluster import rest
from tests.cluster.commands import kubectl, kubedag
from tests.cluster.kubernetes_api import get_object
from tests.cluster.teams import Team
from tests.conftest import eventually
from tests.manifests import manifest
from tests.testbed import gitserver, node, sshd

REPOSITORY = "private/dags"
FLOW = """\
# Keep this comment.
description:   first    # and this one
steps:
-   run: ./scripts/hello.sh
    output: SAID
"""
HELLO = '#!/bin/sh\necho "hello $WHO"\n'


@dataclass
class Synced:
    team: Team
    token: str

    def __call__(self, method, path, body=None, status=200):
        return rest.call(method, f"/namespaces/{self.team.name}{path}", self.token, body, status)

    def pull(self):
        return self("POST", "/sync/pull")

    @property
    def states(self):
        return {item["itemId"]: item["status"] for item in self("GET", "/sync/status")["items"]}

    def spec(self, name):
        return get_object(kinds.DAGS, self.team.name, name)["spec"]

    def describe(self, name, text):
        kubectl(
            "patch",
            "dag",
            name,
            "-n",
            self.team.name,
            "--type=merge",
            "-p",
            json.dumps({"spec": {"description": text}}),
        )
        eventually(lambda: self.states[name] != "synced")


@pytest.fixture
def http(node_network, tmp_path):
    with gitserver.serving(tmp_path / "git", node.ADDRESS, node_network) as git:
        yield git, {"TEAM_TOKEN": gitserver.TOKEN}, {"tokenEnv": "TEAM_TOKEN"}


@pytest.fixture
def ssh(node_network):
    with sshd.serving(node.ADDRESS, node_network) as server:
        (server.home / ".gitconfig").write_text("[safe]\ndirectory = *\n")
        git = gitserver.GitServer(
            f"ssh://{sshd.USER}@{server.host}:{server.port}{server.home}", server.home
        )
        yield (
            git,
            {"ssh-privatekey": server.key.read_text(), "known_hosts": server.known_hosts},
            {"type": "ssh"},
        )


@pytest.fixture
def synced(new_team):
    def make(server, **settings):
        git, secret, auth = server
        team = new_team(gitSync={"repository": f"{git.url}/{REPOSITORY}", "auth": auth} | settings)
        team.create_secret("git-sync", **secret)
        return Synced(team, team.add_member("manager"))

    return make


def test_the_servers_image_pulls_and_publishes_over_ssh(synced, ssh):
    git = ssh[0]
    git.commit(REPOSITORY, {"team/plain.yaml": FLOW})
    ours = synced(ssh, path="team")
    assert ours.pull()["changes"] == {"plain": "created"}
    ours.describe("plain", "cluster")
    outside = git.commit(REPOSITORY, {"other.sh": ""})
    commit = ours("POST", "/sync/publish-all")["commit"]
    assert git.git(REPOSITORY, "rev-list", f"{outside}..main") == commit
    assert git.read(REPOSITORY, "team/plain.yaml") == FLOW.replace("first", "cluster")


def test_a_server_with_a_private_authority_is_trusted_only_by_the_secrets_word(
    synced, node_network, tmp_path
):
    with gitserver.serving(tmp_path / "git", node.ADDRESS, node_network, "https") as git:
        git.commit(REPOSITORY, {"plain.yaml": FLOW, "scripts/hello.sh": HELLO})
        secret = {"token": gitserver.TOKEN}
        wary = synced((git, secret, {"type": "token"}))
        assert "certificate" in kubedag("sync", "pull", who=wary.token, code=1).stderr

        ours = synced((git, secret | {"ca.crt": git.certificate}, {"type": "token"}))
        assert ours.pull()["changes"] == {"plain": "created"}
        ours.describe("plain", "second")
        ours("POST", "/sync/publish-all")
        assert git.read(REPOSITORY, "plain.yaml") == FLOW.replace("first", "second")

        source = {"repository": f"{git.url}/{REPOSITORY}", "secretName": "git-sync"}
        run = ours.team.run({"source": source, "steps": [{"run": "scripts/hello.sh"}]})
        run.wait_until_finished()
        assert "hello" in run.log


def test_runs_see_the_files_of_the_pulled_commit_and_need_no_repository(synced, http):
    git, ours = http[0], synced(http, path="team")
    files = {
        "jobs/Daily_ETL.yaml": f"working_dir: .\n{FLOW}",
        "jobs/scripts/hello.sh": HELLO,
        "jobs/.env": "WHO=first\n",
        "limits.yaml": "most: 3\n",
    }
    files["top.yaml"] = "steps: [{run: cat limits.yaml}, {action: dag.run, with: {dag: Daily_ETL}}]"
    commit = git.commit(REPOSITORY, {f"team/{name}": text for name, text in files.items()})
    assert ours.pull()["changes"] == {"daily-etl": "created", "top": "created"}
    assert get_object(kinds.NAMESPACES, "", ours.team.name)["status"]["gitSync"] == {
        "commit": commit
    }
    git.commit(REPOSITORY, {"team/jobs/.env": "WHO=second\n"})
    asked = len(git.requests)
    assert (run := ours.team.start("daily-etl")).wait_until_finished()["outputs"] == {
        "SAID": "hello first"
    }
    assert len(git.requests) == asked
    assert "git-sync" not in json.dumps(run.pods)
    ours.pull()
    (run := ours.team.start("top")).wait_until_finished()
    assert "most: 3" in run.log
    assert "hello second" in run.log

    def versions():
        return [
            ours.team.wait_for_dag(name)["metadata"]["resourceVersion"]
            for name in ("top", "daily-etl")
        ]

    eventually(lambda: ours.team.wait_for_dag("top")["status"].get("lastRun"))
    before = versions()
    git.commit(REPOSITORY, {"other-team/x.sh": ""})
    assert (ours.pull()["changes"], versions()) == ({}, before)


def test_what_cannot_be_taken_is_reported_and_holds_up_nothing(synced, http):
    git, ours = http[0], synced(http)
    ours.team.apply_dag("steps: [{run: by hand}]", "applied")
    names = ["good.yaml", "applied.yaml", "Twin_One.yaml", "x/twin-one.yml"]
    git.commit(
        REPOSITORY,
        dict.fromkeys(names, FLOW) | {"broken.yaml": "steps:\n- {run: x, depends: nope}"},
    )
    (git.root / REPOSITORY / "link.yaml").symlink_to("/etc/passwd")
    git.commit(REPOSITORY, {})
    result = kubedag("sync", "pull", who=ours.token)
    assert result.stdout.startswith(f"{ours.team.name}/good created\n")
    for cause in (
        "broken.yaml:2: steps[0].depends",
        "managed by kubectl",
        'would both be the DAG "twin-one"',
        "link.yaml: is a link",
    ):
        assert cause in result.stderr
    assert ours.states == {"good": "synced"}
    assert ours.spec("applied") == {"steps": [{"run": "by hand"}]}
    assert (
        "4 more" in get_object(kinds.NAMESPACES, "", ours.team.name)["status"]["gitSync"]["error"]
    )
    git.commit(REPOSITORY, {"good.yaml": "steps: ["})
    assert any(each.startswith("good.yaml:") for each in ours.pull()["problems"])
    assert ours.spec("good")["description"] == "first"


def test_deleting_creating_and_pruning(synced, http):
    git, ours = http[0], synced(http)
    name = ours.team.name
    git.commit(
        REPOSITORY,
        dict.fromkeys(
            ["gone.yaml", "edited.yaml", "deleted.yaml", "noted.yaml"], FLOW.replace("\n", "\r\n")
        ),
    )
    ours.pull()
    kubedag("suspend", f"{name}/gone")
    kubedag("delete", f"{name}/deleted")
    ours.describe("edited", "mine")
    ours("PUT", "/dags/noted", {"spec": "# New.\n" + ours("GET", "/dags/noted")["spec"]})
    ours(
        "POST",
        "/dags",
        {"name": "fresh", "spec": FLOW + "files: {scripts/hello.sh: '#!/bin/sh'}\n"},
        201,
    )
    git.commit(REPOSITORY, {"gone.yaml": None, "edited.yaml": None})
    assert ours.pull()["changes"] == {}
    assert ours.states == {
        "gone": "missing",
        "edited": "conflict",
        "deleted": "missing",
        "noted": "modified",
        "fresh": "untracked",
    }
    assert "fresh\tuntracked" in kubedag("sync", "status", "-n", name).stdout
    assert "+# New." in kubedag("sync", "diff", f"{name}/noted").stdout
    assert "Published fresh, noted as" in kubedag("sync", "publish", "--all", "-n", name).stdout
    assert git.read(REPOSITORY, "noted.yaml") == f"# New.\n{FLOW}".replace("\n", "\r\n")
    assert (git.read(REPOSITORY, "fresh.yaml"), git.read(REPOSITORY, "scripts/hello.sh")) == (
        FLOW,
        "#!/bin/sh",
    )
    kubedag("sync", "discard", f"{name}/deleted")
    ours.team.configure(gitSync={"prune": True, "autoSync": {"enabled": True, "interval": 5}})
    eventually(
        lambda: (
            ours.states
            == {"edited": "conflict", "deleted": "synced", "noted": "synced", "fresh": "synced"}
        )
    )
    git.commit(REPOSITORY, {"later.yaml": FLOW})
    assert eventually(lambda: "later" in ours.states)


def test_a_source_is_pinned_for_a_run_and_its_retry(new_team, http):
    git, team = http[0], new_team()
    team.create_secret("login", password=gitserver.TOKEN)
    commit = git.commit(
        REPOSITORY,
        {
            "etl/scripts/hello.sh": HELLO,
            "etl/.env": "WHO=first\n",
            "etl/note": "theirs",
            "outside": "",
        },
    )
    spec = {
        "source": {
            "repository": f"{git.url}/{REPOSITORY}",
            "ref": "main",
            "path": "etl",
            "secretName": "login",
        },
        "files": {"note": "inline"},
        "steps": [
            {"run": "echo $(./scripts/hello.sh) $(cat note) $(ls); rm -r scripts .env; exit 1"}
        ],
    }
    (run := team.run(spec)).wait_until_finished("Failed")
    git.commit(REPOSITORY, {"etl/.env": "WHO=second\n"})
    run.wait_until_stored()
    run.annotate("retry")
    run.wait_until_finished("Failed", attempt=2)
    assert "hello first inline note scripts" in run.log
    assert commit[:12] in kubedag("status", f"{team.name}/{run.resource['spec']['dag']}").stdout
    spec["source"]["path"] = "nowhere"
    assert 'has no files in "nowhere"' in str(team.run(spec).wait_until_finished("Failed"))
    spec["source"]["repository"] = "file:///etc"
    assert (
        "spec.source.repository"
        in team.apply(manifest("DAG", "bad", spec=spec), check=False).stderr
    )


def test_a_sub_dag_is_found_by_the_path_of_its_file_and_by_no_other(synced, http):
    ours = synced(http)
    top = """
type: chain
steps:
  - {action: dag.run, with: {dag: reports/daily}, output: R}
  - {id: stranger, action: dag.run, with: {dag: other/daily}}
"""
    http[0].commit(
        REPOSITORY, {"top.yaml": top, "reports/daily.yaml": "steps: [{run: echo 7, output: ROWS}]"}
    )
    assert ours.pull()["changes"] == {"daily": "created", "top": "created"}
    ours.team.wait_for_dag("daily")
    run = ours.team.start("top")
    status = run.wait_until_finished("Failed")
    assert json.loads(status["outputs"]["R"])["outputs"] == {"ROWS": "7"}
    assert '"other/daily" is no file below' in run.message
