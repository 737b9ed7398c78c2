"""The operator's calls to the kubedag server, which alone can read and write the run store."""

import logging
from pathlib import Path
from typing import Any

import aiohttp

from kubedag.resources.audit import AuditRecord
from kubedag.settings import ServerAccess
from kubedag_runner.errors import KubedagError
from kubedag_runner.system.tls import client_tls

_TIMEOUT = aiohttp.ClientTimeout(total=4.5)
"""Two tries fit in the 10 seconds that the API server gives a webhook."""

_log = logging.getLogger(__name__)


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

    async def _request(self, method: str, path: str, body: Any = None) -> Any:
        """Return the answer's JSON, or None if the server refused or did not answer."""
        url = f"{self._access.url}/{path}"
        tls = client_tls(cadata=self._access.ca) if self._access.ca else True
        headers = {"Authorization": f"Bearer {self._token_file.read_text()}"}
        try:
            async with (
                aiohttp.ClientSession(headers=headers, timeout=_TIMEOUT) as session,
                session.request(method, url, json=body, ssl=tls) as response,
            ):
                response.raise_for_status()
                return await response.json()
        except (aiohttp.ClientError, TimeoutError) as error:
            _log.warning("The server failed %s %s: %s", method, path, str(error) or "it timed out")
            return None
