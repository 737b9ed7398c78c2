"""Reaches the server with nothing but a kubeconfig: through the API server's proxy, in a
Session."""

import asyncio
import json
import logging
import secrets
from argparse import Namespace
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError, KubernetesClient, connect
from kubedag.resources import session
from kubedag.resources.base import Manifest
from kubedag.resources.pages import PAGE_HEADER
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import DEFAULT_NAMESPACE, check_namespace, is_file_name, resource_name

T = TypeVar("T")

_LONGEST_ANSWER = 300
"""In seconds. A first pull of a large repository takes a while."""


class ServerError(KubedagError):
    """By the server, or on the way to it."""

    def __init__(self, message: str, code: str, status: int = 503) -> None:
        super().__init__(message)
        self.code, self.status = code, status

    @property
    def may_pass(self) -> bool:
        return self.code == "unavailable"


def run_on_cluster(
    command: Callable[[Namespace, "ServerClient"], Awaitable[int | None]], arguments: Namespace
) -> int | None:
    # The Kubernetes client only logs why a credential plugin failed.
    logging.basicConfig(format="%(message)s", level=logging.ERROR)

    async def run() -> int | None:
        async with connect(arguments.kubeconfig, arguments.context) as cluster:
            return await command(arguments, ServerClient(cluster))

    return asyncio.run(run())


def namespace_of(arguments: Namespace) -> str:
    return check_namespace(arguments.namespace or DEFAULT_NAMESPACE)


def dag_of(arguments: Namespace) -> tuple[str, str]:
    """The namespace and the DAG that the command names."""
    target = arguments.target
    if is_file_name(target):
        raise KubedagError(
            f"This command takes a DAG on the cluster, such as {resource_name(target)}, and not "
            "a file."
        )
    namespace, slash, name = target.rpartition("/")
    if slash and arguments.namespace not in (None, namespace):
        raise KubedagError(
            f'"{target}" and --namespace {arguments.namespace} contradict each other.'
        )
    if not name.strip("."):
        raise KubedagError(f'"{target}" names no DAG. Write NAMESPACE/NAME or NAME.')
    return check_namespace(namespace) if slash else namespace_of(arguments), resource_name(name)


class ServerClient:
    def __init__(self, cluster: KubernetesClient) -> None:
        self.cluster = cluster
        self._root = ""
        self._headers: dict[str, str] = {}

    async def call(self, method: str, path: str, body: Any = None, **query: Any) -> Manifest:
        while True:
            async with self._signed_in():
                kind = (
                    {"Content-Type": "application/octet-stream"} if isinstance(body, bytes) else {}
                )
                return await self.cluster.send(
                    method, self._root + path, body, self._headers | kind, query, _LONGEST_ANSWER
                )

    async def home(self) -> str:
        """The namespace in which kubedag is installed."""
        async with self._signed_in():
            pass
        return self._root.split("/")[4]

    async def pages(self, path: str, field: str, **query: Any) -> list[Manifest]:
        items: list[Manifest] = []
        page = pages = 1
        while page <= pages:
            answer = await self.call("GET", path, page=page, perPage=500, **query)
            items += answer[field]
            page, pages = page + 1, answer["pagination"]["totalPages"]
        return items

    async def events(self, path: str, body: Any = None, **query: Any) -> AsyncIterator[Manifest]:
        while True:
            async with self._signed_in():
                async for event in self.cluster.stream_json_lines(
                    self._root + path, self._headers, query, body
                ):
                    yield event
                return

    async def download(self, path: str, query: Manifest) -> AsyncIterator[bytes]:
        while True:
            async with self._signed_in():
                async for chunk in self.cluster.stream_bytes(
                    self._root + path, self._headers, query
                ):
                    yield chunk
                return

    async def relay(
        self, method: str, path: str, body: bytes, answer: Callable[[Any, str], Awaitable[T]]
    ) -> T:
        """Passes on a browser's request. `answer` gets the response, and the proxy's own path."""
        while True:
            async with self._signed_in():
                proxy = self._root.removesuffix("/api/v1")
                # The Kubernetes client would encode a JSON body a second time.
                data = json.loads(body) if body else None
                async with self.cluster.relay(
                    method, proxy + path, data, self._headers | {PAGE_HEADER: "1"}
                ) as response:
                    return await answer(response, proxy)

    @asynccontextmanager
    async def _signed_in(self) -> AsyncIterator[None]:
        """Where an old Session has expired, the block ends quietly and its loop tries again."""
        is_fresh = not self._headers
        try:
            if is_fresh:
                await self._sign_in()
            yield
        except ApiError as error:
            if error.code != 401 or is_fresh:
                raise self._explained(error) from None
            self._headers = {}

    async def _sign_in(self) -> None:
        review = await self.cluster.create(kinds.SELF_REVIEWS, {"metadata": {}})
        user, secret = (
            session.User.model_validate(review["status"]["userInfo"]),
            secrets.token_urlsafe(),
        )
        try:
            created = await self.cluster.create(kinds.SESSIONS, session.session_for(user, secret))
        except ApiError as error:
            # Without the chart's role, someone who is not the cluster's admin gets 403 and not 404.
            if error.code == 404 or (error.code == 403 and "cannot create" in error.message):
                message = f"kubedag is not installed in the cluster at {self.cluster.address}."
                raise ServerError(message, "not_installed") from None
            raise
        self._root, self._headers = f"{created['spec']['server']}/api/v1", {session.HEADER: secret}

    def _explained(self, error: ApiError) -> ServerError:
        address = self.cluster.address
        if isinstance(code := error.body.get("code"), str):
            return ServerError(error.message, code, error.code)
        if error.code == 0:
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
