"""The client for the Kubernetes API. Objects are passed and returned as plain manifests."""

import json
import re
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from http import HTTPStatus
from typing import Any
from urllib.parse import urlencode

import aiohttp

from kubedag.cluster import kinds
from kubedag.cluster.connection import Connection, open_connection
from kubedag.cluster.errors import ApiError, parse_error
from kubedag.cluster.kinds import Kind
from kubedag.resources.base import Manifest, Metadata
from kubedag_runner.errors import is_quota_conflict

_FIELD_MANAGER = "kubedag"
_READ_TIMEOUT_SECONDS = 30
_CONNECT_TIMEOUT_SECONDS = 10
_WATCH_SECONDS = 300
_STREAM_TIMEOUT_SECONDS = _WATCH_SECONDS + 30
_PAGE_SIZE = 500
_JSON_HEADERS = {"Accept": "application/json", "Content-Type": "application/json"}
_METADATA_ONLY = {"Accept": "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1"}
_METADATA_LIST = {"Accept": "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"}
_MAX_QUOTA_CONFLICTS = 8

Query = Mapping[str, Any]
"""Query parameters. An empty value is left out, and a list repeats its parameter."""


@asynccontextmanager
async def connect(
    kubeconfig: str | None = None, context: str | None = None
) -> AsyncIterator["KubernetesClient"]:
    """Connect through a kubeconfig or, in a pod that has none, as its service account."""
    connection = await open_connection(kubeconfig, context)
    async with connection.api:
        yield KubernetesClient(connection)


