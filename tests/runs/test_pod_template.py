"""One template gives their settings to a run's pod, its containers and its Jobs."""

import pytest

from kubedag.cluster import kinds
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.pod import runner_settings
from kubedag.resources.pod_defaults import PodDefaults
from kubedag.runs.containers import build_ephemeral_container
from kubedag.runs.jobs import JobSpec, build_job
from kubedag.runs.pod_template import ContainerKind, PodTemplate
from kubedag.runs.pods import build_pod
from kubedag.server.agent import sandbox
from kubedag.settings import RunnerSettings
from kubedag.tenancy.jobs import as_runner_settings, inherit_runner_settings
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


NO_DEFAULTS = PodDefaults()
POOL = {"key": "pool", "operator": "In", "values": ["batch"]}
DEFAULTS = {
    "labels": {"azure.workload.identity/use": "true"},
    "annotations": {"sidecar.istio.io/inject": "false"},
    "priorityClassName": "system-node-critical",
    "runtimeClassName": "gvisor",
    "env": [{"name": "REGION", "value": "eu"}],
    "envFrom": [{"configMapRef": {"name": "common"}}],
    "volumes": [
        {"mountPath": "/vault", "csi": {"driver": "secrets-store.csi.k8s.io"}},
        {"mountPath": "/oidc", "projected": {"sources": [{"serviceAccountToken": {"path": "t"}}]}},
    ],
    "affinity": {
        "nodeAffinity": {
            "requiredDuringSchedulingIgnoredDuringExecution": {
                "nodeSelectorTerms": [{"matchExpressions": [POOL]}]
            }
        }
    },
    "topologySpreadConstraints": [
        {"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"}
    ],
    "securityContext": {"runAsUser": 1234, "supplementalGroups": [9]},
    "dnsConfig": {"options": [{"name": "ndots", "value": "2"}]},
    "hostAliases": [{"ip": "10.0.0.1", "hostnames": ["db"]}],
}


def pod_of(dag, base=None, defaults=NO_DEFAULTS, chart=CHART):
    plan = Plan("team", [DefinitionSource("etl", {"steps": [{"run": "ls"}]} | dag)], base=base)
    return build_pod(RUN, plan, chart, defaults)


def job_pod(dag=None, defaults=NO_DEFAULTS, **options):
    job = JobOptions(image="busybox", **options)
    dag_runner = runner_settings(pod_of(dag or {}))
    runner = inherit_runner_settings(as_runner_settings(job), dag_runner, {"shared"})
    return build_job(RUN, JobSpec("job", job, runner, [], {}), CHART, defaults)["spec"]["template"]


def job_pod_spec(dag=None, **options):
    return job_pod(dag, **options)["spec"]


def ephemeral_container(pod):
    spec = PodContainerSpec("busybox", "Never", "", "", [])
    template = PodTemplate.resolve(CHART, "team", NO_DEFAULTS)
    return build_ephemeral_container(template, "step-1", spec, pod["spec"]["containers"][0])


def mount_paths(container):
    return {mount["mountPath"] for mount in container["volumeMounts"]}


def gpu_holders(dag):
    containers = pod_of(dag)["spec"]["containers"]
    return [
        item["image"] for item in containers if "example.com/gpu" in item["resources"]["limits"]
    ]


def test_the_dag_wins_over_the_namespace_and_that_over_the_chart():
    base = {"runner": {"image": "runner:namespace"}}
    pods = [pod_of({}), pod_of({}, base), pod_of({"runner": {"image": "runner:dag"}}, base)]
    images = [pod["spec"]["containers"][0]["image"] for pod in pods]
    assert images == ["runner:chart", "runner:namespace", "runner:dag"]


def test_the_charts_pod_settings_reach_a_runs_pod_and_a_job_alike():
    run_pod = pod_of({"runner": {"imagePullSecrets": [{"name": "own"}]}})["spec"]
    job_spec = job_pod_spec(image_pull_secrets=["own"])
    for spec in (run_pod, job_spec):
        assert spec["imagePullSecrets"] == [{"name": "from-chart"}, {"name": "own"}]
        assert spec["securityContext"]["fsGroup"] == 7
        assert spec["containers"][0]["resources"] == CHART.resources
    assert run_pod["affinity"] == job_spec["affinity"]


