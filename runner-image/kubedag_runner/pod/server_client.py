"""The pod's calls to the server, which holds the run store. The pod has only a token of its own."""

import json
import ssl
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from kubedag_runner.pod import layout
from kubedag_runner.pod.kubernetes_api import Reply, retry_with_backoff

_CONNECT_TIMEOUT = 3
_TIMEOUT = 60
_CHUNK = 256 * 1024


@dataclass(frozen=True)
class StoreSettings:
    url: str
    ca: str = ""
    max_run_bytes: int = 2 * 1024**3
    max_workspace_bytes: int = 256 * 1024**2
    delivery_seconds: int = 600

    @classmethod
    def from_json(cls, text: str) -> "StoreSettings":
        return cls(**{k: v for k, v in json.loads(text).items() if k in cls.__dataclass_fields__})


class ServerClient:
    def __init__(
        self, settings: StoreSettings, run: str, token: Path = Path(layout.STORE, "token")
    ) -> None:
        self.settings, self._token = settings, token
        self._address, self._prefix = urlsplit(settings.url), f"/pod/v1/runs/{run}"

    async def call(
        self, method: str, path: str, body: Any = None, into: Path | None = None
    ) -> Reply:
        """Waits for a server that is down, as long as a delivery would."""
        data = None if body is None else json.dumps(body).encode()

        def once() -> Reply:
            with into.open("wb") if into else nullcontext() as file:
                return self.send(method, path, data, file.write if file else None)

        return await retry_with_backoff(once, self.settings.delivery_seconds)

    def send(
        self,
        method: str,
        path: str,
        body: bytes | None,
        sink: Callable[[bytes], object] | None = None,
    ) -> Reply:
        """One try. With a sink, the answer is a stream of bytes."""
        connection = self._connection()
        try:
            connection.connect()
            connection.sock.settimeout(_TIMEOUT)
            kind = "octet-stream" if path == "files" else "json"
            headers = {
                "Authorization": f"Bearer {self._token.read_text()}",
                "Content-Type": f"application/{kind}",
            }
            connection.request(method, f"{self._prefix}/{path}", body, headers)
            response = connection.getresponse()
            if sink and response.status == 200:
                while data := response.read1(_CHUNK):
                    sink(data)
                return Reply(0, "the answer broke off") if response.length else Reply(200, None)
            return Reply(response.status, json.loads(response.read()))
        except (OSError, HTTPException, ValueError) as error:
            return Reply(0, f"the kubedag server did not answer: {error}")
        finally:
            connection.close()

    def _connection(self) -> HTTPConnection:
        if self._address.scheme == "https":
            return HTTPSConnection(
                self._address.netloc, timeout=_CONNECT_TIMEOUT, context=self._tls
            )
        return HTTPConnection(self._address.netloc, timeout=_CONNECT_TIMEOUT)

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return ssl.create_default_context(cadata=self.settings.ca or None)
