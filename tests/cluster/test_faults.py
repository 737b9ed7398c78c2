"""A leader that sleeps, an API server that refuses, a store that breaks. These tests run alone."""

import json
import signal
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPSConnection
from threading import Event
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from kubedag.cluster import kinds
from kubedag_runner.pod import layout
from tests.cluster import control_plane, soak
from tests.cluster.commands import kubectl, kubedag, shell
from tests.cluster.kubernetes_api import call_api, client_for, get_object
from tests.cluster.runs import HOLD
from tests.conftest import eventually
from tests.manual import example
from tests.testbed import node, release
from tests.testbed.machine import STATE, environment

pytestmark = [pytest.mark.disruptive, pytest.mark.usefixtures("node_network")]

WAITING = f"steps: [{{run: '{HOLD}', output: OUT}}]\n"
IN_STORE = [
    "kubectl",
    "exec",
    "-i",
    "-n",
    release.NAMESPACE,
    "deployment/kubedag-server",
    "--",
    "sh",
    "-c",
]


def in_store(script, given=b""):
    return subprocess.run(
        [*IN_STORE, f"cd /var/lib/kubedag && {script}"],
        input=given,
        env=environment(),
        capture_output=True,
        check=True,
    ).stdout


@contextmanager
def stalled_request(path, token, flow_schema_uid):
    """Hold a request of this FlowSchema open, with a body that never comes."""
    address = urlsplit(client_for(None).configuration.host)
    trust = ssl.create_default_context(cafile=STATE / "ca.crt")
    with closing(HTTPSConnection(address.netloc, context=trust)) as connection:
        headers = {
            "Authorization": f"Bearer {token}",
            "Content-Type": "application/merge-patch+json",
            "Content-Length": "9",
        }

        def has_flow_schema_taken_effect():
            connection.request("PATCH", path, b"{}       ", headers)
            with connection.getresponse() as response:
                response.read()
                return response.headers["X-Kubernetes-PF-FlowSchema-UID"] == flow_schema_uid

        eventually(has_flow_schema_taken_effect)
        connection.request("PATCH", path, b"{", headers)
        yield


def test_a_leader_that_was_paused_starts_nothing_twice(new_team):
    team = new_team(defaults={"queue": "one"})
    dag, sleeper = team.apply_dag(WAITING), control_plane.leader()
    node.signal_container(sleeper, signal.SIGSTOP)
    try:
        # It finds these in its watch when it wakes, as they were before anyone had started them.
        first, second = team.start(dag), team.start(dag)
        first.wait_for_log("holding")
        assert control_plane.leader()["metadata"]["name"] != sleeper["metadata"]["name"]
    finally:
        node.signal_container(sleeper, signal.SIGCONT)
    eventually(
        lambda: (
            "no longer the leader"
            in kubectl("logs", "-n", release.NAMESPACE, sleeper["metadata"]["name"]).stdout
        )
    )
    assert "kubedag_leader 0.0" in control_plane.metrics(sleeper)
    assert (len(first.pods), second.wait_for_reason("WaitingForQueue").pods) == (1, [])

    first.unblock()
    first.wait_until_finished()
    second.wait_for_log("holding")
    leader = control_plane.leader()
    samples = {
        (
            sample.name,
            *(v for k, v in sorted(sample.labels.items()) if k != "namespace"),
        ): sample.value
        for family in text_string_to_metric_families(control_plane.metrics(leader))
        for sample in family.samples
        if sample.labels.get("namespace") == team.name
    }
    assert (
        samples["kubedag_attempts_total", "Succeeded", "Completed"]
        == samples["kubedag_runs", "running"]
        == 1
    )
    assert samples["kubedag_queue_wait_seconds_count",] == 2
    lines = map(
        json.loads,
        kubectl("logs", "-n", release.NAMESPACE, leader["metadata"]["name"]).stdout.splitlines(),
    )
    assert (team.name, first.name) in [(line.get("namespace"), line.get("run")) for line in lines]


