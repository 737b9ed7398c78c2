"""Calls to the API server, with manifests as plain data."""

import json
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from kubernetes.aio import client, config

from kubedag.cluster.kinds import Kind
from kubedag.resources.base import Manifest

_FIELD_MANAGER = "kubedag"
_TIMEOUT = 30
_PAGE = 500


class ApiError(Exception):
    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code, self.message = code, message


@asynccontextmanager
async def connect() -> AsyncIterator["Cluster"]:
    """As the pod's service account, or else through the kubeconfig."""
    configuration = client.Configuration()
    if "KUBERNETES_SERVICE_HOST" in os.environ:
        config.load_incluster_config(client_configuration=configuration)
    else:
        await config.load_kube_config(client_configuration=configuration)
    async with client.ApiClient(configuration) as api:
        yield Cluster(api)


class Cluster:
    def __init__(self, api: Any) -> None:
        self._api = api

    async def request(
        self, method: str, path: str, body: Any = None, content: str = "json", **query: Any
    ) -> Manifest:
        request = await self._api.param_serialize(
            method,
            path,
            query_params=[(name, value) for name, value in query.items() if value],
            header_params={"Accept": "application/json", "Content-Type": f"application/{content}"},
            auth_settings=["BearerToken"],
        )
        response = await self._api.call_api(*request[:3], body, _request_timeout=_TIMEOUT)
        data = await response.read()
        try:
            answer: Manifest = json.loads(data)
        except ValueError:
            raise ApiError(response.status, data[:200].decode(errors="replace")) from None
        if response.status >= 300:
            raise ApiError(response.status, answer.get("message", ""))
        return answer

    async def get(self, kind: Kind, namespace: str, name: str) -> Manifest | None:
        try:
            return await self.request("GET", kind.path(namespace, name))
        except ApiError as error:
            if error.code != 404:
                raise
            return None

    async def pages(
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

    async def ensure(self, kind: Kind, manifest: Manifest) -> Manifest:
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

    async def delete(self, kind: Kind, namespace: str, name: str, **preconditions: str) -> None:
        options = {"propagationPolicy": "Background", "preconditions": preconditions}
        try:
            await self.request("DELETE", kind.path(namespace, name), options)
        except ApiError as error:
            if error.code != 404:
                raise


def merge_patch(before: Manifest, after: Manifest) -> Manifest:
    """The merge patch that turns one mapping into another."""
    patch: Manifest = dict.fromkeys(before.keys() - after.keys())
    for key, value in after.items():
        if value != (old := before.get(key)):
            both_maps = isinstance(value, dict) and isinstance(old, dict)
            patch[key] = merge_patch(before[key], value) if both_maps else value
    return patch
