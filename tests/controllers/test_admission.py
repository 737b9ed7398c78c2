"""What `kubectl apply` and `kubectl delete` are told by the webhooks."""

import asyncio
import json
import threading

import pytest

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.tenancy import config
from tests.envtest.apiserver import SYSTEM_NAMESPACE
from tests.envtest.clock import until
from tests.envtest.tenant import ONE_STEP, Tenant
from tests.manifests import colliding_names, manifest


async def denial(call):
    with pytest.raises(ApiError) as raised:
        await call
    return raised.value.message


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (
            "steps: [{id: extract, run: x}, {run: x, depends: extrct}]",
            'spec.steps[1].depends: depends on non-existent step "extrct". Did you mean "extract"?',
        ),
        (
            ONE_STEP + "\nrunner: {volumes: [{mountPath: /h, hostPath: {path: /}}]}",
            "spec.runner.volumes[0]: a host path is refused",
        ),
        (
            ONE_STEP + "\nrunner: {securityContext: {privileged: true}}",
            "spec.runner.securityContext: unknown field",
        ),
        (
            ONE_STEP + "\nrunner: {serviceAccountName: deployer}",
            '"deployer" is not in allowedServiceAccounts',
        ),
        (
            "steps: [{run: x, depends: a}, {run: x, depends: b}]",
            "denied the request: \nspec.steps[0]",
        ),
    ],
)
async def test_an_invalid_dag_is_denied_with_its_path(admin, tenant, spec, message):
    assert message in await denial(
        admin.create(kinds.DAGS, manifest("DAG", "bad", tenant.name, spec))
    )
    assert await admin.list(kinds.DAGS, tenant.name) == []


async def warnings_of_apply(admin, namespace, spec=ONE_STEP):
    dag = manifest("DAG", "d", namespace, spec)
    async with admin.relay("POST", kinds.DAGS.path(namespace), dag, {}) as response:
        return " ".join(response.headers.getall("Warning", []))


async def test_a_dag_in_a_namespace_that_is_not_enabled_gets_a_warning(admin, tenant):
    await admin.create(kinds.CORE_NAMESPACES, {"metadata": {"name": "plain"}})
    assert "is not enabled" in await warnings_of_apply(admin, "plain")
    assert await warnings_of_apply(admin, tenant.name) == ""


async def test_what_may_surprise_gets_a_warning(admin, tenant):
    await tenant.apply_dag(name="sync")
    spec = """
        working_dir: $UNSET/data
        files:
          action/dagu-action.yaml: "{apiVersion: v1alpha1, name: a, dag: w.yaml}"
          action/w.yaml: "{retry_policy: {limit: 1}, steps: [{run: x}]}"
        steps: [{run: sync}, {run: "echo ${nope.output}"}, {action: source:./action@local}]
    """
    warnings = await warnings_of_apply(admin, tenant.name, spec)
    for part in ("does not set UNSET", "runs the program", "no earlier step", "has no effect"):
        assert part in warnings


@pytest.mark.parametrize("name", ["kube-x", SYSTEM_NAMESPACE, "a", "a.b", "a" * 64])
async def test_names_that_are_denied(admin, operator, name):
    assert name in await denial(admin.create(kinds.NAMESPACES, manifest("Namespace", name)))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (
            {"baseConfig": {"timeout_sek": 1}},
            'timeout_sek: unknown field. Did you mean "timeout_sec"?',
        ),
        ({"gitSync": {"repository": "http://git.example.com/a/b"}}, "plain HTTP is refused"),
        ({"defaults": {"workingDir": "data", "workingDirClaim": "a"}}, "must be an absolute path"),
    ],
)
async def test_an_invalid_change_of_a_namespace_is_denied(admin, tenant, spec, message):
    assert message in await denial(admin.patch(kinds.NAMESPACES, "", tenant.name, {"spec": spec}))


async def test_of_two_colliding_names_created_at_once_one_is_denied(admin, operator, clock):
    creates = [
        admin.create(kinds.NAMESPACES, manifest("Namespace", name)) for name in colliding_names()
    ]
    outcomes = await asyncio.gather(*creates, return_exceptions=True)
    [error] = [outcome for outcome in outcomes if isinstance(outcome, ApiError)]
    assert error.code == 400
    assert "short IDs collide" in error.message

    async def only_the_leaders_lease_is_left():
        leases = await admin.list(kinds.LEASES, SYSTEM_NAMESPACE)
        return [lease["metadata"]["name"] for lease in leases] == ["kubedag-operator"]

    await clock.advance_until(only_the_leaders_lease_is_left)


async def test_a_name_whose_short_id_cannot_be_reserved_is_not_admitted(admin, operator):
    await Tenant(admin, "default").wait_until_ready()
    operator.proxy.refuse("GET|POST", "/leases/kubedag-id-", message="etcd is down")
    assert "etcd is down" in await denial(
        admin.create(kinds.NAMESPACES, manifest("Namespace", "alpha"))
    )


