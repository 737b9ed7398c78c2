"""Listing, searching, validating and writing DAGs."""

import pytest

from kubedag.cluster import kinds
from tests.envtest.clock import until
from tests.envtest.tenant import Tenant

TEXT = "description: NO\nsteps: [{run: echo needle}]\n---\nname: second\nsteps: [{run: x}]\n"


async def test_an_invalid_dag_is_refused_with_the_line_that_validation_names(api, admin):
    broken = "steps:\n  - {id: a, run: x}\n  - {run: x, depends: b}\n"
    result = await api.call("POST", "/dags/validate", {"spec": broken, "name": "etl"})
    assert result["valid"] is False
    assert result["errors"][0].startswith("etl.yaml:3: steps[1].depends:")
    refusal = await api.refusal("POST", "/dags", 400, {"name": "etl", "spec": broken})
    assert refusal == result["errors"][0]
    assert (await api.call("POST", "/dags/validate", {"spec": TEXT}))["valid"] is True
    assert await admin.list(kinds.DAGS, api.namespace) == []


async def test_a_dag_is_written_and_protected_from_a_stale_edit(api, admin, tenant):
    api = api.with_token(await tenant.add_member("manager"))
    first_version = (await api.create_dag("etl", TEXT))["version"]
    assert "already exists" in await api.refusal(
        "POST", "/dags", 409, {"name": "etl", "spec": TEXT}
    )
    await tenant.wait_for_dag("etl")

    dag = await api.get("/dags/etl")
    assert dag["dag"]["description"] == "NO"
    assert dag["version"] == first_version
    unchanged = {"spec": dag["spec"], "version": first_version}
    assert not (await api.call("PUT", "/dags/etl/spec", unchanged))["isChanged"]

    await api.call("POST", "/dags/etl/suspend", {"suspend": True})
    stale = {"spec": TEXT, "version": first_version}
    assert "changed since" in await api.refusal("PUT", "/dags/etl/spec", 409, stale)
    await api.call("PUT", "/dags/etl", {"spec": TEXT.replace("NO", "yes")})
    assert (await admin.get(kinds.DAGS, tenant.name, "etl"))["spec"]["suspend"] is True
    await api.call("POST", "/dags/etl/suspend", {"suspend": False})
    assert "suspend" not in (await admin.get(kinds.DAGS, tenant.name, "etl"))["spec"]


async def test_dags_are_searched_paged_filtered_and_deleted(api, start_run):
    await api.create_dag("etl", TEXT)
    await api.create_dag("rich", "labels: [team=data]\nsteps: [{run: x}]")
    await (await start_run("rich")).finish()

    [found] = (await api.get("/dags/search?q=NEEDLE"))["results"]
    assert found["name"] == "etl"
    assert found["matches"][0]["line"].strip() == "- run: echo needle"
    page = await api.get("/dags?perPage=1")
    assert [dag["fileName"] for dag in page["dags"]] == ["etl"]
    assert page["pagination"]["nextPage"] == 2
    [rich] = (await api.get("/dags?labels=team"))["dags"]
    assert rich["latestDAGRun"]["statusLabel"] == "succeeded"
    assert rich["recent"] == ["Succeeded"]

    await api.call("DELETE", "/dags/etl", status=204)
    await api.refusal("GET", "/dags/etl", 404)
    assert 'Did you mean "rich"?' in await api.refusal("GET", "/dags/rihc", 404)


async def test_labels_are_read_in_each_of_their_forms(api):
    for name, labels in {
        "text": "'team=a, daily'",
        "list": "[team=a, daily]",
        "map": "{team: a}",
    }.items():
        await api.create_dag(name, f"labels: {labels}\nsteps: [{{run: x}}]")
    for query, names in {
        "TEAM=a": ["list", "map", "text"],
        "team,daily": ["list", "text"],
        "a": [],
    }.items():
        assert [
            dag["fileName"] for dag in (await api.get(f"/dags?labels={query}"))["dags"]
        ] == names


