"""Who gets past which route."""

import asyncio
import re

import pytest

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.resources import session
from kubedag.resources.namespace import ROLES
from kubedag.tenancy.permissions import Permission
from tests.envtest.clock import until
from tests.envtest.tenant import Tenant
from tests.manifests import unique

PAGE = {"X-Kubedag-Page": "1"}


async def list_operations(server):
    """Return each operation of the REST API as its method, its path and what it needs."""
    operations = []
    for path, methods in (await server.call("GET", "/openapi.json"))["paths"].items():
        for method, operation in methods.items():
            needs = operation["x-kubedag-permission"]
            operations.append((method.upper(), path.removeprefix("/api/v1"), needs))
    return operations


def fill_in(path, namespace, dag="etl"):
    values = {
        "ns": namespace,
        "name": dag,
        "dagRunId": "first",
        "subDAGRunId": "0" * 16,
        "stepName": "report",
        "conversation": "0" * 24,
    }
    return re.sub(r"\{(\w+)\}", lambda match: values[match[1]], path)


async def check_all(check, operations):
    for start in range(0, len(operations), 16):
        await asyncio.gather(*(check(*operation) for operation in operations[start : start + 16]))


async def create_session(admin, token, **lies):
    """Create a Session as the command line does, and return its secret."""
    secret = unique("secret")
    async with admin.connect_as(token) as cluster:
        review = await cluster.create(kinds.SELF_REVIEWS, {"metadata": {}})
        user = session.User.model_validate(review["status"]["userInfo"] | lies)
        await cluster.create(kinds.SESSIONS, session.session_manifest(user, secret))
    return secret


async def test_every_route_but_two_is_closed_without_a_token(server, tenant):
    operations = await list_operations(server)
    assert len(operations) > 100
    open_to_anyone = {path for _, path, needs in operations if needs == "ANYONE"}
    assert open_to_anyone == {"/health", "/openapi.json"}
    assert {path for _, path, needs in operations if needs == "ANY_USER"} == {
        "/namespaces",
        "/session",
        "/all-namespaces/dags",
        "/all-namespaces/dag-runs",
        "/all-namespaces/queues",
        "/all-namespaces/store-usage",
        "/all-namespaces/agent/conversations",
    }
    for method, path, _ in operations:
        if path not in open_to_anyone:
            assert (await server.send(method, fill_in(path, tenant.name))).status == 401, path


@pytest.mark.parametrize("role", ROLES)
async def test_every_route_is_closed_to_a_role_of_another_namespace(
    server, admin, tenant, start_run, role
):
    await start_run()
    token = await (await Tenant.create(admin)).add_member(role)

    async def check(method, path, needs):
        if needs not in ("ANYONE", "ANY_USER"):
            response = await server.send(method, fill_in(path, tenant.name), token, data="{no json")
            assert response.status == (401 if needs == "OWN_TOKEN" else 403), path

    await check_all(check, await list_operations(server))


async def test_a_refusal_does_not_tell_whether_a_dag_or_a_namespace_exists(
    server, admin, tenant, start_run
):
    await start_run()
    token = await (await Tenant.create(admin)).add_member("admin")

    async def check(method, path, needs):
        if needs in ("ANYONE", "ANY_USER"):
            return
        answers = set()
        for namespace, dag in [(tenant.name, "etl"), (tenant.name, "absent"), ("absent", "etl")]:
            response = await server.send(method, fill_in(path, namespace, dag), token)
            answers.add(response.text.replace(namespace, ""))
        assert len(answers) == 1, (path, answers)

    await check_all(check, await list_operations(server))


async def test_lists_of_all_namespaces_hold_only_what_the_caller_may_see(
    server, admin, tenant, start_run, global_admin
):
    await start_run()
    other = await Tenant.create(admin)
    stranger = await other.add_member("admin")
    viewer = await tenant.add_member("viewer")
    await server.settle()

    visible = (await server.call("GET", "/namespaces", stranger))["namespaces"]
    assert [namespace["name"] for namespace in visible] == [other.name]
    for path, field in (("dags", "dags"), ("dag-runs", "dagRuns"), ("queues", "queues")):
        assert (await server.call("GET", f"/all-namespaces/{path}", stranger))[field] == []
        for token in (viewer, global_admin):
            [item] = (await server.call("GET", f"/all-namespaces/{path}", token))[field]
            assert item["namespace"] == tenant.name


@pytest.mark.parametrize("role", ROLES)
async def test_a_role_passes_exactly_the_routes_that_kubernetes_gives_it(server, tenant, role):
    token = await tenant.add_member(role)
    allowed = (await server.call("GET", f"/namespaces/{tenant.name}/permissions", token))["allowed"]
    assert allowed == [
        permission.name for permission in Permission if permission.is_granted_to(role)
    ]

    async def check(method, path, needs):
        if "{ns}" in path and needs in Permission.__members__:
            # Nothing is changed: the DAG is not there, the body is no JSON, and no run is so old.
            target = fill_in(path, tenant.name, "absent") + "?toDate=1"
            response = await server.send(method, target, token, data="{")
            assert (response.status == 403) == (needs not in allowed), (method, path)

    await check_all(check, await list_operations(server))


