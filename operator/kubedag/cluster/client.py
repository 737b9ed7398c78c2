"""Calls to the API server, with manifests as plain data."""

import json
import os
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any
from urllib.parse import urlencode

import aiohttp
from kubernetes.aio import client, config
from yaml import YAMLError

from kubedag.cluster.kinds import Kind
from kubedag.resources.base import Manifest
from kubedag_runner.errors import KubedagError, may_be_starting_up
from kubedag_runner.values.text import parse_json

_FIELD_MANAGER = "kubedag"
_TIMEOUT = 30
_CONNECT_TIMEOUT = 10
_WATCH_SECONDS = 300
_PAGE = 500

Query = Mapping[str, Any]


class ApiError(Exception):
    """The code is 0 where the API server did not answer."""

    def __init__(self, code: int, message: str, body: Manifest | None = None) -> None:
        super().__init__(message)
        self.code, self.message, self.body = code, message, body or {}

    @property
    def is_rejection(self) -> bool:
        """And not about the state of the API server, or of the control plane's own rights."""
        is_refusal = self.code in (400, 403, 404, 409, 413, 422)
        return is_refusal and not may_be_starting_up(self.code, self.message)


@asynccontextmanager
async def connect(
    kubeconfig: str | None = None, context: str | None = None
) -> AsyncIterator["KubernetesClient"]:
    """Through the kubeconfig, or in a pod that has none as its service account."""
    configuration = client.Configuration()
    paths = kubeconfig or os.environ.get("KUBECONFIG") or "~/.kube/config"
    has_file = any(os.path.isfile(os.path.expanduser(each)) for each in paths.split(os.pathsep))
    try:
        if has_file:
            await config.load_kube_config(paths, context, configuration, persist_config=False)
        elif "KUBERNETES_SERVICE_HOST" in os.environ and not kubeconfig:
            # At each request. The library would send a revoked token for up to a minute.
            read_token = partial(config.load_incluster_config, try_refresh_token=False)
            read_token(configuration)
            configuration.refresh_api_key_hook = read_token
            # aiohttp would look for a proxy and a netrc file in a thread, at each request.
            configuration.client_session_kwargs = {"trust_env": False}
        else:
            raise FileNotFoundError("there is no such file")
        api = client.ApiClient(configuration)
    except (config.ConfigException, OSError, ValueError, TypeError, YAMLError) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise KubedagError(f"The kubeconfig {paths} cannot be used: {cause}.") from None
    async with api:
        yield KubernetesClient(api)


