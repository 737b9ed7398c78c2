"""What the operator asks the server, which alone can see the run store."""

import ssl
from pathlib import Path
from typing import Any

import aiohttp

from kubedag.settings import StoreAccess
from kubedag_runner.errors import KubedagError

_TOKEN = Path("/var/run/secrets/kubedag/token")
_TIMEOUT = aiohttp.ClientTimeout(total=5)


class Server:
    def __init__(self, access: StoreAccess) -> None:
        self._access = access

    async def is_healthy(self) -> bool:
        return await self._get("health") is not None

    async def has_history(self, namespace: str) -> bool:
        if (page := await self._get(f"namespaces/{namespace}/dag-runs?limit=1")) is None:
            raise KubedagError(
                "The kubedag server is not answering, so the namespace's run history cannot be "
                "checked. Try again when it is up."
            )
        return bool(page["dagRuns"])

    async def _get(self, path: str) -> Any:
        tls = ssl.create_default_context(cadata=self._access.ca) if self._access.ca else True
        headers = {"Authorization": f"Bearer {_TOKEN.read_text()}"}
        try:
            async with (
                aiohttp.ClientSession(headers=headers, timeout=_TIMEOUT) as session,
                session.get(f"{self._access.url}/api/v1/{path}", ssl=tls) as response,
            ):
                return await response.json() if response.ok else None
        except (aiohttp.ClientError, TimeoutError):
            return None
