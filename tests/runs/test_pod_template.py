"""One template gives their settings to a run's pod, its containers and its Jobs."""

import pytest

from kubedag.cluster import kinds
from kubedag.resources.dagrun import DAGRun
from kubedag.runs.containers import build_step_container
from kubedag.runs.jobs import build_job
from kubedag.runs.pod_template import EPHEMERAL_CONTAINER, JOB_CONTAINER, PodTemplate
from kubedag.runs.pods import build_pod
from kubedag.settings import RunnerSettings
from kubedag_runner.containers.in_pods import PodContainerSpec
from kubedag_runner.loading.definition import DefinitionSource
from kubedag_runner.loading.plan import Plan
from kubedag_runner.protocol.job_options import JobOptions

CHART = RunnerSettings(
    image="runner:chart",
    image_pull_policy="Always",
    image_pull_secrets=[{"name": "from-chart"}],
    resources={"limits": {"memory": "1Gi", "example.com/gpu": "1"}},
    pod_security_context={"fsGroup": 7},
)
RUN = DAGRun.model_validate(
    {
        "metadata": {"name": "etl-1", "namespace": "team", "uid": "0123456789"},
        "spec": {"dag": "etl"},
        "status": {"attempt": 1},
    }
)
WITH_EVERY_CONTAINER = {"container": {"image": "busybox"}, "working_dir": "/data"}
"""Such a DAG's pod has the runner, a standby container and an init container."""


def pod_of(dag, base=None):
    plan = Plan("team", [DefinitionSource("etl", {"steps": [{"run": "ls"}]} | dag)], base=base)
    return build_pod(RUN, plan, CHART)


def job_pod_spec(**options):
    job = build_job(RUN, "job", JobOptions(image="busybox", **options), [], {}, CHART)
    return job["spec"]["template"]["spec"]


def ephemeral_container(pod):
    spec = PodContainerSpec("busybox", "Never", "", "", [])
    mounts = pod["spec"]["containers"][0]["volumeMounts"]
    template = PodTemplate.resolve(CHART, "team")
    return build_step_container(template, EPHEMERAL_CONTAINER, "step-1", spec, mounts)


def test_the_dag_wins_over_the_namespace_and_that_over_the_chart():
    base = {"runner": {"image": "runner:namespace"}}
    pods = [pod_of({}), pod_of({}, base), pod_of({"runner": {"image": "runner:dag"}}, base)]
    images = [pod["spec"]["containers"][0]["image"] for pod in pods]
    assert images == ["runner:chart", "runner:namespace", "runner:dag"]


def test_the_charts_pod_settings_reach_a_runs_pod_and_a_job_alike():
    run_pod = pod_of({"runner": {"imagePullSecrets": [{"name": "own"}]}})["spec"]
    job_pod = job_pod_spec(image_pull_secrets=["own"])
    for spec in (run_pod, job_pod):
        assert spec["imagePullSecrets"] == [{"name": "from-chart"}, {"name": "own"}]
        assert spec["securityContext"]["fsGroup"] == 7
        assert spec["containers"][0]["resources"] == CHART.resources
    assert run_pod["affinity"] == job_pod["affinity"]


def test_what_the_template_adds_reaches_every_pod_and_container(monkeypatch):
    for name in ("container", "pod_spec"):
        build = getattr(PodTemplate, name)

        def build_marked(*arguments, build=build, **options):
            return build(*arguments, **options) | {"marked": True}

        monkeypatch.setattr(PodTemplate, name, build_marked)
    pod = pod_of(WITH_EVERY_CONTAINER)
    job_pod = job_pod_spec()
    containers = [
        *pod["spec"]["initContainers"],
        *pod["spec"]["containers"],
        ephemeral_container(pod),
        *job_pod["containers"],
    ]
    assert [part.get("marked") for part in (pod["spec"], job_pod, *containers)] == [True] * 7


def test_a_standby_container_gets_the_limits_but_no_second_device():
    runner, standby = pod_of(WITH_EVERY_CONTAINER)["spec"]["containers"]
    assert standby["resources"]["limits"] == {"memory": "1Gi"}
    assert runner["securityContext"]["readOnlyRootFilesystem"] is True
    assert "readOnlyRootFilesystem" not in standby["securityContext"]


@pytest.mark.parametrize(("account", "has_token"), [("", False), ("deployer", True)])
def test_a_job_has_a_token_only_with_an_account_of_its_own(account, has_token):
    assert job_pod_spec(service_account=account)["automountServiceAccountToken"] is has_token


def test_a_containers_own_fields_cannot_loosen_its_security():
    own = {"securityContext": {"allowPrivilegeEscalation": True, "runAsUser": 5}}
    security = PodTemplate.resolve(CHART, "team").container(JOB_CONTAINER, own)["securityContext"]
    assert (security["allowPrivilegeEscalation"], security["runAsUser"]) == (False, 5)


async def test_kubernetes_admits_every_kind_at_the_restricted_level(admin):
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    namespace = {"metadata": {"name": "team", "labels": labels}}
    await admin.request("POST", "/api/v1/namespaces", namespace)
    await admin.new_account("team", "kubedag-runner")
    pod = pod_of(WITH_EVERY_CONTAINER)
    job_pod = {"metadata": {"name": "job", "namespace": "team"}, "spec": job_pod_spec()}
    for manifest in (pod, job_pod):
        await admin.create(kinds.PODS, manifest)
    path = kinds.PODS.path("team", pod["metadata"]["name"], "ephemeralcontainers")
    patch = {"spec": {"ephemeralContainers": [ephemeral_container(pod)]}}
    patched = await admin.request("PATCH", path, patch, "strategic-merge-patch+json")
    assert len(patched["spec"]["ephemeralContainers"]) == 1
