"""Work that grows with a tenant's workflow holds up no other request."""

import asyncio

import pytest

from kubedag.cluster import kinds
from kubedag.resources.spec_text import render_spec
from kubedag.resources.yaml_writer import to_yaml
from kubedag.server.dags.outline import build_outline
from kubedag.server.dags.search import search_text
from kubedag.server.routes import dags as dag_routes
from kubedag.server.routes import namespaces as namespace_routes
from kubedag.tenancy import validation
from kubedag.tenancy.config import check_base_config, check_dag, load_tenant
from kubedag.tenancy.drafts import check_draft
from kubedag_runner.loading.files import load_base_text
from tests.server.held_function import HeldFunction

TEXT = "steps: [{run: large}]"


@pytest.mark.parametrize(
    ("module", "function", "method", "path", "body"),
    [
        (dag_routes, check_draft, "POST", "/dags/validate", {"spec": TEXT}),
        (dag_routes, check_draft, "PUT", "/dags/etl", {"spec": TEXT}),
        (dag_routes, render_spec, "GET", "/dags/etl", None),
        (dag_routes, build_outline, "GET", "/dags/etl", None),
        (dag_routes, search_text, "GET", "/dags/search?q=a", None),
        (validation, check_dag, "GET", "/dags/etl", None),
        (validation, load_tenant, "GET", "/dags/etl", None),
        (namespace_routes, load_base_text, "PUT", "/base-config", {"spec": "env: {A: b}"}),
        (namespace_routes, check_base_config, "PUT", "", {"baseConfig": {"env": {"A": "b"}}}),
        (namespace_routes, to_yaml, "PUT", "/base-config", {"spec": "env: {A: b}"}),
    ],
)
async def test_another_request_is_answered_while_a_route_validates(
    api, server, tenant, monkeypatch, module, function, method, path, body
):
    await tenant.apply_dag(name="etl")
    await server.settle()
    held = HeldFunction(monkeypatch, module, function)
    request = asyncio.create_task(api.call(method, path, body))
    async with held.blocking():
        assert len((await api.get("/dags"))["dags"]) == 1
    await request


async def test_requests_are_answered_while_retention_validates(
    api, server, admin, start_run, monkeypatch
):
    await (await start_run()).finish()
    held = HeldFunction(monkeypatch, validation, check_dag)
    await admin.delete(kinds.RUNS, api.namespace, "first")
    async with held.blocking():
        assert len((await api.get("/dags"))["dags"]) == 1
    await server.settle()
