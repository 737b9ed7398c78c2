"""The run store while the server is down or set up otherwise. These tests run alone."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from tests.cluster import control_plane, test_store
from tests.cluster.commands import kubectl, kubedag
from tests.cluster.runs import HOLD
from tests.conftest import KUBEDAG, eventually
from tests.manual import example
from tests.testbed import bucket, gitserver, model, node, release
from tests.testbed.machine import environment, self_signed
from tests.testbed.ports import free_port

pytestmark = pytest.mark.disruptive


def test_while_the_server_is_down_runs_and_queues_go_on_and_logs_arrive_later(
    new_team, scaled_down
):
    team = new_team(defaults={"queue": "one"})
    across = team.start(
        dag := team.apply_dag(f"steps: [{{id: a, run: 'seq 1 3; {HOLD}; seq 4 300000'}}]")
    )
    behind = team.start(other := team.apply_dag("steps: [{id: a, run: echo behind}]"))
    expected = "1\n2\n3\nholding\n" + "".join(f"{n}\n" for n in range(4, 300_001))
    follow = [KUBEDAG, "logs", f"{team.name}/{dag}", "-f", "--step", "a"]
    with subprocess.Popen(follow, env=environment(), stdout=subprocess.PIPE, text=True) as logs:
        assert logs.stdout.readline() == "1\n"
        with scaled_down("server"):
            across.unblock()
            for run in (across, behind):
                assert run.wait_until_finished()["store"]["state"] == "Waiting"
            message = kubedag("list", "-n", team.name, code=1).stderr
            assert (
                message.startswith("The kubedag server is not answering"),
                message.count("\n"),
            ) == (True, 1)
        assert "1\n" + logs.stdout.read() == expected
    assert across.wait_until_stored() == behind.wait_until_stored() == ""
    assert kubedag("logs", f"{team.name}/{dag}", "--step", "a").stdout == expected
    assert kubedag("logs", f"{team.name}/{other}").stdout == "[a] behind\n"


@pytest.fixture(scope="class")
def s3_and_tls_installation(tmp_path_factory, node_network):
    """Two servers on a bucket, over TLS, and with the other provider's model. Yields that model."""
    folder, here = tmp_path_factory.mktemp("otherwise"), ("-n", release.NAMESPACE)
    certificate, key = self_signed(folder, f"DNS:kubedag.{release.NAMESPACE}.svc")
    keys = [f"--from-literal={name}={value}" for name, value in bucket.CREDENTIALS.items()]
    kubectl("create", "secret", "tls", "tls", *here, f"--cert={certificate}", f"--key={key}")
    kubectl("create", "secret", "generic", "s3-keys", *here, *keys)
    kubectl(
        "create", "secret", "generic", "model-key", *here, f"--from-literal=api-key={model.KEY}"
    )
    with (
        bucket.serving(node.ADDRESS, node_network) as endpoint,
        model.serving(folder, node.ADDRESS, free_port(), node_network) as scripted,
    ):
        values = {
            "server": {
                "tls": {"secretName": "tls", "ca": certificate.read_text()},
                "replicas": 2,
                "ingress": {"enabled": True, "host": "kubedag.example.com"},
            },
            "store": {"s3": {"endpoint": endpoint}, "maxRunSize": "12Mi", "deliverySeconds": 3},
            "agent": {"baseUrl": scripted.url},
        }
        try:
            release.install(
                yaml.safe_load(example("storage", "s3:", {"kubedag-runs": bucket.NAME})),
                yaml.safe_load(example("agent", "keySecret")),
                values,
            )
            assert "kubedag.example.com" in kubectl("get", "ingress", "kubedag", *here).stdout
            assert eventually(lambda: len(control_plane.pods("server")) == 2)
            yield scripted
        finally:
            release.install()
            kubectl("delete", "secret", "tls", "s3-keys", "model-key", *here)


@pytest.mark.usefixtures("s3_and_tls_installation")
@pytest.mark.slow
class TestInABucketAndOverTls:
    def test_the_same_holds_as_on_a_volume(self, new_team):
        tests = [
            test_store.test_a_failed_run_is_read_by_a_viewer_and_retried_by_an_operator_after_its_pod_is_gone,
            test_store.test_history_outlives_the_dagrun_and_the_dag_and_can_still_be_retried,
            test_store.test_a_sub_dag_gets_its_own_pod_with_its_callers_files_while_the_caller_holds_the_only_slot,
            lambda new: test_store.test_large_logs_and_artifacts_arrive_whole_and_without_secrets(
                new()
            ),
        ]
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda test: test(new_team), tests))

    def test_two_servers_pull_each_file_once(self, new_team, tmp_path, node_network):
        def pull(_):
            return kubedag("sync", "pull", "-n", team.name).stdout

        with (
            gitserver.serving(tmp_path / "git", node.ADDRESS, node_network) as git,
            ThreadPoolExecutor() as pool,
        ):
            git.commit("dags", {f"{n}.yaml": "steps: [{run: x}]" for n in range(20)})
            team = new_team(gitSync={"repository": f"{git.url}/dags"})
            assert "".join(pool.map(pull, range(4))).count(" created\n") == 20

    def test_the_agent_answers(self, new_team, s3_and_tls_installation):
        s3_and_tls_installation.set_replies("Hello from a bucket")
        assert "Hello from a bucket" in kubedag("agent", "-n", new_team().name, "Hi").stdout
        assert s3_and_tls_installation.requests[0]["model"] == "MODEL"

    def test_limits_are_reported(self, new_team, scaled_down):
        team = new_team()
        loud = team.run("steps: [{run: seq 1 2000000}]")
        assert "a run may store 12 MiB" in loud.wait_until_stored("Incomplete")
        assert loud.status["phase"] == "Succeeded"
        with scaled_down("server"):
            unheard = team.start(dag := team.apply_dag("steps: [{run: echo hello}]"))
            assert "Not all could be stored" in unheard.wait_until_stored("Incomplete")
        assert "Not all could be stored" in kubedag("status", f"{team.name}/{dag}").stdout


def test_who_started_a_run_is_recorded_without_the_operator_and_without_the_mutating_policy(
    new_team, scaled_down
):
    team = new_team()
    dag = team.apply_dag("steps: [{run: 'true'}]")

    def started_by():
        return (
            team.start(dag)
            .resource["metadata"]
            .get("annotations", {})
            .get("kubedag.dev/started-by")
        )

    me = started_by()
    assert me
    if not kubectl("get", "mutatingadmissionpolicy", "kubedag-started-by", check=False).stdout:
        # Before Kubernetes 1.36 there is only the webhook.
        with scaled_down("operator"):
            assert eventually(lambda: started_by() is None, pause=0.5)
        return
    with scaled_down("operator"):
        assert started_by() == me
        binding = kubectl(
            "get", "mutatingadmissionpolicybinding", "kubedag-started-by", "-o", "name"
        ).stdout.strip()
        kubectl("delete", binding)
        assert eventually(lambda: started_by() is None, pause=0.5)
    try:
        assert eventually(lambda: started_by() == me, pause=0.5)
    finally:
        release.install()