def test_what_the_template_adds_reaches_every_pod_and_container(monkeypatch):
    for name in ("container", "pod_spec"):
        build = getattr(PodTemplate, name)

        def build_marked(*arguments, build=build, **options):
            return build(*arguments, **options) | {"marked": True}

        monkeypatch.setattr(PodTemplate, name, build_marked)
    pod = pod_of(WITH_EVERY_CONTAINER)
    job_spec = job_pod_spec()
    containers = [
        *pod["spec"]["initContainers"],
        *pod["spec"]["containers"],
        ephemeral_container(pod),
        *job_spec["containers"],
    ]
    assert [part.get("marked") for part in (pod["spec"], job_spec, *containers)] == [True] * 7


def test_a_standby_container_gets_the_limits_but_no_second_device():
    runner, standby = pod_of(WITH_EVERY_CONTAINER)["spec"]["containers"]
    assert standby["resources"]["limits"] == {"memory": "1Gi"}
    assert runner["securityContext"]["readOnlyRootFilesystem"] is True
    assert "readOnlyRootFilesystem" not in standby["securityContext"]


@pytest.mark.parametrize(("account", "has_token"), [("", False), ("deployer", True)])
def test_a_job_has_a_token_only_with_an_account_of_its_own(account, has_token):
    assert job_pod_spec(service_account=account)["automountServiceAccountToken"] is has_token


def test_the_pod_defaults_reach_every_pod_and_container():
    defaults = PodDefaults.model_validate(DEFAULTS)
    run_pod = pod_of(WITH_EVERY_CONTAINER, defaults=defaults)
    job = job_pod(defaults=defaults)
    metadata = {"name": "agent", "namespace": "team", "labels": {}}
    agent = sandbox.build_job(metadata, CHART, defaults)["spec"]["template"]
    for pod in (run_pod, job, agent):
        assert pod["metadata"]["labels"].items() >= DEFAULTS["labels"].items()
        assert pod["metadata"]["annotations"].items() >= DEFAULTS["annotations"].items()
        assert pod["metadata"]["annotations"]["karpenter.sh/do-not-disrupt"] == "true"
        assert pod["spec"]["securityContext"].items() >= DEFAULTS["securityContext"].items()
        for field in (
            "priorityClassName",
            "runtimeClassName",
            "topologySpreadConstraints",
            "dnsConfig",
            "hostAliases",
        ):
            assert pod["spec"][field] == DEFAULTS[field]
    containers = [*run_pod["spec"]["containers"], *job["spec"]["containers"]]
    for container in (*containers, ephemeral_container(run_pod)):
        assert DEFAULTS["env"][0] in container["env"]
        assert container["envFrom"] == DEFAULTS["envFrom"]
        assert mount_paths(container) >= {"/vault", "/oidc"}
    assert not any(word in str(agent) for word in ("REGION", "common", "/vault", "/oidc"))


def test_an_administrators_affinity_cannot_open_another_namespaces_nodes():
    defaults = PodDefaults.model_validate(DEFAULTS)
    affinity = pod_of({}, defaults=defaults)["spec"]["affinity"]["nodeAffinity"]
    terms = affinity["requiredDuringSchedulingIgnoredDuringExecution"]["nodeSelectorTerms"]
    assert [term["matchExpressions"] for term in terms] == [
        [POOL, {"key": "kubedag.dev/namespace", "operator": "DoesNotExist"}],
        [POOL, {"key": "kubedag.dev/namespace", "operator": "In", "values": ["team"]}],
    ]
    assert pod_of({}, chart=CHART.replace(reserved_nodes=False))["spec"]["affinity"] is None


def test_a_device_goes_to_the_one_container_that_runs_the_steps():
    gpu = {"runner": {"resources": {"limits": {"example.com/gpu": 1}}}}
    in_own = {"run": "train", "container": {"image": "own"}}
    assert gpu_holders(gpu) == ["runner:chart"]
    assert gpu_holders(gpu | {"container": {"image": "shared"}}) == ["shared"]
    assert gpu_holders(gpu | {"steps": [in_own]}) == ["own"]
    assert gpu_holders(gpu | {"steps": [in_own, {"run": "ls"}]}) == ["runner:chart"]


