"""Runs under quotas, sidecars and limits, as the real kubelet and controllers enforce them."""

import json

import pytest

from kubedag.cluster import kinds
from tests.cluster.commands import kubectl, kubedag, shell
from tests.cluster.kubernetes_api import call_api, evict, list_objects
from tests.cluster.runs import HOLD, Run
from tests.conftest import eventually
from tests.manual import example
from tests.testbed import gitserver, node, release, sidecar_webhook
from tests.testbed.machine import ROOT

BUSYBOX = release.image("busybox")
HOG = "dd if=/dev/zero of=/dev/null bs=300M count=1"
SMALL = {"resources": {"requests": {"memory": "64Mi"}, "limits": {"memory": "160Mi"}}}
HANDLERS = {
    "failure": {"run": "echo handled the failure"},
    "exit": {"run": "echo handled the exit"},
}


def job(command, **options):
    return {"action": "k8s.run", "with": {"image": BUSYBOX, "command": command} | options}


def logs(run):
    run.wait_for(lambda status: status["store"]["state"] in ("Complete", "Incomplete"))
    return kubedag("logs", f"{run.namespace}/{run.resource['spec']['dag']}").stdout


def causes(status):
    return {step["name"]: step["reason"] for step in status["steps"] if "reason" in step}


def job_pods(team):
    return list_objects(kinds.PODS, team.name, "batch.kubernetes.io/job-name")


def test_a_step_gets_the_same_in_the_runner_a_container_and_a_job(new_team):
    team = new_team(
        allowedServiceAccounts=["deployer"],
        podDefaults={
            "env": [{"name": "REGION", "value": "eu"}],
            "securityContext": {"runAsUser": 1234},
            "hostAliases": [{"ip": "10.0.0.9", "hostnames": ["db"]}],
        },
        baseConfig={
            "runner": {"volumes": [{"mountPath": "/company", "configMap": {"name": "ca"}}]}
        },
    )
    kubectl("create", "serviceaccount", "deployer", "-n", team.name)
    kubectl("create", "configmap", "ca", "--from-literal=ca.pem=trusted", "-n", team.name)
    facts = [
        "echo $REGION $CLOUD_ROLE",
        "id -u",
        "cat /company/ca.pem",
        "cat /var/run/secrets/kubernetes.io/serviceaccount/namespace",
        f"ls -d {sidecar_webhook.IDENTITY_FOLDER}",
        "grep -o 10.0.0.9 /etc/hosts",
        "df -k /dev/shm | grep -o 131072 | head -n 1",
    ]
    script = "echo " + " ".join(f"$({command})" for command in facts)
    shared_memory = {
        "mountPath": "/dev/shm",
        "emptyDir": {"medium": "Memory", "sizeLimit": "128Mi"},
    }
    inner = {
        "name": "inner",
        "container": {"image": BUSYBOX},
        "steps": [{"run": script, "output": "A"}],
    }
    spec = {
        "runner": {"serviceAccountName": "deployer", "volumes": [shared_memory]},
        "steps": [
            {"run": script, "output": "RUNNER"},
            {"run": script, "container": {"image": BUSYBOX}, "output": "ADDED"},
            {
                "container": {"image": BUSYBOX, "command": ["sh", "-c", script]},
                "output": "ENTRYPOINT",
            },
            job(f"sh -c '{script}'") | {"output": "JOB"},
            {"run": "ssh -G localhost | grep -c '^user '"},
        ],
        "handler_on": {"exit": inner["steps"][0] | {"container": inner["container"]}},
    }
    run = team.run(spec)
    expected = f"eu tester 1234 trusted {team.name} /var/run/secrets/cloud 10.0.0.9 131072"
    outputs = run.wait_until_finished()["outputs"]
    assert outputs == dict.fromkeys(["RUNNER", "ADDED", "ENTRYPOINT", "JOB"], expected)
    assert f"[on_exit] {expected}" in run.log
    eventually(lambda: all(pod["status"]["phase"] != "Running" for pod in run.pods))


