"""The operator's calls to the kubedag server, which alone can read and write the run store."""

import json
import logging
from io import BytesIO
from pathlib import Path
from typing import Any

import aiohttp

from kubedag.resources.audit import AuditRecord
from kubedag.resources.base import ApiModel
from kubedag.resources.store_usage import StoreUsage
from kubedag.settings import ServerAccess
from kubedag_runner.errors import KubedagError
from kubedag_runner.system.tls import client_tls

_TIMEOUT = aiohttp.ClientTimeout(total=4.5)
"""Two tries fit in the 10 seconds that the API server gives a webhook."""

_REFUSALS_OF_ONE_RUN = (400, 404, 409, 413)
_MAX_ERROR_BYTES = 300

_log = logging.getLogger(__name__)


class ServerError(OSError):
    """The server has refused a call, or has not answered."""

    def __init__(self, message: str, is_about_the_run: bool = False) -> None:
        super().__init__(message)
        self.is_about_the_run = is_about_the_run
        """Whether the same call for another run may well succeed."""


class StoredRunState(ApiModel):
    """What the store has of a run that has a DAGRun."""

    uid: str
    is_settled: bool
    has_plan: bool


class ServerClient:
    """Calls the server with the projected token in `token_file`, which the kubelet rotates."""

    def __init__(self, access: ServerAccess, token_file: Path) -> None:
        self._access = access
        self._token_file = token_file

    async def is_healthy(self) -> bool:
        return await self._request("GET", "api/v1/health") is not None

    async def has_history(self, namespace: str) -> bool:
        """Whether the store holds a run of the namespace. Raises KubedagError if unknown."""
        path = f"api/v1/namespaces/{namespace}/dag-runs?limit=1"
        page = await self._request("GET", path) or await self._request("GET", path)
        if page is None:
            raise KubedagError(
                "The kubedag server is not answering, so the namespace's run history cannot be "
                "checked. Try again when it is up."
            )
        return bool(page["dagRuns"])

    async def add_to_audit_log(self, records: list[AuditRecord]) -> bool:
        """Send records, and return whether the server took them."""
        body = {"records": [record.model_dump(mode="json", by_alias=True) for record in records]}
        return await self._request("POST", "operator/v1/audit", body) is not None

    async def store_usage(self) -> StoreUsage | None:
        answer = await self._request("GET", "operator/v1/store-usage")
        return StoreUsage.model_validate(answer) if answer else None

    async def describe_stored_run(self, namespace: str, name: str) -> StoredRunState:
        """Have the server bring a run's summary up to date. Raises ServerError."""
        answer = await self._send("GET", _run_path(namespace, name))
        return StoredRunState.model_validate_json(answer)

    async def fetch_plan(self, namespace: str, name: str) -> bytes:
        """Return a run's stored plan, which is empty if there is none. Raises ServerError."""
        return await self._send("GET", f"{_run_path(namespace, name)}/plan")

    async def store_plan(self, namespace: str, name: str, text: bytes) -> None:
        """Send the plan of a run whose pod did not store it. Raises ServerError."""
        await self._send("PUT", f"{_run_path(namespace, name)}/plan", data=BytesIO(text))

    async def _request(self, method: str, path: str, body: Any = None) -> Any:
        """Return the answer's JSON, or None if the server refused or did not answer."""
        try:
            return json.loads(await self._send(method, path, json=body))
        except (ServerError, ValueError) as error:
            _log.warning("%s", error)
            return None

    async def _send(self, method: str, path: str, **body: Any) -> bytes:
        url = f"{self._access.url}/{path}"
        tls = client_tls(cadata=self._access.ca) if self._access.ca else True
        headers = {"Authorization": f"Bearer {self._token_file.read_text()}"}
        failure = f"The server failed {method} {path}"
        try:
            async with (
                aiohttp.ClientSession(headers=headers, timeout=_TIMEOUT) as session,
                session.request(method, url, ssl=tls, **body) as response,
            ):
                content = await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise ServerError(f"{failure}: {str(error) or 'it timed out'}") from None
        if not response.ok:
            cause = content[:_MAX_ERROR_BYTES].decode(errors="replace")
            is_about_the_run = response.status in _REFUSALS_OF_ONE_RUN
            raise ServerError(f"{failure}: {response.status} {cause}", is_about_the_run)
        return content


def _run_path(namespace: str, name: str) -> str:
    return f"operator/v1/namespaces/{namespace}/runs/{name}"