class KubernetesClient:
    """One connection pool to the API server. Every method raises ApiError when a call fails."""

    def __init__(
        self, connection: Connection, may_write: Callable[[], bool] = lambda: True
    ) -> None:
        self._connection = connection
        self._api = connection.api
        self._may_write = may_write

    def fenced(self, may_write: Callable[[], bool]) -> "KubernetesClient":
        """Return a client on the same connections that asks `may_write` just before each write."""
        return KubernetesClient(self._connection, may_write)

    @property
    def address(self) -> str:
        return str(self._api.configuration.host)

    async def version(self) -> tuple[int, ...]:
        """Return the API server's major and minor version."""
        answer = await self.request("GET", "/version")
        return tuple(int(number) for number in re.findall(r"\d+", answer["gitVersion"])[:2])

    async def get(self, kind: Kind, namespace: str, name: str) -> Manifest | None:
        """Return an object, or None if it does not exist."""
        return await self._get_if_present(kind.path(namespace, name), {})

    async def get_metadata(self, kind: Kind, namespace: str, name: str) -> Metadata | None:
        """Return an object's metadata without fetching the rest, or None if it does not exist."""
        answer = await self._get_if_present(kind.path(namespace, name), _METADATA_ONLY)
        return Metadata.model_validate(answer["metadata"]) if answer else None

    async def _get_if_present(self, path: str, headers: dict[str, str]) -> Manifest | None:
        try:
            return await self.send("GET", path, None, headers, {})
        except ApiError as error:
            if error.code != HTTPStatus.NOT_FOUND:
                raise
            return None

    async def list_pages(
        self,
        kind: Kind,
        namespace: str = "",
        labels: str = "",
        size: int = _PAGE_SIZE,
        *,
        fields: str = "",
        is_metadata_only: bool = False,
    ) -> AsyncIterator[Manifest]:
        """Yield a list in pages, so that a large one is never in memory at once."""
        query = {"labelSelector": labels, "fieldSelector": fields, "limit": size, "continue": ""}
        headers = _METADATA_LIST if is_metadata_only else {}
        while True:
            page = await self.send("GET", kind.path(namespace), None, headers, query)
            yield page
            query["continue"] = page["metadata"].get("continue", "")
            if not query["continue"]:
                return

    async def has_any(self, kind: Kind, namespace: str) -> bool:
        page = await self.request("GET", kind.path(namespace), limit=1)
        return bool(page["items"])

    async def watch(
        self, kind: Kind, version: int, labels: str = "", fields: str = ""
    ) -> AsyncIterator[Manifest]:
        """Yield the events after a resource version, until the watch times out in some minutes."""
        query = {
            "watch": 1,
            "resourceVersion": version,
            "labelSelector": labels,
            "fieldSelector": fields,
            "allowWatchBookmarks": "true",
            "timeoutSeconds": _WATCH_SECONDS,
        }
        async for event in self.stream_json_lines(kind.path(), {}, query):
            if event["type"] == "ERROR":
                raise ApiError(event["object"]["code"], event["object"]["message"])
            yield event

    async def create(self, kind: Kind, manifest: Manifest, *, is_dry_run: bool = False) -> Manifest:
        """Create an object. One that holds settings is refused if it has an unknown field."""
        query = {
            "fieldManager": _FIELD_MANAGER,
            "fieldValidation": "Strict" if kind in (kinds.PODS, kinds.JOBS) else "",
            "dryRun": "All" if is_dry_run else "",
        }
        path = kind.path(manifest["metadata"].get("namespace", ""))
        for _ in range(_MAX_QUOTA_CONFLICTS):
            try:
                return await self.send("POST", path, manifest, {}, query)
            except ApiError as error:
                if not is_quota_conflict(error.code, error.body):
                    raise
        return await self.send("POST", path, manifest, {}, query)

    async def create_or_get(
        self, kind: Kind, manifest: Manifest, *, is_dry_run: bool = False
    ) -> Manifest:
        """Create an object, or return the one that already has its name."""
        try:
            return await self.create(kind, manifest, is_dry_run=is_dry_run)
        except ApiError as error:
            # Admission comes first, so a full quota also refuses to create what exists already.
            if not error.is_already_exists and error.code != HTTPStatus.FORBIDDEN:
                raise
            existing = await self._get_if_present(_path_of(kind, manifest), {})
            if not existing:
                raise
            return existing

    async def apply(self, kind: Kind, manifest: Manifest) -> Manifest:
        """Server-side apply an object, taking over the fields that others have set."""
        return await self.request(
            "PATCH",
            _path_of(kind, manifest),
            manifest,
            "apply-patch+yaml",
            fieldManager=_FIELD_MANAGER,
            force="true",
        )

    async def patch(
        self, kind: Kind, namespace: str, name: str, patch: Any, subresource: str = ""
    ) -> Manifest:
        """Patch an object. A mapping is sent as a merge patch, and a list as a JSON patch."""
        content = "json-patch+json" if isinstance(patch, list) else "merge-patch+json"
        path = kind.path(namespace, name, subresource)
        return await self.request("PATCH", path, patch, content, fieldManager=_FIELD_MANAGER)

    async def delete(
        self, kind: Kind, namespace: str, name: str, *, at_once: bool = False, **preconditions: str
    ) -> None:
        """Delete an object if it exists. The preconditions are `uid` and `resourceVersion`."""
        options: Manifest = {"propagationPolicy": "Background", "preconditions": preconditions}
        if at_once:
            options["gracePeriodSeconds"] = 0
        try:
            await self.request("DELETE", kind.path(namespace, name), options)
        except ApiError as error:
            if error.code != HTTPStatus.NOT_FOUND:
                raise

    async def request(
        self, method: str, path: str, body: Any = None, content: str = "json", **query: Any
    ) -> Manifest:
        """Call any path. `content` is the body's media type, without `application/`."""
        headers = {"Content-Type": f"application/{content}"}
        return await self.send(method, path, body, headers, query)

    async def send(
        self,
        method: str,
        path: str,
        body: Any,
        headers: dict[str, str],
        query: Query,
        wait: int = _READ_TIMEOUT_SECONDS,
    ) -> Manifest:
        """Call any path with further headers, and wait up to `wait` seconds for its JSON."""
        async with (
            self._connection.calls,
            self._open(method, path, body, headers, query, wait) as response,
        ):
            data = await response.read()
        try:
            answer: Manifest = json.loads(data or "{}")
        except ValueError:
            raise parse_error(0, data) from None
        return answer

    @asynccontextmanager
    async def relay(
        self, method: str, path: str, body: Any, headers: dict[str, str]
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Pass on a request whose query is already in its path, and yield the raw response."""
        async with self._open(method, path, body, headers, {}, _STREAM_TIMEOUT_SECONDS) as response:
            yield response

    async def stream_bytes(
        self, path: str, headers: dict[str, str], query: Query, body: Any = None
    ) -> AsyncGenerator[bytes]:
        """Yield a response as it arrives. With a body, the request is a POST."""
        method = "GET" if body is None else "POST"
        timeout = _STREAM_TIMEOUT_SECONDS
        async with self._open(method, path, body, headers, query, timeout) as response:
            async for chunk in response.content.iter_any():
                yield chunk

    async def stream_json_lines(
        self, path: str, headers: dict[str, str], query: Query, body: Any = None
    ) -> AsyncIterator[Manifest]:
        """Yield the documents of a response that has one JSON document on each line."""
        partial_line = b""
        async for chunk in self.stream_bytes(path, headers, query, body):
            *lines, partial_line = (partial_line + chunk).split(b"\n")
            for line in lines:
                if line:
                    yield json.loads(line)

    @asynccontextmanager
    async def _open(
        self,
        method: str,
        path: str,
        body: Any,
        headers: dict[str, str],
        query: Query,
        read_timeout_seconds: int,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        timeout = aiohttp.ClientTimeout(
            sock_connect=_CONNECT_TIMEOUT_SECONDS, sock_read=read_timeout_seconds
        )
        call = partial(self._call, method, _with_query(path, query), body, headers, timeout)
        try:
            token = self._connection.token
            response = await call()
            is_token_refused = response.status == HTTPStatus.UNAUTHORIZED
            if is_token_refused and await self._connection.renew_token(token):
                response.release()
                response = await call()
            async with response:
                if response.status >= HTTPStatus.MULTIPLE_CHOICES:
                    raise parse_error(response.status, await response.read())
                yield response
        except (aiohttp.ClientError, TimeoutError) as error:
            raise ApiError(0, str(error) or "it timed out") from None

    async def _call(
        self,
        method: str,
        path: str,
        body: Any,
        headers: dict[str, str],
        timeout: aiohttp.ClientTimeout,
    ) -> aiohttp.ClientResponse:
        _, url, signed_headers, *_ = await self._api.param_serialize(
            method, path, header_params=_JSON_HEADERS | headers, auth_settings=["BearerToken"]
        )
        if method != "GET" and not self._may_write():
            raise ApiError(HTTPStatus.CONFLICT.value, "this replica is no longer the leader")
        wrapped = await self._api.call_api(
            method, url, signed_headers, body, _request_timeout=timeout
        )
        response: aiohttp.ClientResponse = wrapped.response
        return response


def _path_of(kind: Kind, manifest: Manifest) -> str:
    metadata = manifest["metadata"]
    return kind.path(metadata.get("namespace", ""), metadata["name"])


def _with_query(path: str, query: Query) -> str:
    parameters = {name: value for name, value in query.items() if value}
    return f"{path}?{urlencode(parameters, doseq=True)}" if parameters else path


def merge_patch(before: Manifest, after: Manifest) -> Manifest:
    """Return the JSON merge patch that turns one mapping into another."""
    removed_keys = before.keys() - after.keys()
    patch: Manifest = dict.fromkeys(removed_keys, None)
    for key, new in after.items():
        old = before.get(key)
        if new == old:
            continue
        if isinstance(old, dict) and isinstance(new, dict):
            patch[key] = merge_patch(old, new)
        else:
            patch[key] = new
    return patch
