"""Calls the kubedag server with nothing but a kubeconfig.

Requests go through the API server's proxy, which does not pass the user's identity on. So the
client first creates a Session as that user, and then sends the Session's secret with each request.
"""

import argparse
import asyncio
import json
import logging
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient, connect
from kubedag.cluster.errors import ApiError
from kubedag.resources import session
from kubedag.resources.base import Manifest
from kubedag.resources.csrf import CSRF_HEADER
from kubedag_runner.errors import KubedagError

T = TypeVar("T")

MAX_PAGE_SIZE = 500
_API_PREFIX = "/api/v1"
_REQUEST_TIMEOUT_SECONDS = 300
"""It is this long because the first pull of a large repository takes a while."""


class ServerError(KubedagError):
    """A request was refused by the server, or failed on the way to it."""

    def __init__(self, message: str, code: str, status: int = 503) -> None:
        super().__init__(message)
        self.code = code
        """The server's code for the error, such as "not_found"."""
        self.status = status

    @property
    def is_retryable(self) -> bool:
        return self.code == "unavailable"


def run_on_cluster(
    command: Callable[[argparse.Namespace, "ServerClient"], Awaitable[int | None]],
    arguments: argparse.Namespace,
) -> int | None:
    """Connect to the cluster that the arguments choose, and run a command with a client for it."""
    # The Kubernetes client only logs why a credential plugin failed, so its errors must be shown.
    logging.basicConfig(format="%(message)s", level=logging.ERROR)

    async def run() -> int | None:
        async with connect(arguments.kubeconfig, arguments.context) as cluster:
            return await command(arguments, ServerClient(cluster))

    return asyncio.run(run())


class ServerClient:
    """A client for the server's REST API. Paths are given without `/api/v1`.

    Each request is in a loop that runs a second time only if the Session had expired.
    """

    def __init__(self, cluster: KubernetesClient) -> None:
        self.cluster = cluster
        self._proxy_path = ""
        """Where the API server proxies to kubedag's Service. The Session says so."""
        self._session_headers: dict[str, str] = {}

    async def request(self, method: str, path: str, body: Any = None, **query: Any) -> Manifest:
        """Send a request whose body is JSON data or bytes, and return the JSON response."""
        while True:
            async with self._signed_in():
                headers = dict(self._session_headers)
                if isinstance(body, bytes):
                    headers["Content-Type"] = "application/octet-stream"
                return await self.cluster.send(
                    method, self._api_path(path), body, headers, query, _REQUEST_TIMEOUT_SECONDS
                )

    async def list_all(self, path: str, field: str, **query: Any) -> list[Manifest]:
        """Return the items in `field` from every page of a list."""
        items: list[Manifest] = []
        page = 1
        while True:
            response = await self.request("GET", path, page=page, perPage=MAX_PAGE_SIZE, **query)
            items += response[field]
            if page >= response["pagination"]["totalPages"]:
                return items
            page += 1

    async def stream_events(
        self, path: str, body: Any = None, **query: Any
    ) -> AsyncIterator[Manifest]:
        """Yield each line of a JSON lines response."""
        while True:
            async with self._signed_in():
                async for event in self.cluster.stream_json_lines(
                    self._api_path(path), self._session_headers, query, body
                ):
                    yield event
                return

    async def download(self, path: str, query: Manifest) -> AsyncIterator[bytes]:
        """Yield a response's body in chunks."""
        while True:
            async with self._signed_in():
                async for chunk in self.cluster.stream_bytes(
                    self._api_path(path), self._session_headers, query
                ):
                    yield chunk
                return

    async def relay(
        self,
        method: str,
        path: str,
        body: bytes,
        handle_response: Callable[[Any, str], Awaitable[T]],
    ) -> T:
        """Forward a browser's request, whose path starts at the server's root.

        `handle_response` is given the response and the path of the API server's proxy.
        """
        while True:
            async with self._signed_in():
                # The Kubernetes client encodes a JSON body itself, so it is decoded first.
                data = json.loads(body) if body else None
                headers = self._session_headers | {CSRF_HEADER: "1"}
                async with self.cluster.relay(
                    method, self._proxy_path + path, data, headers
                ) as response:
                    return await handle_response(response, self._proxy_path)

    async def install_namespace(self) -> str:
        """Return the Kubernetes namespace in which kubedag is installed."""
        async with self._signed_in():
            pass
        # The path is /api/v1/namespaces/<namespace>/services/...
        return self._proxy_path.split("/")[4]

    def _api_path(self, path: str) -> str:
        return f"{self._proxy_path}{_API_PREFIX}{path}"

    @asynccontextmanager
    async def _signed_in(self) -> AsyncIterator[None]:
        """Run a block with a Session, and turn its errors into `ServerError`.

        If an earlier Session has expired, the error is swallowed, and the caller's loop signs in
        again. A 401 with a new Session is raised, so the loop always ends.
        """
        is_new_session = not self._session_headers
        try:
            if is_new_session:
                await self._sign_in()
            yield
        except ApiError as error:
            has_session_expired = error.code == 401 and not is_new_session
            if not has_session_expired:
                raise self._to_server_error(error) from None
            self._session_headers = {}

    async def _sign_in(self) -> None:
        review = await self.cluster.create(kinds.SELF_REVIEWS, {"metadata": {}})
        user = session.User.model_validate(review["status"]["userInfo"])
        secret = secrets.token_urlsafe()
        try:
            created = await self.cluster.create(
                kinds.SESSIONS, session.session_manifest(user, secret)
            )
        except ApiError as error:
            # Without the chart's role, someone who is not the cluster's admin gets 403 and not 404.
            lacks_role = error.code == 403 and "cannot create" in error.message
            if error.code == 404 or lacks_role:
                message = f"kubedag is not installed in the cluster at {self.cluster.address}."
                raise ServerError(message, "not_installed") from None
            raise
        self._proxy_path = created["spec"]["server"]
        self._session_headers = {session.HEADER: secret}

    def _to_server_error(self, error: ApiError) -> ServerError:
        # The server's own errors have a text code. Kubernetes' have a number there.
        code = error.body.get("code")
        if isinstance(code, str):
            return ServerError(error.message, code, error.code)

        address = self.cluster.address
        has_no_response = error.code == 0
        if has_no_response:
            return ServerError(
                f"The cluster at {address} cannot be reached: {error.message}", "unavailable"
            )
        if error.code == 401 or '"system:anonymous"' in error.message:
            return ServerError(
                f"The cluster at {address} does not accept the kubeconfig's credentials.",
                "unauthorized",
            )
        if error.code >= 500:
            return ServerError(
                f"The kubedag server is not answering: {error.message}.", "unavailable"
            )
        return ServerError(f"The cluster refused the request: {error.message}.", "refused")
