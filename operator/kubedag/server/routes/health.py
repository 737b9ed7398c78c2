"""The health checks: one for monitoring, and one for the kubelet's liveness probe."""

from kubedag.resources.base import ApiModel
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import API_PREFIX, Access, Call, Routes
from kubedag_runner import __version__

route = Routes("server", API_PREFIX)
probe_route = Routes("probes", "")

_STORE_CHECK_INTERVAL_SECONDS = 2
"""Anyone may ask for the health, so the writes that this causes are limited."""


class Health(ApiModel):
    """The answer of a server that is healthy."""

    status: str
    version: str


@route("GET", "/health", Access.ANYONE)
async def get_health(call: Call) -> Health:
    """Answer 503 while the run store takes no writes, or a background task keeps crashing."""
    health = await get_liveness(call)
    app_state = call.request.app.state
    clock = call.backend.clock
    if clock.monotonic() >= getattr(app_state, "next_store_check", 0):
        await call.backend.objects.put("health", b"ok")
        app_state.next_store_check = clock.monotonic() + _STORE_CHECK_INTERVAL_SECONDS
    return health


@probe_route("GET", "/livez", Access.ANYONE, include_in_schema=False)
async def get_liveness(call: Call) -> Health:
    """Answer 503 while a background task keeps crashing, so that the server is restarted.

    The store is not checked, because DAGs can be managed while it is down.
    """
    if call.backend.supervisor.crash_looping():
        # A task's name may hold that of a namespace, and anyone may call this route.
        raise HttpError(503, "A background task keeps crashing. The server's log has the cause.")
    return Health(status="healthy", version=__version__)
