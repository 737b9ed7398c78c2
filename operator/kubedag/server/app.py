"""Builds the FastAPI application from the routes. As a program, it prints the OpenAPI document."""

import json
from typing import Any

from fastapi import FastAPI

from kubedag.server.agent import routes as agent
from kubedag.server.http.errors import add_error_handlers
from kubedag.server.routes import (
    audit,
    dags,
    health,
    imports,
    logs,
    namespaces,
    operator,
    pages,
    queues,
    runs,
    sign_in,
    storage,
    sync,
    webhooks,
)
from kubedag.server.routing.registry import API_PREFIX, Access, Call, GuardedRoute, Routes
from kubedag.server.runner_api import routes as runner_api
from kubedag_runner import __version__

route = Routes("server", API_PREFIX)

_ALL_ROUTES = (
    route,
    health.route,
    health.probe_route,
    namespaces.route,
    dags.route,
    dags.all_namespaces_route,
    runs.route,
    runs.all_namespaces_route,
    logs.route,
    queues.route,
    queues.all_namespaces_route,
    webhooks.route,
    sync.route,
    agent.route,
    agent.all_namespaces_route,
    agent.mcp_route,
    audit.route,
    operator.route,
    storage.route,
    storage.all_namespaces_route,
    storage.replica_route,
    imports.route,
    sign_in.route,
    pages.route,
    runner_api.route,
)


def create_app() -> FastAPI:
    """Return the application. Its `state.backend` must be a started Backend before it serves."""
    app = FastAPI(
        title="kubedag",
        version=__version__,
        openapi_url=None,
        redirect_slashes=False,
        separate_input_output_schemas=False,
    )
    app.router.route_class = GuardedRoute
    add_error_handlers(app)
    for routes in _ALL_ROUTES:
        routes.add_to(app)
    return app


@route("GET", "/openapi.json", Access.ANYONE)
async def get_openapi(call: Call) -> dict[str, Any]:
    """Return this document."""
    return document(call.request.app)


def document(app: FastAPI) -> dict[str, Any]:
    """Return the OpenAPI document. Bad input gets 400 here, so FastAPI's own 422 is left out."""
    openapi = app.openapi()
    for operations in openapi["paths"].values():
        for operation in operations.values():
            operation["responses"].pop("422", None)
    components = openapi["components"]
    for unused_schema in ("HTTPValidationError", "ValidationError"):
        components["schemas"].pop(unused_schema, None)
    bearer = {"type": "http", "scheme": "bearer", "description": "A Kubernetes token."}
    components["securitySchemes"] = {"bearer": bearer}
    return openapi


if __name__ == "__main__":
    print(json.dumps(document(create_app())))
