"""MCP, with the official client and the manual's configuration."""

import json
from contextlib import asynccontextmanager

import httpx2
from mcp import Client
from mcp.client.streamable_http import streamable_http_client

from kubedag.cluster import kinds
from tests.envtest.tenant import Tenant
from tests.manual import example
from tests.server.pod_stand_in import PodStandIn, step

ETL = 'schedule: "0 2 * * *"\nsteps:\n  - run: echo loaded\n'


@asynccontextmanager
async def connect(server, token, only_namespace=""):
    query = f"?namespace={only_namespace}" if only_namespace else ""
    own = {
        "https://kubedag.example.com": server.url,
        "?namespace=team-alpha": query,
        "TOKEN": token,
    }
    config = json.loads(example("agent", "/mcp", own))
    async with (
        httpx2.AsyncClient(headers=config["headers"], trust_env=False, timeout=60) as http,
        Client(streamable_http_client(config["url"], http_client=http)) as client,
    ):
        yield client


async def use(client, tool, *, is_error=False, **arguments):
    """Call a tool, and return its text."""
    result = await client.call_tool(tool, arguments)
    assert result.is_error == is_error, result
    return result.content[0].text


async def test_the_tools_are_listed_with_the_callers_namespaces(server, admin, tenant):
    await Tenant.create(admin)
    token = await tenant.add_member("manager")
    await server.settle()
    for only_namespace, default in (("", "default"), (tenant.name, tenant.name)):
        async with connect(server, token, only_namespace) as client:
            tools = (await client.list_tools()).tools
        assert [tool.name for tool in tools] == ["read", "patch", "start_run"]
        assert [tool.annotations.read_only_hint for tool in tools] == [True, False, False]
        assert tools[0].input_schema["properties"]["namespace"] == {
            "type": "string",
            "description": f"One of: {tenant.name}.",
            "default": default,
        }


async def test_a_manager_writes_and_starts_a_dag_and_a_viewer_reads_its_run(
    api, server, admin, tenant
):
    async with connect(server, await tenant.add_member("manager"), tenant.name) as manager:
        assert (
            await use(manager, "patch", dag="etl-daily", yaml=ETL) == 'Saved the DAG "etl-daily".'
        )
        await use(manager, "patch", dag="etl-daily", replaces="loaded", yaml="edited")
        await use(manager, "start_run", dag="etl-daily")
    dag = await admin.get(kinds.DAGS, tenant.name, "etl-daily")
    assert dag["spec"]["steps"] == [{"run": "echo edited"}]
    [run] = await tenant.runs()
    pod = await PodStandIn.attach(server, run)
    await pod.write("steps/1-step.out", "edited\n")
    await pod.finish(step("step_1"))

    async with connect(server, await tenant.add_member("viewer")) as viewer:
        place = {"namespace": tenant.name, "dag": "etl-daily"}
        log = await use(viewer, "read", what="log", step="step_1", **place)
        assert log == "stdout:\nedited\n\nstderr:\n"
        for what in ("dags", "runs", "run"):
            assert "etl-daily" in await use(viewer, "read", what=what, **place)
        assert "takes the role operator" in await use(viewer, "start_run", is_error=True, **place)
    assert [outcome for _, _, outcome in await api.audit_log("mcp")] == [*["done"] * 7, "refused"]


async def test_there_is_no_other_namespace_no_shell_and_nothing_without_a_token(
    api, server, admin, tenant
):
    other = await Tenant.create(admin)
    async with connect(server, await tenant.add_member("manager")) as manager:
        refusal = await use(manager, "read", is_error=True, what="dags", namespace=other.name)
        assert "may not read DAGs" in refusal
        refusal = await use(manager, "bash", is_error=True, command="id", namespace=tenant.name)
        assert refusal == 'There is no tool "bash".'
    async with connect(server, api.token, other.name) as confined:
        assert "alone" in await use(
            confined, "read", is_error=True, what="dags", namespace=tenant.name
        )
    assert await api.audit_log("mcp") == [("bash", "", "refused")]
    await server.refusal("POST", "/mcp", None, 401, {}, root="")