async def test_a_token_that_is_made_up_or_for_another_audience_is_refused(server, admin):
    await admin.new_account("default", "someone")
    for_the_store = await admin.token("default", "someone", ["kubedag-store"])
    for token in ("made-up", for_the_store):
        assert "does not accept this token" in await server.refusal("GET", "/session", token, 401)
    for_the_api = await admin.token("default", "someone", ["kubedag"])
    assert await server.call("GET", "/session", for_the_api) == {
        "user": "system:serviceaccount:default:someone",
        "mayCreateNamespaces": False,
    }


@pytest.mark.parametrize("review", ["tokenreviews", "subjectaccessreviews"])
async def test_nothing_passes_while_kubernetes_answers_no_review(server, admin, api, review):
    server.proxy.refuse("POST", review)
    body = {"name": "etl", "spec": "steps: [{run: x}]"}
    assert "Kubernetes did not answer" in await api.refusal("POST", "/dags", 503, body)
    assert await admin.list(kinds.DAGS, api.namespace) == []


async def test_a_session_can_name_nobody_but_its_creator(server, admin):
    token = await admin.new_account("default", "someone")
    groups = ["system:serviceaccounts", "system:serviceaccounts:default", "system:authenticated"]
    for lie in (
        {"username": "admin"},
        {"groups": [*groups, "system:masters"]},
        {"extra": {}},
        {"uid": "1"},
    ):
        with pytest.raises(ApiError) as raised:
            await create_session(admin, token, **lie)
        assert raised.value.code == 403, lie

    secret = await create_session(admin, token)
    caller = await server.call("GET", "/session", headers={session.HEADER: secret})
    assert caller["user"] == "system:serviceaccount:default:someone"
    with_its_name = {session.HEADER: session.session_name(secret)}
    await server.refusal("GET", "/session", None, 401, headers=with_its_name)


async def test_a_session_expires_and_is_deleted_even_if_that_fails_at_first(server, admin, clock):
    secret = await create_session(admin, await admin.new_account("default", "someone"))
    headers = {session.HEADER: secret}
    clock.advance(minutes=5)
    await server.settle()
    await server.call("GET", "/session", headers=headers)

    failed_list = server.proxy.refuse("GET", r"dagsessions\?", times=1)
    failed_deletion = server.proxy.refuse("DELETE", "dagsessions")
    clock.advance(minutes=6)
    await failed_deletion.wait_for_hits()
    assert failed_list.hits == 1
    assert "has expired" in await server.refusal("GET", "/session", None, 401, headers=headers)

    async def is_deleted():
        return not await admin.list(kinds.SESSIONS)

    failed_deletion.clear()
    await clock.advance_until(is_deleted)


async def test_a_session_is_not_trusted_without_kubernetes_or_after_a_restart(server, admin):
    secret = await create_session(admin, await admin.new_account("default", "someone"))
    headers = {session.HEADER: secret}
    server.proxy.refuse("GET", "dagsessions/", times=1)
    await server.refusal("GET", "/session", None, 503, headers=headers)
    await server.call("GET", "/session", headers=headers)
    await server.restart()
    await server.refusal("GET", "/session", None, 401, headers=headers)


async def test_a_browser_signs_in_with_a_cookie_that_no_other_site_can_use(server, admin):
    token = await admin.new_account("default", "someone")
    signed_in = await server.send("POST", "/session", token, headers={"X-Forwarded-Proto": "https"})
    set_cookie = signed_in.headers.getall("Set-Cookie")[0]
    assert {"HttpOnly", "Secure", "SameSite=strict", "Path=/api"} <= set(set_cookie.split("; "))
    cookie = {"Cookie": set_cookie.partition(";")[0]}

    assert (await server.call("GET", "/session", headers=cookie))["user"].endswith(":someone")
    cross_site = cookie | {"Sec-Fetch-Site": "cross-site"}
    assert "own pages" in await server.refusal("GET", "/session", None, 403, headers=cross_site)
    assert "own pages" in await server.refusal("DELETE", "/session", None, 403, headers=cookie)

    signed_out = await server.send("DELETE", "/session", headers=cookie | PAGE)
    assert signed_out.status == 204
    assert all("Max-Age=0" in header for header in signed_out.headers.getall("Set-Cookie"))


async def test_a_namespace_that_the_watch_has_not_shown_yet_is_found(
    server, admin, operator, clock, global_admin
):
    await until(lambda: server.proxy.open_calls_to("GET", r"dagnamespaces\?watch="))
    paused_watch = server.proxy.delay("GET", r"dagnamespaces\?watch=")
    server.proxy.disconnect(r"dagnamespaces\?watch=")
    await clock.advance_until(lambda: paused_watch.hits)
    tenant = await Tenant.create(admin)
    path = f"/namespaces/{tenant.name}/dags"
    server.proxy.refuse("GET", f"dagnamespaces/{tenant.name}", times=1)
    await server.refusal("GET", path, global_admin, 503)
    assert (await server.call("GET", path, global_admin))["dags"] == []
    assert "not enabled" in await server.refusal(
        "GET", "/namespaces/absent/dags", global_admin, 404
    )