class KubernetesClient:
    def __init__(self, api: Any, may_write: Callable[[], bool] = lambda: True) -> None:
        self._api, self._may_write = api, may_write

    def fenced(self, may_write: Callable[[], bool]) -> "KubernetesClient":
        """The same connection, which asks just before each write."""
        return KubernetesClient(self._api, may_write)

    @property
    def address(self) -> str:
        return str(self._api.configuration.host)

    @asynccontextmanager
    async def _open(
        self, method: str, path: str, body: Any, headers: dict[str, str], query: Query, wait: int
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        listed = {k: v if isinstance(v, list) else [v] for k, v in query.items() if v}
        request = await self._api.param_serialize(
            method,
            f"{path}?{urlencode(listed, doseq=True)}" if listed else path,
            header_params={"Accept": "application/json", "Content-Type": "application/json"}
            | headers,
            auth_settings=["BearerToken"],
        )
        if method != "GET" and not self._may_write():
            raise ApiError(409, "this replica is no longer the leader")
        timeout = aiohttp.ClientTimeout(sock_connect=_CONNECT_TIMEOUT, sock_read=wait)
        try:
            wrapped = await self._api.call_api(*request[:3], body, _request_timeout=timeout)
            async with wrapped.response as response:
                if response.status >= 300:
                    raise _refusal(response.status, await response.read())
                yield response
        except (aiohttp.ClientError, TimeoutError) as error:
            raise ApiError(0, str(error) or "it timed out") from None

    async def request(
        self, method: str, path: str, body: Any = None, content: str = "json", **query: Any
    ) -> Manifest:
        return await self.send(
            method, path, body, {"Content-Type": f"application/{content}"}, query
        )

    async def send(
        self,
        method: str,
        path: str,
        body: Any,
        headers: dict[str, str],
        query: Query,
        wait: int = _TIMEOUT,
    ) -> Manifest:
        async with self._open(method, path, body, headers, query, wait) as response:
            data = await response.read()
        try:
            answer: Manifest = json.loads(data or "{}")
        except ValueError:
            raise _refusal(0, data) from None
        return answer

    @asynccontextmanager
    async def relay(
        self, method: str, path: str, body: Any, headers: dict[str, str]
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """A request as it stands, with its query in the path."""
        async with self._open(method, path, body, headers, {}, _WATCH_SECONDS + 30) as response:
            yield response

    async def stream_bytes(
        self, path: str, headers: dict[str, str], query: Query, body: Any = None
    ) -> AsyncIterator[bytes]:
        async with self._open(
            "GET" if body is None else "POST", path, body, headers, query, _WATCH_SECONDS + 30
        ) as response:
            async for chunk in response.content.iter_any():
                yield chunk

    async def stream_json_lines(
        self, path: str, headers: dict[str, str], query: Query, body: Any = None
    ) -> AsyncIterator[Manifest]:
        """A stream with one JSON document on each line."""
        held = b""
        async for chunk in self.stream_bytes(path, headers, query, body):
            *whole, held = (held + chunk).split(b"\n")
            for line in filter(None, whole):
                yield json.loads(line)

    async def watch(self, kind: Kind, version: int, labels: str = "") -> AsyncIterator[Manifest]:
        """Yield the events after a resource version, until the watch times out in some minutes."""
        query = {
            "watch": 1,
            "resourceVersion": version,
            "labelSelector": labels,
            "allowWatchBookmarks": "true",
            "timeoutSeconds": _WATCH_SECONDS,
        }
        async for event in self.stream_json_lines(kind.path(), {}, query):
            if event["type"] == "ERROR":
                raise ApiError(event["object"]["code"], event["object"]["message"])
            yield event

    async def get(self, kind: Kind, namespace: str, name: str) -> Manifest | None:
        try:
            return await self.request("GET", kind.path(namespace, name))
        except ApiError as error:
            if error.code != 404:
                raise
            return None

    async def list_pages(
        self, kind: Kind, namespace: str = "", labels: str = "", size: int = _PAGE
    ) -> AsyncIterator[Manifest]:
        query = {"labelSelector": labels, "limit": size, "continue": ""}
        while True:
            page = await self.request("GET", kind.path(namespace), None, "json", **query)
            yield page
            query["continue"] = page["metadata"].get("continue", "")
            if not query["continue"]:
                return

    async def has_any(self, kind: Kind, namespace: str) -> bool:
        return bool((await self.request("GET", kind.path(namespace), limit=1))["items"])

    async def create(self, kind: Kind, manifest: Manifest) -> Manifest:
        path = kind.path(manifest["metadata"].get("namespace", ""))
        return await self.request("POST", path, manifest, fieldManager=_FIELD_MANAGER)

    async def create_or_get(self, kind: Kind, manifest: Manifest) -> Manifest:
        """Create it, or else get the one that has its name."""
        metadata = manifest["metadata"]
        try:
            return await self.create(kind, manifest)
        except ApiError as error:
            if error.code != 409:
                raise
            return await self.request(
                "GET", kind.path(metadata.get("namespace", ""), metadata["name"])
            )

    async def apply(self, kind: Kind, manifest: Manifest) -> Manifest:
        path = kind.path(manifest["metadata"].get("namespace", ""), manifest["metadata"]["name"])
        return await self.request(
            "PATCH", path, manifest, "apply-patch+yaml", fieldManager=_FIELD_MANAGER, force="true"
        )

    async def patch(
        self, kind: Kind, namespace: str, name: str, patch: Any, subresource: str = ""
    ) -> Manifest:
        """A mapping is a merge patch, and a list is a JSON patch."""
        content = "json-patch+json" if isinstance(patch, list) else "merge-patch+json"
        path = kind.path(namespace, name, subresource)
        return await self.request("PATCH", path, patch, content, fieldManager=_FIELD_MANAGER)

    async def delete(
        self, kind: Kind, namespace: str, name: str, *, at_once: bool = False, **preconditions: str
    ) -> None:
        options: Manifest = {"propagationPolicy": "Background", "preconditions": preconditions}
        options |= {"gracePeriodSeconds": 0} if at_once else {}
        try:
            await self.request("DELETE", kind.path(namespace, name), options)
        except ApiError as error:
            if error.code != 404:
                raise


def _refusal(code: int, data: bytes) -> ApiError:
    body = parse_json(text := data.decode(errors="replace"))
    if isinstance(body, dict):
        return ApiError(code, str(body.get("message", code)), body)
    return ApiError(code, " ".join(text[:200].split()))


def merge_patch(before: Manifest, after: Manifest) -> Manifest:
    """The merge patch that turns one mapping into another."""
    patch: Manifest = dict.fromkeys(before.keys() - after.keys())
    for key, value in after.items():
        if value != (old := before.get(key)):
            both_maps = isinstance(value, dict) and isinstance(old, dict)
            patch[key] = merge_patch(before[key], value) if both_maps else value
    return patch
