"""Puts the routes together."""

import json
import time
from typing import Any

from fastapi import FastAPI

from kubedag.resources.base import ApiModel
from kubedag.server.http.errors import answer_faults
from kubedag.server.http.routing import API, Access, Call, GuardedRoute, Routes
from kubedag.server.routes import (
    agent,
    audit,
    dags,
    imports,
    logs,
    namespaces,
    pages,
    queues,
    runs,
    sync,
    webhooks,
)
from kubedag.server.runner_api import pods, workloads
from kubedag_runner import __version__

route = Routes("server", API)

_SECONDS_BETWEEN_PROBES = 2


class Health(ApiModel):
    status: str
    version: str


@route("GET", "/health", Access.ANYONE)
async def get_health(call: Call) -> Health:
    """503 while the run store takes no writes."""
    state = call.request.app.state
    if time.monotonic() > getattr(state, "healthy_until", 0):
        await call.backend.objects.put("health", b"ok")
        state.healthy_until = time.monotonic() + _SECONDS_BETWEEN_PROBES
    return Health(status="healthy", version=__version__)


@route("GET", "/openapi.json", Access.ANYONE)
async def get_openapi(call: Call) -> dict[str, Any]:
    """This document."""
    return document(call.request.app)


def document(app: FastAPI) -> dict[str, Any]:
    """Bad input gets 400 here, so FastAPI's own 422 is left out."""
    described = app.openapi()
    for operation in (each for path in described["paths"].values() for each in path.values()):
        operation["responses"].pop("422", None)
    for unused in ("HTTPValidationError", "ValidationError"):
        described["components"]["schemas"].pop(unused, None)
    bearer = {"type": "http", "scheme": "bearer", "description": "A Kubernetes token."}
    described["components"]["securitySchemes"] = {"bearer": bearer}
    return described


def create_app() -> FastAPI:
    """Its `state.backend` must be set before it serves."""
    app = FastAPI(
        title="kubedag",
        version=__version__,
        openapi_url=None,
        redirect_slashes=False,
        separate_input_output_schemas=False,
    )
    app.router.route_class = GuardedRoute
    answer_faults(app)
    topics = (
        namespaces,
        dags,
        runs,
        logs,
        queues,
        webhooks,
        sync,
        agent,
        audit,
        imports,
        pages,
        pods,
        workloads,
    )
    route.add_to(app)
    for topic in topics:
        for routes in (each for each in vars(topic).values() if isinstance(each, Routes)):
            routes.add_to(app)
    return app


if __name__ == "__main__":
    print(json.dumps(document(create_app())))
