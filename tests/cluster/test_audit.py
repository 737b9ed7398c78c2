import json

from tests.cluster import rest
from tests.cluster.commands import kubectl, kubedag
from tests.conftest import eventually
from tests.manifests import manifest
from tests.testbed import gitserver, node

SECRET = "hunter2-hunter2"


def test_every_way_of_changing_is_recorded_with_its_user_and_no_secret(
    new_team, node_network, tmp_path
):
    team, stranger = new_team(), new_team().add_member("admin")
    manager, operator, root = (
        team.add_member("manager"),
        team.add_member("operator"),
        f"/namespaces/{team.name}",
    )
    text = f"params: {{P: ''}}\nenv: {{A: {SECRET}}}\nsteps: [{{run: 'true'}}]"
    rest.call("POST", f"{root}/dags", manager, {"name": "etl", "spec": text}, 201)
    rest.error_message("PUT", f"{root}/dags/etl", manager, 400, {"spec": f"{SECRET}: x"})
    rest.error_message("DELETE", f"{root}/dags/etl", stranger, 403)
    kubedag("enqueue", f"{team.name}/etl", "-r", "one", "--", f"P={SECRET}", who=operator)
    hook = rest.call("POST", f"{root}/dags/etl/webhook", manager, status=201)["token"]
    rest.call("POST", f"{root}/webhooks/etl", hook, {"dagRunId": "two", "payload": SECRET})
    rest.error_message("POST", f"{root}/webhooks/etl", SECRET, 401, {})
    team.apply(manifest("DAG", "direct", spec=text), who=manager)
    team.apply(manifest("DAG", "broken", spec="steps: [{depends: x}]"), who=manager, check=False)
    kubectl("annotate", "-n", team.name, "dagrun/one", "kubedag.dev/stop=1", who=operator)
    kubectl("delete", "-n", team.name, "dag/direct", who=manager)
    kubectl("delete", "-n", team.name, "dag/etl", "--dry-run=server", who=manager)
    with gitserver.serving(tmp_path / "git", node.ADDRESS, node_network) as git:
        git.commit("dags", {"pulled.yaml": text})
        team.configure(gitSync={"repository": f"{git.url}/dags", "autoSync": {"enabled": True}})
        eventually(
            lambda: rest.audit_log(team.name, "git-sync") == [("create_dag", "pulled", "done")]
        )

    assert rest.audit_log(team.name, "api") == [
        ("create_dag", "etl", "done"),
        ("update_dag", "etl", "refused"),
        ("delete_dag", "etl", "refused"),
        ("create_webhook", "etl", "done"),
    ]
    assert rest.audit_log(team.name, "cli") == [("start_run", "etl/one", "done")]
    assert [each[1:] for each in rest.audit_log(team.name, "webhook")] == [
        ("etl/two", "done"),
        ("etl", "refused"),
    ]

    def through_kubectl():
        assert rest.audit_log(team.name, "kubectl")[-5:] == [
            ("create_dag", "direct", "done"),
            ("create_dag", "broken", "refused"),
            ("stop_run", "etl/one", "done"),
            ("delete_dag", "direct", "done"),
            ("update_namespace", "gitSync", "done"),
        ]
        return True

    eventually(through_kubectl, pause=0.5)
    printed = kubedag("audit", "-n", team.name, "-o", "json", who=manager).stdout
    assert SECRET not in printed
    assert hook not in printed
    [stop] = [each for each in json.loads(printed) if each["action"] == "stop_run"]
    assert stop["user"].startswith(f"system:serviceaccount:{team.name}:operator")
    assert (
        "takes the role manager" in kubedag("audit", "-n", team.name, who=operator, code=1).stderr
    )
    assert (
        rest.send(
            "POST", "/operator/v1/audit", rest.global_admin(), {"records": []}, root=""
        ).status_code
        == 403
    )
