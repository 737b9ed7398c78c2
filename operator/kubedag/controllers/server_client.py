"""What the operator asks the server, which alone can see the run store."""

import ssl
from pathlib import Path
from typing import Any

import aiohttp

from kubedag.resources.audit import AuditRecord
from kubedag.settings import ServerAccess
from kubedag_runner.errors import KubedagError

_TOKEN = Path("/var/run/secrets/kubedag/token")
_TIMEOUT = aiohttp.ClientTimeout(total=5)


class ServerClient:
    def __init__(self, access: ServerAccess) -> None:
        self._access = access

    async def is_healthy(self) -> bool:
        return await self._ask("api/v1/health") is not None

    async def has_history(self, namespace: str) -> bool:
        if (page := await self._ask(f"api/v1/namespaces/{namespace}/dag-runs?limit=1")) is None:
            raise KubedagError(
                "The kubedag server is not answering, so the namespace's run history cannot be "
                "checked. Try again when it is up."
            )
        return bool(page["dagRuns"])

    async def add_to_audit_log(self, records: list[AuditRecord]) -> bool:
        body = {"records": [record.model_dump(mode="json", by_alias=True) for record in records]}
        return await self._ask("operator/v1/audit", body) is not None

    async def _ask(self, path: str, body: Any = None) -> Any:
        tls = ssl.create_default_context(cadata=self._access.ca) if self._access.ca else True
        headers = {"Authorization": f"Bearer {_TOKEN.read_text()}"}
        try:
            async with (
                aiohttp.ClientSession(headers=headers, timeout=_TIMEOUT) as session,
                session.request(
                    "POST" if body else "GET", f"{self._access.url}/{path}", json=body, ssl=tls
                ) as response,
            ):
                return await response.json() if response.ok else None
        except (aiohttp.ClientError, TimeoutError):
            return None