def test_a_throttled_runner_and_operator_lose_no_result(new_team):
    team = new_team()
    during = team.run(WAITING).wait_for_log("holding")
    accounts = [(team.name, "kubedag-runner"), (release.NAMESPACE, "kubedag-operator")]
    head = {"apiVersion": "flowcontrol.apiserver.k8s.io/v1", "metadata": {"name": team.name}}
    none = {
        "nominalConcurrencyShares": 0,
        "borrowingLimitPercent": 0,
        "limitResponse": {"type": "Reject"},
    }
    rule = {
        "subjects": [
            {"kind": "ServiceAccount", "serviceAccount": {"namespace": place, "name": name}}
            for place, name in accounts
        ],
        "resourceRules": [
            {
                "verbs": ["patch"],
                "apiGroups": ["kubedag.dev"],
                "resources": ["dagruns/status"],
                "namespaces": [team.name],
            }
        ],
    }
    schema = {
        "matchingPrecedence": 2,
        "priorityLevelConfiguration": {"name": team.name},
        "rules": [rule],
    }
    objects = [
        head | {"kind": "PriorityLevelConfiguration", "spec": {"type": "Limited", "limited": none}},
        head | {"kind": "FlowSchema", "spec": schema},
    ]
    text, token = (
        "\n".join(map(json.dumps, objects)),
        kubectl("create", "token", "kubedag-runner", "-n", team.name).stdout.strip(),
    )
    kubectl("apply", "-f", "-", stdin=text)
    try:
        # The API server always lets one request through, so this one keeps that seat taken.
        uid = kubectl("get", "flowschema", team.name, "-o", "jsonpath={.metadata.uid}").stdout
        with stalled_request(kinds.RUNS.path(team.name, during.name, "status"), token, uid):
            eventually(
                lambda: (
                    call_api(
                        "PATCH", kinds.RUNS.path(team.name, during.name, "status"), {}, who=token
                    )[0]
                    == 429
                )
            )
            during.unblock()
            later = team.run("steps: [{run: 'true'}]")
            eventually(lambda: "succeeded" in during.log and later.pods)
            assert during.status["phase"] == "Running"
    finally:
        kubectl("delete", "-f", "-", stdin=text)
    assert during.wait_until_finished()["outputs"] == {"OUT": "holding"}
    later.wait_until_finished()
    assert len(later.pods) == 1


def test_operator_server_and_runner_outlive_their_tokens_and_their_watches(new_team):
    team, here = new_team(defaults={"queue": "one"}), ("-n", release.NAMESPACE)
    dag, deleted = team.apply_dag(WAITING), team.apply_dag(WAITING)
    holder, across = team.start(dag), team.start(dag, queue="other")
    behind = team.start(dag).wait_for_reason("WaitingForQueue")
    holder.wait_for_log("holding")
    across.wait_for_log("holding")

    def all_pods():
        return control_plane.pods("operator") + control_plane.pods("server")

    def token(pod):
        file = f"{layout.SERVICE_ACCOUNT}/token"
        return kubectl("exec", *here, pod["metadata"]["name"], "--", "cat", file).stdout

    pods = all_pods()
    old = [token(pod) for pod in pods]
    try:
        for pod in pods:
            node.signal_container(pod, signal.SIGSTOP)
        # No token expires within ten minutes, but all end with their account.
        for names in (
            ("kubedag-operator", "kubedag-server", *here),
            ("kubedag-runner", "-n", team.name),
        ):
            kubectl(
                "replace",
                "--force",
                "-f",
                "-",
                stdin=kubectl("get", "sa", *names, "-o", "json").stdout,
            )
        # It forgets the tokens that it knew to be good, and all changes up to now.
        node.kill("kube-apiserver")
        soak.retry_through_outage(lambda: call_api("GET", "/readyz")[0] == 200)
        assert call_api("GET", "/api", who=old[0])[0] == 401
        kubectl("delete", "-n", team.name, f"dagrun/{holder.name}", f"dag/{deleted}")
        across.unblock()
        assert across.wait_for_log("succeeded").status["phase"] == "Running"
        # It then writes new tokens, as it does anyway after 48 minutes.
        node.kill("kubelet")
        eventually(lambda: not set(old) & set(map(token, pods)), pause=0.5)
    finally:
        for pod in pods:
            node.signal_container(pod, signal.SIGCONT)

    behind.unblock()
    for run in (across, behind):
        assert (run.wait_until_finished(attempt=1)["outputs"], run.wait_until_stored()) == (
            {"OUT": "holding"},
            "",
        )
    release.wait_until_served()
    assert eventually(lambda: deleted not in kubedag("list", "-n", team.name).stdout)
    assert "too old resource version" in kubectl("logs", "deployment/kubedag-server", *here).stdout
    before, after = (
        [pod["status"]["containerStatuses"][0]["containerID"] for pod in each]
        for each in (pods, all_pods())
    )
    assert before == after