async def test_deleting_a_namespace_of_either_kind_is_denied_while_it_is_in_use(
    admin, tenant, server_stub
):
    def delete(kind, name=tenant.name):
        return admin.delete(kind, "", name)

    dag = await tenant.apply_dag()
    run = await tenant.start(dag)
    assert "built in" in await denial(delete(kinds.NAMESPACES, "default"))
    assert "still has DAGs" in await denial(delete(kinds.NAMESPACES))
    assert "still holds DAGs" in await denial(delete(kinds.CORE_NAMESPACES))
    await admin.delete(kinds.DAGS, tenant.name, dag)
    assert "still has run history" in await denial(delete(kinds.NAMESPACES))
    await admin.delete(kinds.RUNS, tenant.name, run.name)
    server_stub.stored_runs = [{"dagRunId": run.name}]
    assert "still has run history" in await denial(delete(kinds.NAMESPACES))
    server_stub.stored_runs = []
    server_stub.is_up = False
    assert "server is not answering" in await denial(delete(kinds.NAMESPACES))

    server_stub.is_up = True
    await delete(kinds.NAMESPACES)
    assert await tenant.get() is None
    assert (await admin.get(kinds.CORE_NAMESPACES, "", tenant.name))["status"]["phase"] == "Active"


async def test_a_namespace_is_not_deleted_while_its_dags_cannot_be_listed(admin, tenant, operator):
    operator.proxy.refuse("GET", f"/namespaces/{tenant.name}/dags", message="etcd is down")
    assert "etcd is down" in await denial(admin.delete(kinds.NAMESPACES, "", tenant.name))
    assert await tenant.get()


async def test_the_webhook_records_who_started_a_run(admin, tenant):
    token = await tenant.add_member("operator")
    async with admin.connect_as(token) as member:
        run = await member.create(kinds.RUNS, manifest("DAGRun", "r", tenant.name, {"dag": "d"}))
    started_by = run["metadata"]["annotations"]["kubedag.dev/started-by"]
    assert started_by.startswith(f"system:serviceaccount:{tenant.name}:operator-")


@pytest.fixture
def slow_validation(monkeypatch):
    """Makes the validation of a DAG that is named `large` last until the test lets it go on."""
    gate = threading.Event()
    gate.entered = threading.Event()
    check = config.find_runner_problems

    def blocking_check(definition):
        if definition.name == "large":
            gate.entered.set()
            assert threading.current_thread() is not threading.main_thread()
            gate.wait()
        return check(definition)

    monkeypatch.setattr(config, "find_runner_problems", blocking_check)
    yield gate
    gate.set()


@pytest.mark.parametrize("stage", ["admission", "reconcile"])
async def test_validating_a_large_dag_blocks_no_other_namespace_and_no_webhook(
    admin, tenant, operator, slow_validation, stage
):
    other = await Tenant.create(admin)
    large = manifest("DAG", "large", tenant.name, ONE_STEP)
    if stage == "reconcile":
        await operator.stop()
        await admin.create(kinds.DAGS, large)
        await operator.start()
    # More than there are threads.
    path = kinds.DAGS.path(tenant.name)
    flood = [
        admin.request("POST", path, large | {"metadata": {"name": "large"}}, dryRun="All")
        for _ in range(20)
    ]
    applying = asyncio.gather(admin.apply(kinds.DAGS, large), *flood, return_exceptions=True)
    await until(slow_validation.entered.is_set)

    await (await other.run()).wait_for_pod()
    assert "denied" in await denial(admin.create(kinds.DAGS, manifest("DAG", "bad", other.name)))
    slow_validation.set()
    await applying
    assert '"Valid"' in json.dumps(await tenant.wait_for_dag("large"))


async def test_the_operator_cannot_reach_beyond_kubedags_objects(admin, tenant):
    token = await admin.token(SYSTEM_NAMESPACE, "kubedag-operator")
    async with admin.connect_as(token) as as_operator:
        assert "forbidden" in await denial(as_operator.has_any(kinds.SECRETS, tenant.name))
        path = kinds.RBAC["ClusterRoleBinding"].path("", "cluster-admin")
        deletion = as_operator.request("DELETE", path, {"dryRun": ["All"]})
        assert "only its own objects" in await denial(deletion)
        config_map = {"metadata": {"name": "x", "namespace": "kube-system"}}
        assert "writes nothing in kube-*" in await denial(
            as_operator.create(kinds.CONFIG_MAPS, config_map)
        )


async def test_a_dag_that_is_deleted_during_its_validation_fires_no_slot(
    admin, tenant, operator, clock, slow_validation
):
    await operator.stop()
    await admin.create(
        kinds.DAGS, manifest("DAG", "large", tenant.name, ONE_STEP + "\nschedule: '* * * * *'")
    )
    await operator.start()
    await until(slow_validation.entered.is_set)
    dag = await admin.get(kinds.DAGS, tenant.name, "large")
    await admin.delete(kinds.DAGS, tenant.name, "large")
    await until(lambda: operator.context.cache.dags.was_deleted(dag["metadata"]["uid"]))
    clock.advance(minutes=2)
    slow_validation.set()

    await operator.settle()
    assert operator.proxy.calls_to("POST", "/dagruns") == []
