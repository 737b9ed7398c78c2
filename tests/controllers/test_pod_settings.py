"""What an administrator gives to a namespace's pods, and lets its workflows set."""

import pytest
import yaml

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from tests.envtest.tenant import ONE_STEP
from tests.manual import example

LIMITED = """
container: {image: any}
runner: {resources: {requests: {memory: 64Mi}, limits: {memory: 400Mi}}}
steps: [{run: ls}]
"""


@pytest.fixture
def settings(settings, apiserver):
    return settings.replace(
        pod_defaults={"labels": {"from": "chart", "both": "chart"}},
        allowed_pod_labels=["team.example.com/*"],
        proxy_env=[{"name": "HTTPS_PROXY", "value": "http://proxy:3128"}],
        ca_bundle=apiserver.certificate_file.read_text(),
    )


async def test_the_namespace_goes_over_the_chart_and_the_dag_over_both(tenant):
    await tenant.configure(podDefaults={"labels": {"both": "namespace", "team.example.com/a": "1"}})
    run = await tenant.run(ONE_STEP + "\nrunner: {labels: {team.example.com/a: dag}}")
    labels = (await run.wait_for_pod())["metadata"]["labels"]
    assert (
        labels.items()
        >= {"from": "chart", "both": "namespace", "team.example.com/a": "dag"}.items()
    )


async def test_the_example_of_the_manual_reaches_a_pod(tenant):
    namespace, dag = yaml.safe_load_all(example("pods", "podDefaults:"))
    await tenant.configure(**namespace["spec"])
    pod = await (await tenant.run(dag["spec"])).wait_for_pod()
    expected = {"azure.workload.identity/use": "true", "cost-centre": "finance"}
    assert pod["metadata"]["labels"].items() >= expected.items()


@pytest.mark.parametrize(
    ("dag", "field"),
    [
        ("runner: {labels: {app: web}}\n" + ONE_STEP, "allowedPodLabels"),
        ("runner: {annotations: {a: b}}\n" + ONE_STEP, "allowedPodAnnotations"),
        (
            "runner: {priorityClassName: system-node-critical}\n" + ONE_STEP,
            "allowedPriorityClasses",
        ),
        ("steps: [{action: k8s.run, with: {image: a, labels: {app: web}}}]", "allowedPodLabels"),
    ],
)
async def test_a_workflow_sets_only_what_is_listed(tenant, dag, field):
    with pytest.raises(ApiError, match=f"is not in {field}"):
        await tenant.apply_dag(dag)
    await tenant.configure(**{field: ["*"]})
    await tenant.apply_dag(dag)


async def test_only_a_global_admin_sets_them(tenant, admin):
    await tenant.configure(podDefaults={"labels": {"a": "b"}})
    async with admin.connect_as(await tenant.add_member("admin")) as own_admin:
        for spec in (
            {"podDefaults": {"labels": {"a": "c"}}},
            {"podDefaults": None},
            {"allowedPodLabels": ["*"]},
            {"allowedPodAnnotations": ["*"]},
            {"allowedPriorityClasses": ["*"]},
        ):
            with pytest.raises(ApiError, match="only a global admin"):
                await own_admin.patch(kinds.NAMESPACES, "", tenant.name, {"spec": spec})
        await own_admin.patch(kinds.NAMESPACES, "", tenant.name, {"spec": {"description": "x"}})


@pytest.mark.parametrize(
    ("defaults", "message"),
    [
        ({"volumes": [{"mountPath": "/h", "hostPath": {"path": "/"}}]}, "a host path is refused"),
        ({"securityContext": {"runAsUser": 0}}, "podDefaults.securityContext.runAsUser"),
        ({"hostNetwork": True}, "podDefaults.hostNetwork"),
    ],
)
async def test_no_administrator_gets_a_host_path_or_a_privilege(tenant, defaults, message):
    with pytest.raises(ApiError, match=message):
        await tenant.configure(podDefaults=defaults)


async def test_a_misspelt_field_that_only_kubernetes_knows_fails_the_run_by_name(tenant):
    await tenant.configure(podDefaults={"dnsConfig": {"nameserver": ["10.0.0.1"]}})
    run = await tenant.run()
    await run.wait_until_finished("Failed", "PodRefused")
    assert "dnsConfig.nameserver" in (await run.condition())["message"]


async def test_each_run_finds_the_proxy_and_a_current_ca_bundle(tenant, admin, operator, settings):
    pod = await (await tenant.run()).wait_for_pod()
    env = {item["name"]: item["value"] for item in pod["spec"]["containers"][0]["env"]}
    assert env["HTTPS_PROXY"] == "http://proxy:3128"
    assert env["SSL_CERT_FILE"] == env["GIT_SSL_CAINFO"] == "/etc/kubedag-ca/ca.crt"
    await (await tenant.run()).wait_for_pod()
    assert len(operator.proxy.calls_to("PATCH", "/configmaps/kubedag-ca")) == 1

    await admin.delete(kinds.CONFIG_MAPS, tenant.name, "kubedag-ca")
    await (await tenant.run()).wait_for_pod()
    bundle = (await admin.get(kinds.CONFIG_MAPS, tenant.name, "kubedag-ca"))["data"]["ca.crt"]
    assert bundle.endswith(settings.ca_bundle)


async def test_a_standby_container_keeps_to_a_limit_range(tenant, admin):
    rule = {
        "type": "Container",
        "min": {"cpu": "10m", "memory": "16Mi"},
        "maxLimitRequestRatio": {"memory": "10"},
    }
    metadata = {"name": "floor", "namespace": tenant.name}
    await admin.create(kinds.LIMIT_RANGES, {"metadata": metadata, "spec": {"limits": [rule]}})
    spec = (await (await tenant.run(LIMITED)).wait_for_pod())["spec"]
    assert spec["containers"][1]["resources"]["requests"] == {"cpu": "10m", "memory": "40Mi"}
    assert spec["resources"]["limits"] == {"memory": "400Mi"}


@pytest.mark.parametrize(("method", "path"), [("GET", "/limitranges"), ("POST", "dryRun=All")])
async def test_a_refused_look_at_the_namespace_shows_in_the_run(tenant, operator, method, path):
    operator.proxy.refuse(method, path, 403)
    await (await tenant.run(LIMITED)).wait_for_reason("PodRefused")


async def test_settings_that_clash_only_once_merged_fail_the_run(tenant):
    dag = await tenant.apply_dag(ONE_STEP + "\nrunner: {workspace: {size: 1Gi}}")
    volume = {"mountPath": "/workspace", "emptyDir": {}}
    await tenant.configure(baseConfig={"runner": {"volumes": [volume]}})
    run = await tenant.start(dag)
    await run.wait_until_finished("Failed", "InvalidDAG")
    assert "give either `workspace` or a volume" in (await run.condition())["message"]
