"""The runner's few calls to Kubernetes, over plain HTTPS: the client takes a second to import."""

import asyncio
import json
import os
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from http.client import HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any
from urllib.parse import quote

from kubedag_runner.errors import KubedagError, may_be_starting_up
from kubedag_runner.pod.layout import SERVICE_ACCOUNT
from kubedag_runner.system.threads import in_thread

_TIMEOUT = 10


@dataclass(frozen=True, slots=True)
class Reply:
    code: int
    """0 where there was no answer."""
    body: Any

    @property
    def is_ok(self) -> bool:
        return 200 <= self.code < 300

    @property
    def may_pass(self) -> bool:
        """Whether the same call could succeed later. A 401 can be a token about to be replaced."""
        is_outage = self.code in (0, 401, 429) or self.code >= 500
        return is_outage or (not self.is_ok and may_be_starting_up(self.code, self.cause))

    @property
    def cause(self) -> str:
        return str(
            self.body.get("message", self.code) if isinstance(self.body, dict) else self.body
        )


async def retry_with_backoff(
    send: Callable[[], Reply], patience: float, also: int | None = None
) -> Reply:
    """Tries again for `patience` seconds while the fault may pass, or its code is `also`."""
    loop, pause = asyncio.get_running_loop(), 0.05
    deadline = loop.time() + patience
    while True:
        reply = await in_thread(send)
        if not (reply.may_pass or reply.code == also) or loop.time() + pause > deadline:
            return reply
        await asyncio.sleep(pause)
        pause = min(pause * 2, 2)


class KubernetesApi:
    def __init__(self, namespace: str) -> None:
        self._prefix = f"/apis/kubedag.dev/v1alpha1/namespaces/{namespace}"
        try:
            self._address = (
                os.environ["KUBERNETES_SERVICE_HOST"],
                int(os.environ["KUBERNETES_SERVICE_PORT"]),
            )
            self._tls = ssl.create_default_context(cafile=f"{SERVICE_ACCOUNT}/ca.crt")
        except (KeyError, OSError):
            raise KubedagError(
                "This is not a pod. To run a file here, use `kubedag start`."
            ) from None

    async def call(
        self, method: str, *path: str, body: Any = None, patience: float = 60, also: int = 0
    ) -> Reply:
        url = "/".join([self._prefix, *(quote(part, safe="") for part in path)])
        return await retry_with_backoff(lambda: self._send(method, url, body), patience, also)

    def _send(self, method: str, url: str, body: Any) -> Reply:
        connection = HTTPSConnection(*self._address, timeout=_TIMEOUT, context=self._tls)
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        try:
            # The kubelet replaces the token while a long run goes on.
            token = Path(SERVICE_ACCOUNT, "token").read_text()
            headers = {"Authorization": f"Bearer {token}", "Content-Type": kind}
            connection.request(method, url, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            return Reply(response.status, json.loads(response.read()))
        except (OSError, HTTPException, ValueError) as error:
            return Reply(0, f"the API server did not answer: {error}")
        finally:
            connection.close()
