"""Creating, changing and deleting Namespaces."""

import asyncio

import pytest

from kubedag.cluster import kinds
from kubedag_runner.names import namespace_short_id
from tests.envtest.clock import until
from tests.envtest.tenant import Tenant


async def test_an_admin_changes_a_namespace_but_cannot_widen_it(api, tenant):
    await tenant.configure(allowedSecrets=["a", "b"])
    own_admin = api.with_token(await tenant.add_member("admin"))
    view = await own_admin.get("")
    for wider in (
        {"allowedSecrets": None},
        {"allowedSecrets": ["c"]},
        {"allowedServiceAccounts": ["x"]},
    ):
        assert "Only a global admin" in await own_admin.refusal("PUT", "", 403, view | wider)
    misspelt = view | {"defaults": {"queu": "x"}}
    assert "defaults.queu" in await own_admin.refusal("PUT", "", 400, misspelt)
    await own_admin.call("PUT", "", view | {"allowedSecrets": ["a"]})
    assert "changed since" in await own_admin.refusal("PUT", "", 409, view)
    await api.call("PUT", "", await own_admin.get("") | {"allowedSecrets": None})
    assert "allowedSecrets" not in (await tenant.get())["spec"]


async def test_a_base_config_is_validated_stored_and_removed(api, tenant):
    own_admin = api.with_token(await tenant.add_member("admin"))
    invalid = {"spec": "env: {A: b}\ntimeout_sec: soon"}
    assert "base.yaml:2: timeout_sec" in await own_admin.refusal(
        "PUT", "/base-config", 400, invalid
    )
    await own_admin.call("PUT", "/base-config", {"spec": "env: {A: no}"})
    assert (await tenant.get())["spec"]["baseConfig"] == {"env": {"A": "no"}}
    assert "A:" in (await own_admin.get("/base-config"))["spec"]
    assert (await own_admin.call("PUT", "/base-config", {"spec": None}))["spec"] is None
    assert "baseConfig" not in (await tenant.get())["spec"]


async def test_role_bindings_are_shown_and_take_effect(api, tenant):
    await tenant.configure(roleBindings=[{"role": "viewer", "users": ["ann"], "groups": ["ops"]}])
    own_admin = api.with_token(await tenant.add_member("admin"))
    assert len((await own_admin.get("/role-bindings"))["roleBindings"]) == 2
    holders = (await own_admin.get("/permissions"))["holders"]
    assert [(holder["kind"], holder["role"]) for holder in holders] == [
        ("ServiceAccount", "admin"),
        ("User", "viewer"),
        ("Group", "viewer"),
    ]
    assert "START_RUNS" not in holders[1]["permissions"]

    async def is_locked_out():
        return (await own_admin.send("GET", "")).status == 403

    await own_admin.call("PUT", "/role-bindings", {"roleBindings": []})
    await until(is_locked_out)


async def test_an_edit_that_comes_between_the_read_and_the_write_is_not_lost(api, server, tenant):
    held_patch = server.proxy.delay("PATCH", "dagnamespaces")
    request = asyncio.create_task(api.refusal("PUT", "", 409, {"description": "mine"}))
    await held_patch.wait_for_hits()
    await tenant.configure(description="theirs")
    held_patch.clear()
    assert "changed since" in await request
    assert (await tenant.get())["spec"]["description"] == "theirs"


async def test_a_namespace_is_created_and_deleted_with_its_data(
    server, admin, operator, clock, global_admin
):
    await Tenant(admin, "default").wait_until_ready()
    body = {"name": "fresh", "description": "Ours"}
    await server.call("POST", "/namespaces", global_admin, body, 201)
    assert (await admin.get(kinds.NAMESPACES, "", "fresh"))["spec"] == {"description": "Ours"}
    await operator.settle()
    folder = namespace_short_id("fresh")
    for key in ("gitsync/state.json", "conversations/a/b", "migrated"):
        await server.store.put(f"{folder}/{key}", b"{}")

    failed_deletion = server.store.refuse("delete", times=1)
    await server.call("DELETE", "/namespaces/fresh", global_admin, status=204)
    assert not await admin.get(kinds.NAMESPACES, "", "fresh")

    async def only_the_audit_log_is_left():
        return all("/audit/" in key for key in await server.store.list_sizes(folder))

    await clock.advance_until(only_the_audit_log_is_left)
    assert failed_deletion.hits == 1


async def test_a_namespace_with_a_dag_is_not_deleted(api, tenant):
    await tenant.apply_dag()
    assert "still has DAGs" in await api.refusal("DELETE", "", 409)
    assert await tenant.get()


@pytest.mark.parametrize(
    ("method", "path", "body", "refused_method"),
    [
        ("POST", "/namespaces", {"name": "fresh"}, "POST"),
        ("GET", "/namespaces/{}", None, "GET"),
        ("PUT", "/namespaces/{}", {"description": "new"}, "GET"),
        ("PUT", "/namespaces/{}", {"description": "new"}, "PATCH"),
        ("DELETE", "/namespaces/{}", None, "DELETE"),
    ],
)
async def test_a_failure_of_kubernetes_is_reported_and_changes_no_namespace(
    api, server, admin, tenant, method, path, body, refused_method
):
    await Tenant(admin, "default").wait_until_ready()
    await server.settle()
    server.proxy.refuse(refused_method, "dagnamespaces")
    await server.refusal(method, path.format(tenant.name), api.token, 503, body)
    assert (await tenant.get())["spec"] == {}
    assert not await admin.get(kinds.NAMESPACES, "", "fresh")
    assert server.backend.namespaces.get("", tenant.name)


async def test_pod_settings_need_a_global_admin_and_survive_a_client_that_omits_them(api, tenant):
    defaults = {"labels": {"a": "b"}}
    own_admin = api.with_token(await tenant.add_member("admin"))
    await api.call("PUT", "", await api.get("") | {"podDefaults": defaults})
    view = await own_admin.get("")
    for wider in ({"podDefaults": {}}, {"allowedPodLabels": ["*"]}):
        assert "Only a global admin" in await own_admin.refusal("PUT", "", 403, view | wider)
    invalid = view | {"podDefaults": {"hostPID": True}}
    assert "podDefaults.hostPID" in await api.refusal("PUT", "", 400, invalid)
    del view["podDefaults"]
    await own_admin.call("PUT", "", view | {"description": "New"})
    assert (await tenant.get())["spec"]["podDefaults"] == defaults