async def test_a_dag_shows_its_schedule_its_graph_and_its_parameters(api, tenant):
    text = """
    schedule: "0 2 * * *"
    params:
      schema:
        type: object
        required: [DAY]
        properties:
          DAY: {type: string, enum: [mon, tue], description: Which day}
          SIZE: {type: integer, minimum: 1, default: 5}
          ANY: true
      values: {DAY: mon}
    steps:
      - {id: extract, run: x}
      - {id: load, depends: extract, action: noop}
    """
    await tenant.apply_dag(text, "etl")
    dag = await api.get("/dags/etl")
    assert dag["dag"]["schedule"] == [{"expression": "0 2 * * *"}]
    assert dag["nextRun"].endswith("T02:00:00Z")
    graph = {step["name"]: step["depends"] for step in dag["steps"]}
    assert graph == {"extract": [], "load": ["extract"]}
    params = {param["name"]: param for param in dag["params"]}
    assert (
        params["DAY"].items()
        >= {"default": "mon", "required": True, "enum": ["mon", "tue"]}.items()
    )
    assert params["SIZE"].items() >= {"type": "integer", "default": "5", "minimum": 1}.items()
    assert params["ANY"].items() >= {"type": "string", "default": None, "required": False}.items()


async def test_a_dag_that_has_become_invalid_is_still_shown(api, server, tenant):
    action = {"template": {"run": "echo hello"}, "input_schema": {"type": "object"}}
    await tenant.configure(baseConfig={"actions": {"greet": action}})
    await tenant.apply_dag("params: {A: b}\nsteps: [{action: greet}]", "etl")
    await server.settle()
    assert [param["name"] for param in (await api.get("/dags/etl"))["params"]] == ["A"]
    await tenant.configure(baseConfig=None)
    await server.settle()

    async def with_errors():
        dag = await api.get("/dags/etl")
        assert dag["errors"]
        return dag

    dag = await until(with_errors)
    assert dag["steps"] == []
    assert "greet" in dag["spec"]


async def test_a_route_without_a_namespace_means_default(server, admin, operator, global_admin):
    await Tenant(admin, "default").wait_until_ready()
    body = {"name": "etl", "spec": "steps: [{run: x}]"}
    await server.call("POST", "/dags", global_admin, body, 201)
    assert await admin.get(kinds.DAGS, "default", "etl")
    await server.call("DELETE", "/dags/etl", global_admin, status=204)
    assert not await admin.get(kinds.DAGS, "default", "etl")


async def test_dags_can_be_listed_and_edited_while_the_store_is_down(api, server, start_run):
    await start_run()
    server.store.refuse()
    [dag] = (await api.get("/dags"))["dags"]
    assert dag["latestDAGRun"] is None
    assert (await api.call("PUT", "/dags/etl", {"spec": TEXT}))["isChanged"]


@pytest.mark.parametrize(
    ("method", "path", "body", "refused_method"),
    [
        ("POST", "/dags", {"name": "other", "spec": TEXT}, "POST"),
        ("GET", "/dags/etl", None, "GET"),
        ("PUT", "/dags/etl", {"spec": TEXT}, "GET"),
        ("PUT", "/dags/etl", {"spec": TEXT}, "PATCH"),
        ("POST", "/dags/etl/suspend", {"suspend": True}, "PATCH"),
        ("DELETE", "/dags/etl", None, "DELETE"),
    ],
)
async def test_a_failure_of_kubernetes_is_reported_and_changes_no_dag(
    api, server, admin, tenant, method, path, body, refused_method
):
    await tenant.apply_dag(name="etl")
    before = await admin.list(kinds.DAGS, tenant.name)
    server.proxy.refuse(refused_method, f"{tenant.name}/dags", message="etcd is down")
    message = await api.refusal(method, path, 503, body)
    assert message == "Kubernetes did not answer the server: etcd is down"
    assert await admin.list(kinds.DAGS, tenant.name) == before


@pytest.mark.parametrize(
    ("code", "message", "status", "explanation"),
    [
        (400, 'admission webhook "x" denied the request: Not here.', 400, "Not here."),
        (422, "ValidatingAdmissionPolicy 'x' denied request: Not now.", 400, "Not now."),
        (500, "etcdserver: request is too large", 413, "It is too large for Kubernetes"),
    ],
)
async def test_a_refusal_by_kubernetes_reaches_the_caller_in_plain_words(
    api, server, code, message, status, explanation
):
    server.proxy.refuse("POST", "/dags", code, message)
    refusal = await api.refusal("POST", "/dags", status, {"name": "etl", "spec": TEXT})
    assert refusal.startswith(explanation)