def test_a_limit_counts_once_against_a_quota(new_team):
    if int(call_api("GET", "/version")[1]["minor"]) < 34:
        pytest.skip("a pod has no limit of its own before Kubernetes 1.34")
    team = new_team()
    team.create_quota("tight", hard={"limits.memory": "300Mi"})
    run = team.run(
        {
            "runner": SMALL,
            "container": {"image": BUSYBOX},
            "steps": [{"run": "echo holding; sleep 600"}],
        }
    )
    run.wait_for_log("holding")
    # The DAG's 160Mi, and the sidecar's 32Mi.
    assert team.quota_usage("tight") == {"limits.memory": "192Mi"}


def test_a_container_of_another_user_writes_its_outputs_and_files(team):
    step = {
        "id": "other",
        "container": {"image": BUSYBOX, "user": "4321:4321", "volumes": ["./out:/out"]},
        "run": 'echo who=$(id -u) >> "$DAGU_OUTPUT_FILE"; mkdir /out/a; echo 1 > /out/a/f; touch "$DAG_RUN_WORK_DIR/f"',
        "outputs": [{"name": "who"}],
    }
    after = {"run": "echo ${steps.other.outputs.who} $(cat out/a/f)", "output": "SEEN"}
    status = team.run({"type": "chain", "steps": [step, after]}).wait_until_finished()
    assert status["outputs"]["SEEN"] == "4321 1"


@pytest.mark.parametrize(
    "spec",
    [
        {"steps": [{"id": "hog", "run": HOG}]},
        {"steps": [{"id": "hog", "run": HOG}], "container": {"image": BUSYBOX}},
        {"steps": [{"id": "hog", "run": HOG, "container": {"image": BUSYBOX}}]},
        {"steps": [{"id": "hog"} | job(HOG, resources={"limits": {"memory": "32Mi"}})]},
    ],
    ids=["runner", "standby", "added", "job"],
)
def test_a_step_that_runs_out_of_memory_is_named_wherever_it_runs(team, spec):
    run = team.run(spec | {"runner": SMALL, "handler_on": HANDLERS})
    assert causes(run.wait_until_finished("Failed", "OutOfMemory")) == {"hog": "OutOfMemory"}
    assert "handled the failure" in logs(run)


def test_a_run_whose_runner_is_killed_runs_its_handlers_in_another_pod(team):
    run = team.run({"steps": [{"id": "held", "run": HOLD}], "handler_on": HANDLERS})
    run.wait_for_log("holding").wait_for(lambda status: "steps" in status)
    run.kill_runner()
    assert causes(run.wait_until_finished("Failed", "PodLost")) == {"held": "PodLost"}
    assert (
        logs(run)
        == "[held] holding\n[on_failure] handled the failure\n[on_exit] handled the exit\n"
    )


def test_what_holds_up_a_run_or_a_job_shows_and_doctor_lists_it(new_team):
    team = new_team()
    volume = {"mountPath": "/settings", "configMap": {"name": "late"}}
    waiting = team.run({"runner": {"volumes": [volume]}, "steps": [{"run": "true"}]})
    team.create_quota("tight", hard={"requests.memory": "1Gi"})
    blocked = team.run({"steps": [job("true", resources={"requests": {"memory": "2Gi"}})]})
    refused = team.run({"steps": [job("true", resources={"requests": {"memory": "1Mi"}})]})
    refused.wait_until_finished("Failed", "StepFailed")
    assert "minimum memory usage per Container is 16Mi" in refused.message
    eventually(lambda: 'configmap "late" not found' in waiting.message)
    blocked.wait_for(lambda status: "exceeded quota" in str(status.get("steps")))
    findings = kubedag("doctor", code=1).stdout
    assert (waiting.name in findings, blocked.name in findings) == (True, True), findings


def test_a_stop_stops_where_a_quota_refuses_the_pods_update(new_team):
    team = new_team(is_strict=False)
    team.create_quota("time-bound", scopes=["Terminating"], hard={"limits.memory": "4Gi"})
    run = team.run({"steps": [{"run": HOLD}], "handler_on": HANDLERS}).wait_for_log("holding")
    run.annotate("stop")
    run.wait_until_finished("Aborted", "Stopped")
    assert "handled the exit" in logs(run)


