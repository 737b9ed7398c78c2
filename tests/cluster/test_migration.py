import hashlib
import json
import re
import subprocess

import pytest
import yaml

from kubedag.cluster import kinds
from tests.cluster import rest
from tests.cluster.commands import kubectl, kubedag
from tests.cluster.kubernetes_api import call_api, get_object, list_objects
from tests.cluster.runs import Run
from tests.cluster.teams import remove_migrated_roles
from tests.conftest import KUBEDAG, eventually
from tests.manual import example
from tests.migration import homes
from tests.schedules import distant_hour
from tests.testbed import gitserver, node, release
from tests.testbed.machine import STATE, environment, run


@pytest.fixture
def home(tmp_path):
    """The stored home, changed so that its runs never expire and its schedule does not fire."""
    folder = homes.unpack(tmp_path)
    for name, old, new in (
        ("base.yaml", "hist_retention_days: 90", "hist_retention_days: 36500"),
        ("dags/Daily_ETL.yaml", " 30 2 * * *", f" 30 {distant_hour('Europe/Berlin')} * * *"),
    ):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new))
    return folder


def history(namespace):
    return json.loads(kubedag("history", "-n", namespace, "-o", "json").stdout)


def test_a_home_moves_whole_and_once_though_the_migration_is_stopped_and_repeated(new_team, home):
    (talks := home / "data/agent/sessions/someone").mkdir(parents=True)
    user = kubectl("auth", "whoami", "-o", "jsonpath={.status.userInfo.username}").stdout
    talk = {
        "id": "1",
        "user_id": user,
        "title": "From Dagu",
        "messages": [{"type": "user", "content": "Hello"}],
    }
    (talks / "1.json").write_text(json.dumps(talk))
    name, before = new_team().name, homes.snapshot(home)
    with subprocess.Popen(
        [KUBEDAG, "migrate", home, "-n", name], env=environment(), stdout=subprocess.PIPE, text=True
    ) as first:
        next(line for line in first.stdout if line.startswith("run "))
        first.kill()
    kubedag("migrate", home, "-n", name)
    Run(name, "daily-etl-waiting").wait_until_finished()
    assert (
        "DAGs there already: 4, runs there already: 5"
        in kubedag("migrate", home, "-n", name).stdout
    )

    dags = {
        dag["metadata"]["name"]: dag["spec"].get("suspend")
        for dag in list_objects(kinds.DAGS, name)
    }
    assert dags == {"daily-etl": None, "flaky": None, "monthly": None, "weekly": True}
    [queued] = list_objects(kinds.RUNS, name)
    assert (queued["spec"]["params"], queued["status"]["attempt"]) == ({"DAY": "2026-01-03"}, 1)
    assert sorted(each["phase"] for each in history(name)) == ["Failed", *["Succeeded"] * 4]

    def logs(*words):
        result = kubedag("logs", "-n", name, *words)
        return result.stdout + result.stderr

    for run_id in ("waiting", "035HpPpjGBQtPegjUrHwWU"):
        assert "loaded 42 rows in eu-west" in logs("Daily_ETL", "-r", run_id)
    assert "target is down" in logs("flaky", "-r", "second", "--attempt", "1")
    assert "target is down" not in (last := logs("flaky", "-r", "flaky-second"))
    assert "prepared" in last
    assert get_object(kinds.NAMESPACES, "", name)["spec"]["roleBindings"] == [
        {"role": "admin", "users": ["admin"]}
    ]
    assert re.search(rf"\t{name}\t.*\tFrom Dagu", kubedag("agent", "--list").stdout)
    assert homes.snapshot(home) == before


def test_a_truncated_record_is_named_and_the_rest_moves(new_team, home):
    name, record = new_team().name, homes.truncate_a_record(home)
    assert f"{record}: is damaged or cut short" in kubedag("migrate", home, "-n", name).stdout
    assert eventually(lambda: len(history(name)) == 4)
    assert "flaky-first" not in [each["run_id"] for each in history(name)]