def test_a_container_that_needs_a_part_of_a_volume_is_on_standby():
    volume = {"mountPath": "/etc/ca.pem", "subPath": "ca.pem", "configMap": {"name": "ca"}}
    step = {"run": "ls", "container": {"image": "own"}}
    pod = pod_of({"runner": {"volumes": [volume]}, "steps": [step]})
    _, standby = pod["spec"]["containers"]
    assert "/etc/ca.pem" in mount_paths(standby)
    assert not any("subPath" in mount for mount in ephemeral_container(pod)["volumeMounts"])


def test_a_job_inherits_from_its_dag_all_but_resources_and_a_claim_of_one_node():
    runner = {
        "resources": {"limits": {"memory": "100Mi"}},
        "serviceAccountName": "deployer",
        "labels": {"cost-centre": "finance"},
        "nodeSelector": {"pool": "small"},
        "tolerations": [{"key": "batch", "operator": "Exists"}],
        "volumes": [
            {"mountPath": "/dev/shm", "emptyDir": {"medium": "Memory"}},
            {"mountPath": "/shared", "persistentVolumeClaim": {"claimName": "shared"}},
            {"mountPath": "/single", "persistentVolumeClaim": {"claimName": "single"}},
        ],
    }
    pod = job_pod({"runner": runner})
    spec = pod["spec"]
    assert (
        pod["metadata"]["labels"].items()
        >= {"cost-centre": "finance", "kubedag.dev/dag": "etl"}.items()
    )
    assert (spec["serviceAccountName"], spec["automountServiceAccountToken"]) == ("deployer", True)
    assert (spec["nodeSelector"], spec["tolerations"]) == ({"pool": "small"}, runner["tolerations"])
    assert mount_paths(spec["containers"][0]) == {"/dev/shm", "/shared"}
    assert spec["containers"][0]["resources"] == CHART.resources
    large = job_pod_spec({"runner": runner}, resources={"limits": {"memory": "64Gi"}})
    assert large["nodeSelector"] == {}


def test_a_jobs_volume_can_be_mounted_twice():
    mounts = [{"name": "v", "mount_path": path} for path in ("/a", "/b")]
    spec = job_pod_spec(volumes=[{"name": "v", "empty_dir": {}}], volume_mounts=mounts)
    assert len(spec["volumes"]) == 1
    assert mount_paths(spec["containers"][0]) == {"/a", "/b"}


def test_a_containers_own_fields_cannot_loosen_its_security():
    own = {"securityContext": {"allowPrivilegeEscalation": True, "runAsUser": 5}}
    security = PodTemplate.resolve(CHART, "team", NO_DEFAULTS).container(ContainerKind.STEP, own)[
        "securityContext"
    ]
    assert (security["allowPrivilegeEscalation"], security["runAsUser"]) == (False, 5)


async def test_kubernetes_admits_every_kind_at_the_restricted_level(admin):
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    namespace = {"metadata": {"name": "team", "labels": labels}}
    await admin.request("POST", "/api/v1/namespaces", namespace)
    await admin.new_account("team", "kubedag-runner")
    runtime_class = {"metadata": {"name": "gvisor"}, "handler": "runsc"}
    await admin.request("POST", "/apis/node.k8s.io/v1/runtimeclasses", runtime_class)
    defaults = PodDefaults.model_validate(DEFAULTS)
    pod = pod_of(WITH_EVERY_CONTAINER, defaults=defaults)
    job = {
        "metadata": {"name": "job", "namespace": "team"},
        "spec": job_pod_spec(defaults=defaults),
    }
    for manifest in (pod, job):
        await admin.create(kinds.PODS, manifest)
    path = kinds.PODS.path("team", pod["metadata"]["name"], "ephemeralcontainers")
    patch = {"spec": {"ephemeralContainers": [ephemeral_container(pod)]}}
    patched = await admin.request("PATCH", path, patch, "strategic-merge-patch+json")
    assert len(patched["spec"]["ephemeralContainers"]) == 1