@pytest.mark.parametrize("exit_code", [0, 1])
def test_an_evicted_job_goes_on_in_a_new_pod(new_team, exit_code):
    team = new_team()
    step = job(f"sh -c 'trap \"exit {exit_code}\" TERM; echo holding; sleep 8 & wait; echo done'")
    run = team.run({"steps": [step | {"output": "PRINTED"}]}).wait_for_log("holding")
    [pod] = job_pods(team)
    assert evict(team.name, pod["metadata"]["name"]) == 201
    assert run.wait_until_finished()["outputs"] == {"PRINTED": "holding\ndone"}
    assert "restart 1 of 3, after The Job's pod was" in run.log


def test_a_kept_job_stays_and_its_sidecar_is_ended(new_team):
    team = new_team()
    team.run({"steps": [job("true", cleanup_policy="keep")]}).wait_until_finished()
    eventually(lambda: [pod for pod in job_pods(team) if pod["status"]["phase"] != "Running"])
    assert len(list_objects(kinds.JOBS, team.name)) == 1


def test_the_kustomize_example(team):
    shell(example("argocd", "apply -k", {"team-alpha": team.name}), ROOT)
    assert Run(team.name, "prod-report-first").wait_until_finished()["outputs"] == {
        "COLOUR": "teal"
    }


@pytest.mark.slow
def test_a_run_over_its_disk_limit_fails_once_and_runs_its_handlers(team):
    volume = {"mountPath": "/scratch", "emptyDir": {"sizeLimit": "2Mi"}}
    step = {
        "id": "fill",
        "run": "echo filling; head -c 5000000 /dev/zero > /scratch/big; sleep 600",
    }
    run = team.run({"runner": {"volumes": [volume]}, "steps": [step], "handler_on": HANDLERS})
    run.wait_for(lambda status: "finishedAt" in status, timeout=400)
    status = run.wait_until_finished("Failed", "DiskLimitExceeded", attempt=1)
    assert causes(status) == {"fill": "DiskLimitExceeded"}
    printed = logs(run)
    assert (printed.count("filling"), printed.count("handled the failure")) == (1, 1)


@pytest.mark.slow
def test_a_line_after_a_rotation_and_a_long_silence_is_stored(team):
    script = "yes $(printf %01000d 0) | head -n 11500; sleep 80; echo last line"
    entrypoint = {"container": {"image": BUSYBOX, "command": ["sh", "-c", script]}}
    run = team.run({"steps": [job(f"sh -c '{script}'"), entrypoint]})
    run.wait_for(lambda status: "finishedAt" in status, timeout=300)
    assert run.wait_until_stored() == ""
    printed = logs(run)
    assert (printed.count("last line"), printed.count("\n")) == (2, 2 * 11501)


@pytest.mark.disruptive
@pytest.mark.slow
def test_the_charts_proxy_and_authority_reach_the_server_and_each_run(
    new_team, node_network, node_git, tmp_path
):
    with gitserver.serving(tmp_path / "secure", node.ADDRESS, node_network, "https") as secure:
        # Only the proxy knows this host.
        behind_proxy = "http://git.invalid"
        steps = [
            {"action": "http.request", "with": {"url": f"{url}/files/data"}}
            for url in (secure.url, behind_proxy)
        ]
        steps.append(
            {"run": f"curl -sSf {secure.url}/files/data && git ls-remote {secure.url}/dags"}
        )
        steps.append(job(f"wget -qO- {behind_proxy}/files/data"))
        for server in (secure, node_git):
            server.commit("files", {"data": "fetched"})
            server.commit("dags", {"fetch.yaml": json.dumps({"steps": steps})})
        release.install({"proxy": {"httpProxy": node_git.url}, "caBundle": secure.certificate})
        try:
            for url in (secure.url, behind_proxy):
                team = new_team(gitSync={"repository": f"{url}/dags"})
                kubedag("sync", "pull", "-n", team.name)
                assert kubedag("start", f"{team.name}/fetch").stdout.count("fetched") == 4
        finally:
            release.install()