def test_git_sync_goes_on_where_dagu_left_it(new_team, home, node_network, tmp_path):
    files = {
        name: (home / "dags" / name).read_text()
        for name in ("Daily_ETL.yaml", "flaky.yaml", "weekly.yml")
    }
    state = {
        n.partition(".")[0]: {"lastSyncedHash": f"sha256:{hashlib.sha256(t.encode()).hexdigest()}"}
        for n, t in files.items()
    }
    (home / "data/gitsync").mkdir()
    (home / "data/gitsync/state.json").write_text(json.dumps({"dags": state}))
    (home / "dags/flaky.yaml").write_text(files["flaky.yaml"] + "description: edited in Dagu\n")
    with gitserver.serving(tmp_path / "git", node.ADDRESS, node_network) as git:
        git.commit("dags", files | {"weekly.yml": files["weekly.yml"] + "description: newer\n"})
        (home / "config.yaml").write_text(
            f"git_sync: {{enabled: true, repository: '{git.url}/dags'}}"
        )
        kubedag("migrate", home, "-n", name := new_team().name)
        items = rest.call("POST", f"/namespaces/{name}/sync/pull", rest.global_admin())["items"]
    assert {i["itemId"]: i["status"] for i in items} == {
        "daily-etl": "synced",
        "flaky": "modified",
        "monthly": "untracked",
        "weekly": "synced",
    }
    assert (
        get_object(kinds.DAGS, name, "weekly")["spec"].items()
        >= {"description": "newer", "suspend": True}.items()
    )
    assert "loaded 42 rows" in kubedag("start", f"{name}/Daily_ETL").stdout


@pytest.mark.disruptive
@pytest.mark.slow
def test_the_chart_migrates_into_default_by_itself_and_syncs_default_only(
    home, node_network, tmp_path
):
    claim = {
        "accessModes": ["ReadWriteOnce"],
        "storageClassName": "dagu",
        "resources": {"requests": {"storage": "1Mi"}},
    }
    node.offer_volumes("dagu")
    run("cp", "-rT", home, STATE / "volumes/dagu-0")
    run("chown", "-R", "1000", STATE / "volumes/dagu-0")
    kubectl(
        "apply",
        "-n",
        release.NAMESPACE,
        "-f",
        "-",
        stdin={
            "apiVersion": "v1",
            "kind": "PersistentVolumeClaim",
            "metadata": {"name": "dagu-data"},
            "spec": claim,
        },
    )
    with gitserver.serving(tmp_path / "git", node.ADDRESS, node_network) as git:
        git.commit("dags", {"from-git.yaml": "steps: [{run: 'true'}]"})
        try:
            sync = {"gitSync": {"repository": f"{git.url}/dags"}}
            release.install(yaml.safe_load(example("migration", "claimName")), sync)
            kubectl(
                "wait",
                "-n",
                release.NAMESPACE,
                "--for=condition=Complete",
                "--all",
                "jobs",
                "--timeout=150s",
            )
            Run("default", "daily-etl-waiting").wait_until_finished()
            assert (
                kubectl("auth", "can-i", "create", "dagnamespaces", "--as=admin").stdout == "yes\n"
            )
            kubedag("delete", "monthly")
            assert "migrated already" in kubedag("migrate", home, "--once").stdout
            assert kubedag("sync", "pull").stdout.splitlines()[0] == "default/from-git created"
            assert not get_object(kinds.DAGS, "default", "monthly")
        finally:
            release.install()
            kubectl("delete", "dags", "--all", "-n", "default")
            kubectl(
                "exec",
                "-n",
                release.NAMESPACE,
                "deployment/kubedag-server",
                "--",
                "rm",
                "-rf",
                "/var/lib/kubedag/0000/migrated",
                "/var/lib/kubedag/0000/gitsync",
            )
            kubedag("history", "delete", "--all")
            call_api(
                "PATCH",
                kinds.NAMESPACES.path("", "default"),
                {"spec": {"baseConfig": None, "roleBindings": None}},
            )
            remove_migrated_roles()
