"""Containers in a real Docker engine and in real pods."""

import json
import re
import signal
import subprocess

import pytest
import yaml

from kubedag.cluster import kinds
from tests.cluster.commands import kubectl, kubedag
from tests.cluster.container_cases import CASES
from tests.cluster.kubernetes_api import list_objects
from tests.cluster.runs import HOLD
from tests.conftest import KUBEDAG, eventually
from tests.manifests import manifest, unique
from tests.manual import example
from tests.testbed import engine, node, registry, release

STOPPABLE = """
container: {image: BUSYBOX}
steps:
  - run: trap 'echo shared ended; exit' TERM; echo one; sleep 600 & wait
  - {container: {image: BUSYBOX}, run: "trap 'echo own ended; exit' TERM; echo two; sleep 600 & wait"}
  - {container: {image: TOOL, env: [THEN=sleep 600]}}
handler_on:
  abort: {run: echo aborted in the DAGs}
  exit: {container: {image: TOOL}, run: echo left in its own}
"""
AFTER_A_STOP = ["shared ended", "own ended", "aborted in the DAGs", "left in its own"]


def with_images(text):
    return re.sub(r"\b(BUSYBOX|TOOL|BARE)\b", lambda name: release.image(name[0].lower()), text)


@pytest.fixture(scope="session")
def running_engine():
    with engine.running() as running:
        yield running


