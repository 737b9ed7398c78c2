"""Routes for the run store's usage, and the one by which replicas share their previews."""

import secrets

from fastapi import Response

from kubedag.resources.store_usage import StoreUsage
from kubedag.server.auth.authenticator import bearer_token
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import ALL_NAMESPACES_PREFIX, Access, Call, Routes
from kubedag.server.runs.previews import PREVIEW_PATH
from kubedag.tenancy.permissions import Permission

route = Routes("namespaces")
all_namespaces_route = Routes("all namespaces", ALL_NAMESPACES_PREFIX)
replica_route = Routes("replicas", "")


@route("GET", "/store-usage", Permission.READ_NAMESPACE)
@all_namespaces_route("GET", "/store-usage", Access.ANY_USER)
async def get_store_usage(call: Call) -> StoreUsage:
    """Return how much of the run store is used. Only a global admin gets the volume's figures."""
    quotas = call.backend.quotas
    if call.namespace:
        # Another replica may have stored something.
        quotas.note_change(call.namespace)
    usage = await quotas.report(await call.list_namespaces_with(Permission.READ_NAMESPACE))
    if await call.allows(Permission.CREATE_NAMESPACES):
        return usage
    return usage.replace(volume=None)


@replica_route("GET", PREVIEW_PATH, Access.OWN_TOKEN, include_in_schema=False)
async def get_preview(call: Call, folder: str = "") -> Response:
    """Send another replica a run's preview. It has this replica's token from the store."""
    previews = call.backend.previews
    token = bearer_token(call.request.headers).encode(errors="replace")
    if not previews.replica or not secrets.compare_digest(token, previews.replica.token.encode()):
        raise HttpError(401, "This is not the token of this replica.")
    return Response(previews.get(folder) or b"")
