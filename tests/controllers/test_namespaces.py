"""What the operator sets up for a Namespace, and how it repairs that."""

import pytest

from kubedag.cluster import kinds
from tests.envtest.clock import until
from tests.envtest.tenant import Tenant
from tests.manifests import colliding_names, condition, manifest

BINDINGS = kinds.RBAC["RoleBinding"]
ACCOUNTS = kinds.RBAC["ServiceAccount"]
VIEWERS = [{"role": "viewer", "users": ["auditor"], "groups": ["readers"]}]


async def can_list_dags(admin, tenant, user, groups=()):
    attributes = {
        "namespace": tenant.name,
        "group": "kubedag.dev",
        "resource": "dags",
        "verb": "list",
    }
    spec = {"user": user, "groups": list(groups), "resourceAttributes": attributes}
    review = await admin.create(kinds.ACCESS_REVIEWS, {"metadata": {}, "spec": spec})
    return review["status"]["allowed"]


async def wait_for_reason(tenant, reason):
    async def ready_condition():
        ready = condition(await tenant.get(), "Ready")
        assert ready["reason"] == reason, ready
        return ready

    return await until(ready_condition)


async def test_the_default_namespace_is_created_also_after_a_refusal(admin, operator):
    await operator.stop()
    admin.apiserver.reset()
    fault = operator.proxy.refuse("POST", "/dagnamespaces", times=1)
    await operator.start()
    await Tenant(admin, "default").wait_until_ready()
    assert fault.hits == 1


async def test_bindings_cover_users_and_groups_are_repaired_and_go_when_removed(
    admin, tenant, operator
):
    await tenant.configure(roleBindings=VIEWERS)
    await until(lambda: can_list_dags(admin, tenant, "auditor"))
    assert await can_list_dags(admin, tenant, "someone", ["readers"])

    async def is_repaired():
        assert await admin.get(ACCOUNTS, tenant.name, "kubedag-runner")
        assert not await can_list_dags(admin, tenant, "intruder")
        return await can_list_dags(admin, tenant, "auditor")

    intruder = {"subjects": [{"kind": "User", "name": "intruder"}]}
    await admin.patch(BINDINGS, tenant.name, "kubedag-viewer", intruder)
    await operator.settle()
    await until(is_repaired)
    await admin.delete(BINDINGS, tenant.name, "kubedag-viewer")
    await admin.delete(ACCOUNTS, tenant.name, "kubedag-runner")
    await until(is_repaired)

    async def has_lost_access():
        return not await can_list_dags(admin, tenant, "auditor")

    fault = operator.proxy.refuse("DELETE", "/rolebindings/", times=1)
    await tenant.configure(roleBindings=[])
    await until(has_lost_access)
    assert fault.hits == 1
    member_role = f"kubedag-namespace:{tenant.name}:member"
    assert not await admin.get(kinds.RBAC["ClusterRole"], "", member_role)


async def test_a_binding_to_another_role_under_the_same_name_is_replaced(admin, tenant):
    other_role = {"apiGroup": "rbac.authorization.k8s.io", "kind": "ClusterRole", "name": "view"}
    metadata = {"name": "kubedag-viewer", "namespace": tenant.name}
    await admin.create(BINDINGS, {"metadata": metadata, "roleRef": other_role})
    await tenant.configure(roleBindings=VIEWERS)
    binding = await admin.get(BINDINGS, tenant.name, "kubedag-viewer")
    assert binding["roleRef"]["name"] == "kubedag-viewer"


@pytest.mark.parametrize(
    ("method", "path"), [("POST", "/api/v1/namespaces[?]"), ("PATCH", "/alpha/rolebindings/")]
)
async def test_a_refused_setup_shows_in_the_status_and_is_repeated(
    admin, operator, clock, method, path
):
    fault = operator.proxy.refuse(method, path, 403, "a policy says no")
    await admin.create(kinds.NAMESPACES, manifest("Namespace", "alpha"))
    tenant = Tenant(admin, "alpha")
    assert (await wait_for_reason(tenant, "SetupFailed"))["message"] == "a policy says no"

    fault.clear()
    clock.advance(20)
    await tenant.wait_until_ready()


async def test_a_refused_status_write_is_repeated(admin, operator):
    fault = operator.proxy.refuse("PATCH", "/dagnamespaces/alpha/status", times=1)
    await Tenant.create(admin, "alpha")
    assert fault.hits == 1


async def test_runs_go_on_in_a_working_namespace_whose_update_fails(admin, tenant, operator):
    fault = operator.proxy.refuse("PATCH", "/rolebindings/")
    await admin.patch(kinds.NAMESPACES, "", tenant.name, {"spec": {"roleBindings": VIEWERS}})
    await fault.wait_for_hits()
    await (await tenant.run()).wait_for_pod()


async def test_a_namespace_whose_kubernetes_namespace_is_terminating_is_not_ready(admin, tenant):
    await admin.delete(kinds.CORE_NAMESPACES, "", tenant.name)
    assert (await wait_for_reason(tenant, "Terminating"))["status"] == "False"


async def test_a_broken_base_config_stalls_the_namespace_but_its_admin_keeps_access(
    admin, operator
):
    await operator.stop()
    spec = {
        "baseConfig": {"timeout_sek": 1},
        "roleBindings": [{"role": "admin", "users": ["owner"]}],
    }
    await admin.create(kinds.NAMESPACES, manifest("Namespace", "alpha", spec=spec))
    await operator.start()

    tenant = Tenant(admin, "alpha")
    assert "timeout_sek" in (await wait_for_reason(tenant, "InvalidBaseConfig"))["message"]
    await until(lambda: can_list_dags(admin, tenant, "owner"))
    run = await tenant.start("any")
    await run.wait_for_reason("NamespaceNotReady")
    assert "kubectl describe dagns alpha" in (await run.condition())["message"]


async def test_of_two_colliding_names_that_passed_no_webhook_only_one_is_set_up(
    admin, operator, server_stub
):
    await operator.stop()
    tenants = [Tenant(admin, name) for name in sorted(colliding_names())]
    for tenant in tenants:
        await admin.create(kinds.NAMESPACES, manifest("Namespace", tenant.name))
    await operator.start()
    winner, loser = tenants
    await winner.wait_until_ready()
    await wait_for_reason(loser, "InvalidName")
    assert not await admin.get(kinds.CORE_NAMESPACES, "", loser.name)

    await admin.delete(kinds.NAMESPACES, "", winner.name)
    await loser.wait_until_ready()