@pytest.fixture
def docker(running_engine, project, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", running_engine.host)
    yield running_engine
    assert running_engine.client.containers(all=True) == []


@pytest.mark.parametrize("name", CASES)
def test_in_docker(project, docker, name):
    case = CASES[name]
    for path, text in case.files.items():
        project.write(path, text)
    result = project.start(
        with_images(case.workflow), "--params", with_images(json.dumps(case.params))
    )
    assert (result.phase, result.outputs) == (
        "Failed" if case.failure else "Succeeded",
        case.outputs,
    ), result.err
    assert case.failure in result.record["message"]
    assert ("handled" in result.out) == bool(case.failure)


@pytest.mark.parametrize("name", CASES)
def test_in_a_pod(team, name):
    case = CASES[name]
    spec = yaml.safe_load(with_images(case.workflow)) | {"files": case.files}
    run = team.run(spec, params=json.loads(with_images(json.dumps(case.params))))
    assert (
        run.wait_until_finished("Failed" if case.failure else "Succeeded").get("outputs", {})
        == case.outputs
    )
    assert case.failure in run.message
    assert ("] handled" in run.log) == bool(case.failure)
    assert eventually(lambda: run.pods[0]["status"]["phase"] in ("Succeeded", "Failed"), pause=0.5)


def test_in_docker_output_is_live_and_a_stop_ends_every_container(project, docker):
    project.write("dag.yaml", with_images(STOPPABLE))
    with subprocess.Popen(
        [KUBEDAG, "start", "dag.yaml"], stdout=subprocess.PIPE, text=True
    ) as process:
        assert (
            len([process.stdout.readline() for _ in range(3)])
            == len(docker.client.containers())
            == 3
        )
        process.send_signal(signal.SIGTERM)
        rest = process.stdout.read()
    assert [text for text in AFTER_A_STOP if text not in rest] == []


def test_in_a_pod_output_is_live_and_a_stop_ends_every_container(team):
    run = (
        team.run(with_images(STOPPABLE))
        .wait_for_log("] one")
        .wait_for_log("] two")
        .wait_for_log("] tool(")
    )
    run.annotate("stop")
    run.wait_until_finished("Aborted")
    assert [text for text in AFTER_A_STOP if text not in run.log] == []


def test_docker_runs_commands_in_a_container_that_exists_and_leaves_it(project, docker):
    made = docker.client.create_container(release.image("busybox"), ["sleep", "600"], name="app")
    docker.client.start(made)
    result = project.start(
        "container: {exec: app, working_dir: /bin}\nsteps: [{run: pwd, output: A}, {container: nothing, run: x}]"
    )
    assert result.outputs == {"A": "/bin"}
    assert "No such container: nothing" in result.record["message"]
    docker.client.remove_container(made, force=True)


def test_without_a_docker_engine_the_step_fails_and_the_handlers_run(project, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{project.root}/none")
    result = project.start(
        "steps: [{container: {image: a}, run: x}]\nhandler_on: {failure: {run: echo handled}}"
    )
    assert "No Docker engine answers at unix://" in result.record["message"]
    assert "handled" in result.out


def test_docker_pulls_a_private_image_by_its_policy(project, docker):
    def phase(policy, logins=""):
        return project.start(
            f"{logins}\nsteps: [{{container: {{image: '{address}/private:1', pull_policy: {policy}}}}}]"
        ).phase

    with registry.serving_a_private_image(docker.in_its_network) as address:
        login = f"registry_auths: {{'{address}': {{username: {registry.USER}, password: {registry.PASSWORD}}}}}"
        assert [phase("missing"), phase("never", login), phase("missing", login)] == [
            "Failed",
            "Failed",
            "Succeeded",
        ]
        assert [phase("always"), phase("fallback"), phase("missing")] == [
            "Failed",
            "Succeeded",
            "Succeeded",
        ]
        assert (
            phase("always", f"registry_auths: {{'{address}': {{auth: {registry.LOGIN}}}}}")
            == "Succeeded"
        )


def test_a_pod_pulls_a_private_image_with_its_pull_secret(team, node_network):
    with registry.serving_a_private_image(node_network) as address:
        node.trust_registry(address)
        login = [
            f"--docker-server={address}",
            f"--docker-username={registry.USER}",
            f"--docker-password={registry.PASSWORD}",
        ]
        kubectl(
            "create",
            "secret",
            "docker-registry",
            name := unique("pull"),
            "-n",
            team.name,
            *login,
        )
        steps = f"steps: [{{container: {{image: '{address}/private:1', pull_policy: always}}, run: echo $FROM_IMAGE, output: A}}]\n"
        refused, allowed = (
            team.run(steps),
            team.run(steps + f"runner: {{imagePullSecrets: [{{name: {name}}}]}}"),
        )
        assert allowed.wait_until_finished()["outputs"] == {"A": "yes"}
        refused.wait_until_finished("Failed")
        assert "give a pull secret" in refused.message


def test_in_a_pod_a_runner_volume_is_mounted_and_no_secret_shows_in_the_pod(team):
    team.create_secret("for-containers", key="hunter2-hunter2")
    kubectl(
        "create",
        "configmap",
        name := unique("conf"),
        "-n",
        team.name,
        "--from-literal=a=from a volume",
    )
    spec = f"""
        runner: {{volumes: [{{mountPath: /conf, configMap: {{name: {name}}}}}]}}
        secrets: [{{name: GIVEN, provider: kubernetes, key: for-containers/key}}]
        working_dir: /data/scratch
        steps:
          - {{container: {{image: BUSYBOX, volumes: ["/conf/a:/etc/a", ".:/here"]}}, run: 'cat /etc/a; touch /here/made', output: A, id: a}}
          - {{container: {{image: TOOL}}, run: 'sign-in $GIVEN', output: B}}
          - {{container: {{image: BUSYBOX, user: "1234"}}, run: id -u; ls /etc/kubedag 2> /dev/null || true, output: C}}
          - {{run: ls, depends: a, output: D}}
    """
    run = team.run(with_images(spec))
    assert run.wait_until_finished()["outputs"] == {
        "A": "from a volume",
        "B": "tool(sign-in *******) yes *******",
        "C": "1234",
        "D": "made",
    }
    assert "hunter2" not in json.dumps(run.pods) + run.log


@pytest.mark.parametrize(
    ("step", "advice"),
    [
        ("{container: my-app, run: x}", "Give an image instead"),
        ("{container: {image: a, user: root}, run: x}", "never root"),
        ("{container: {image: a, network: host}, run: x}", "use localhost"),
        (
            "{action: docker.run, with: {image: a, host: {Privileged: true}}}",
            "No step is privileged",
        ),
        ("{action: k8s.run, with: {image: a, namespace: kube-system}}", "own namespace"),
        ("{action: k8s.run, with: {image: a, service_account: default}}", "allowedServiceAccounts"),
        (
            "{action: k8s.run, with: {image: a, security_context: {privileged: true}}}",
            "privileged must be False",
        ),
        (
            "{action: k8s.run, with: {image: a, volumes: [{name: h, host_path: {path: /}}], volume_mounts: [{name: h, mount_path: /h}]}}",
            "Use a persistentVolumeClaim",
        ),
    ],
)
def test_what_a_pod_cannot_do_is_refused_at_apply_with_what_to_use(team, step, advice):
    refused = team.apply(manifest("DAG", "refused", spec=f"steps: [{step}]"), check=False)
    assert advice in refused.stderr


def test_a_host_path_fails_its_step_with_what_to_use(team):
    run = team.run(
        "steps: [{container: {image: a, volumes: ['/var/run/docker.sock:/sock']}, run: x}]"
    )
    run.wait_until_finished("Failed")
    assert "Use a path in the workspace, or on one of runner.volumes" in run.message


def test_a_job_runs_under_the_namespaces_rules_and_is_cleaned_up(new_team):
    team = new_team(allowedSecrets=["open"])
    for name in ("open", "closed"):
        team.create_secret(name, key=f"{name}-value")
    spec = """
        params: {SECRET: open}
        secrets: [{name: KEY, provider: kubernetes, key: open/key}]
        kubernetes: {image: BUSYBOX, resources: {limits: {memory: 64Mi}}}
        type: chain
        steps:
          - action: k8s.run
            with:
              command: sh -c 'echo $(echo $FROM | wc -c) "$0"; ls /var/run/secrets/kubernetes.io 2> /dev/null; exit 0' $KEY
              env: [{name: FROM, value_from: {secret_key_ref: {name: "${params.SECRET}", key: key}}}]
              cleanup_policy: keep
            output: A
          - {action: kubernetes.run, with: {command: sh -c "exit 5"}, id: five, continue_on: {exit_code: 5, mark_success: true}}
          - run: |
              cd /var/run/secrets/kubernetes.io/serviceaccount
              for path in api/v1/namespaces/$DAG_NAMESPACE/pods apis/batch/v1/namespaces/$DAG_NAMESPACE/jobs; do
                curl -so /dev/null -w '%{http_code} ' --cacert ca.crt -H "Authorization: Bearer $(cat token)" --json {} https://kubernetes.default.svc/$path
              done
            output: B
    """
    dag = team.apply_dag(with_images(spec))
    run, refused = team.start(dag), team.start(dag, params={"SECRET": "closed"})
    assert run.wait_until_finished()["outputs"] == {"A": "11 *******", "B": "403 403"}
    [kept] = list_objects(kinds.JOBS, team.name)
    assert "open-value" not in json.dumps(kept)
    assert kept["spec"]["template"]["spec"]["affinity"] == run.pods[0]["spec"]["affinity"]
    refused.wait_until_finished("Failed")
    assert '"closed" is not in allowedSecrets' in refused.message
    kubectl("delete", "dagrun", run.name, "-n", team.name)
    assert eventually(lambda: not list_objects(kinds.JOBS, team.name))


@pytest.mark.parametrize("how", ["stop", "kill"])
def test_a_job_streams_its_log_and_ends_with_its_run(team, how):
    dag = team.apply_dag(
        with_images(
            f"steps: [{{id: a, action: k8s.run, with: {{image: BUSYBOX, termination_grace_period_seconds: 1, command: \"sh -c '{HOLD}'\"}}}}]"
        )
    )
    run = team.start(dag).wait_for_log("[a] holding")
    assert eventually(lambda: kubedag("logs", f"{team.name}/{dag}").stdout == "[a] holding\n")
    run.annotate("stop") if how == "stop" else run.kill_runner()
    run.wait_until_finished("Aborted" if how == "stop" else "Failed")
    assert eventually(
        lambda: (
            len(run.pods) == 1
            and not list_objects(kinds.JOBS, team.name, f"kubedag.dev/run={run.name}")
        )
    )


def test_the_manuals_example_in_docker_and_in_a_pod(project, docker, team):
    image, _, tag = release.image("tool").rpartition(":")
    own = {"node:24": release.image("tool"), "registry.example.com/deployer": image}
    text = example("containers", "npm ci", own)
    run = team.run(text + "files: {src/package.json: '{}'}", params={"TAG": tag})
    project.write("src/package.json", "{}")
    here = project.start(text, "--", f"TAG={tag}")
    run.wait_until_finished()
    for log in (here.out, run.log):
        assert re.findall(r"\w+\(.*\)(?: in /app)?", log) == [
            "npm(ci) in /app",
            "npm(test) in /app",
            "tool(default)",
        ]


def test_the_manuals_job(team):
    text = example(
        "containers", "k8s.run", {"registry.example.com/trainer:2": release.image("tool")}
    )
    kubectl("label", "--overwrite", "nodes", "--all", "accelerator=gpu")
    try:
        (run := team.run(text, params={"DAY": "monday"})).wait_until_finished()
    finally:
        kubectl("label", "nodes", "--all", "accelerator-")
    assert "train(--day monday)" in run.log