def test_a_store_that_takes_no_writes_delays_logs_and_loses_none(new_team):
    team = new_team()
    run = team.run(WAITING).wait_for_log("holding")
    assert "FAIL  The server" not in kubedag("doctor", code=None).stdout
    in_store("rm -f health; mkdir -p health/x; chmod -R a-w */")
    try:
        run.unblock()
        assert run.wait_until_finished()["store"]["state"] == "Waiting"
        assert eventually(lambda: "Make room on its volume" in kubedag("doctor", code=None).stdout)
    finally:
        in_store("chmod -R u+w */; rm -r health")
    assert run.wait_until_stored() == ""
    assert "holding" in kubedag("logs", f"{team.name}/{run.resource['spec']['dag']}").stdout


@pytest.mark.slow
def test_a_flood_of_runs_and_of_status_writes_starves_no_other_team(new_team):
    loud, quiet, over = new_team(), new_team(), Event()
    hard = {
        "apiVersion": "v1",
        "kind": "ResourceQuota",
        "metadata": {"name": "few"},
        "spec": {"hard": {"pods": "1"}},
    }
    loud.apply(hard)
    noisy, dag = loud.run(WAITING).wait_for_log("holding"), loud.apply_dag(WAITING)

    def flood(write):
        count = 0
        while not over.is_set():
            write(count := count + 1)
        return count

    def status_write(count):
        call_api(
            "PATCH",
            kinds.RUNS.path(loud.name, noisy.name, "status"),
            {"status": {"progress": f"{count}/1"}},
        )

    with ThreadPoolExecutor() as pool:
        floods = [pool.submit(flood, write) for write in (lambda _: loud.start(dag), status_write)]
        try:
            eventually(lambda: len(loud.runs(dag)) > 150, pause=1)
            quiet.run("steps: [{run: 'true'}]").wait_until_finished()
        finally:
            over.set()
    assert min(each.result() for each in floods) > 50


def test_the_manuals_backup_restores_dags_history_and_logs(new_team, tmp_path):
    team = new_team(description="Backed up")
    team.start(dag := team.apply_dag("steps: [{run: echo kept}]")).wait_until_stored()
    shell(example("operating", "tar cf"), tmp_path)
    kubectl("delete", "dags", "--all", "--all-namespaces")
    team.remove()
    assert eventually(lambda: not get_object(kinds.CORE_NAMESPACES, "", team.name), pause=0.5)
    in_store("rm -rf *")

    shell(example("operating", "tar xf"), tmp_path)
    control_plane.scale("server", 1)
    assert kubedag("logs", f"{team.name}/{dag}").stdout == "[step_1] kept\n"
    assert get_object(kinds.NAMESPACES, "", team.name)["spec"] == {"description": "Backed up"}
    team.start(dag).wait_until_finished()


@pytest.mark.slow
def test_a_short_soak():
    soak.soak(seed=1, runs=24, faults=["runner", "operator", "runner", "server", "runner", "api"])
