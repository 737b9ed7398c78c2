"""What reaches the audit log."""

from dataclasses import replace

from kubedag.cluster import kinds
from tests.envtest.clock import until
from tests.envtest.tenant import Tenant
from tests.manifests import manifest

SECRET = "hunter2-hunter2"
TEXT = f"params: {{P: ''}}\nenv: {{A: {SECRET}}}\nsteps: [{{run: 'true'}}]"


async def test_each_change_is_recorded_with_its_outcome_and_no_secret(api, admin):
    stranger = api.with_token(await (await Tenant.create(admin)).add_member("admin"))
    await api.create_dag("etl", TEXT)
    await api.refusal("PUT", "/dags/etl", 400, {"spec": f"{SECRET}: x"})
    await stranger.refusal("DELETE", "/dags/etl", 403)
    await api.call("POST", "/dags/validate", {"spec": TEXT})
    await stranger.refusal("POST", "/dags/validate", 403, {"spec": TEXT})
    run = {"dagRunId": "one", "params": f"P={SECRET}"}
    await api.call("POST", "/dags/etl/start", run, headers={"X-Kubedag-Page": "1"})
    token = (await api.call("POST", "/dags/etl/webhook", status=201))["token"]
    await api.with_token(token).call(
        "POST", "/webhooks/etl", {"dagRunId": "two", "payload": SECRET}
    )
    await api.with_token(SECRET).refusal("POST", "/webhooks/etl", 401, {})

    assert await api.audit_log("api") == [
        ("create_dag", "etl", "done"),
        ("update_dag", "etl", "refused"),
        ("delete_dag", "etl", "refused"),
        ("validate_dag", "", "refused"),
        ("create_webhook", "etl", "done"),
    ]
    assert await api.audit_log("ui") == [("start_run", "etl/one", "done")]
    assert await api.audit_log("webhook") == [
        ("trigger_webhook", "etl/two", "done"),
        ("trigger_webhook", "etl", "refused"),
    ]
    whole_log = (await api.send("GET", "/audit")).text
    assert SECRET not in whole_log
    assert token not in whole_log


async def test_only_the_operator_delivers_what_was_changed_through_kubernetes(
    api, server, admin, tenant, clock
):
    async with admin.connect_as(await tenant.add_member("manager")) as cluster:
        await cluster.create(kinds.DAGS, manifest("DAG", "direct", tenant.name, TEXT))

    async def is_recorded():
        return ("create_dag", "direct", "done") in await api.audit_log("kubectl")

    await clock.advance_until(is_recorded)
    await server.refusal("POST", "/operator/v1/audit", api.token, 403, {"records": []}, root="")


async def test_a_call_for_a_namespace_that_does_not_exist_is_recorded_in_default(api, admin):
    await Tenant(admin, "default").wait_until_ready()
    await replace(api, namespace="absent").refusal("DELETE", "/dags/etl", 404)
    log_of_default = await replace(api, namespace="default").audit_log("api")
    assert log_of_default == [("delete_dag", "absent/etl", "refused")]


async def test_a_failure_is_recorded_as_one_whether_or_not_it_was_expected(
    api, server, monkeypatch
):
    body = {"name": "etl", "spec": TEXT}
    server.proxy.refuse("POST", "/dags", times=1)
    await api.refusal("POST", "/dags", 503, body)
    monkeypatch.setattr(server.backend.dags, "save", None)
    assert (await api.send("POST", "/dags", body)).status == 500
    records = [record for record in (await api.get("/audit"))["records"] if record["via"] == "api"]
    assert [(record["outcome"], record["code"]) for record in records] == [
        ("failed", "internal"),
        ("failed", "unavailable"),
    ]


async def test_records_outlast_an_outage_of_the_store(api, server, clock):
    outage = server.store.refuse(key="/audit")
    await api.create_dag("first")
    await api.create_dag("second")
    await api.refusal("GET", "/audit", 503)
    outage.clear()

    async def has_both():
        return len(await api.audit_log("api")) == 2

    await clock.advance_until(has_both)
    assert [name for _, name, _ in await api.audit_log("api")] == ["first", "second"]


async def test_records_expire_after_a_year_even_if_the_first_try_fails(api, server, clock):
    await api.create_dag("old")
    await server.store.put("lost+found/audit/0", b"")
    clock.advance(days=364)
    await server.settle()
    await api.create_dag("new")
    assert len(await api.audit_log("api")) == 2

    failure = server.store.refuse("delete", "/audit", times=1)
    clock.advance(days=2)

    async def has_only_the_new_record():
        return await api.audit_log("api") == [("create_dag", "new", "done")]

    await until(has_only_the_new_record)
    assert failure.hits == 1
    assert await server.store.list_sizes("lost+found")
