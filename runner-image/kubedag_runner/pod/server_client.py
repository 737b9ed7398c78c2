"""The pod's calls to the kubedag server. The pod has no credential but a token bound to itself."""

import json
import ssl
from collections.abc import Callable
from functools import cached_property, partial
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from itertools import count
from pathlib import Path
from urllib.parse import urlsplit

from kubedag_runner.errors import KubedagError
from kubedag_runner.pod import layout
from kubedag_runner.pod.environment import PodEnvironment
from kubedag_runner.pod.retries import NO_ANSWER, Reply, retry_with_backoff
from kubedag_runner.protocol.arguments import RunStoreSettings
from kubedag_runner.protocol.endpoints import (
    PATH_PREFIX,
    UPLOAD_PIECES,
    Endpoint,
    JsonEndpoint,
    RequestT,
    ResponseT,
)
from kubedag_runner.system.tls import client_tls

_CONNECT_TIMEOUT_SECONDS = 3
_READ_TIMEOUT_SECONDS = 60
_CHUNK_BYTES = 256 * 1024

ChunkSink = Callable[[bytes], object]


class ServerError(KubedagError):
    """The server has refused a call, or has stayed away for too long."""


class ServerClient:
    """Calls the endpoints of `kubedag_runner.protocol` for one run."""

    def __init__(self, settings: RunStoreSettings, run: str, environment: PodEnvironment) -> None:
        self.settings = settings
        self._address = urlsplit(settings.url)
        self._prefix = PATH_PREFIX.format(dagRunId=run)
        self._token_file = environment.filesystem.local(layout.STORE_TOKEN, "token")
        self._clock = environment.clock
        self._upload_numbers = count(1)

    async def call(
        self, endpoint: JsonEndpoint[RequestT, ResponseT], request: RequestT | None = None
    ) -> ResponseT:
        """Send a request and return the response, or raise ServerError."""
        body = None if request is None else request.to_json()
        reply = await self.retry(lambda: self.send(endpoint.method, endpoint.path, body))
        try:
            return endpoint.response.model_validate(reply.body)
        except ValueError:
            raise ServerError(
                f"the kubedag server's answer to {endpoint.method} {endpoint.path} cannot be read"
            ) from None

    async def download(self, endpoint: Endpoint, destination: Path) -> None:
        """Write the response to a file, or raise ServerError. Each try starts the file anew."""

        def download_once() -> Reply:
            with destination.open("wb") as file:
                return self.send(endpoint.method, endpoint.path, None, file.write)

        await self.retry(download_once)

    async def retry(self, send: Callable[[], Reply]) -> Reply:
        """Repeat `send` while the server is down, for `delivery_seconds`, or raise ServerError."""
        reply = await retry_with_backoff(send, self._clock, self.settings.delivery_seconds)
        if not reply.is_ok:
            raise ServerError(reply.message)
        return reply

    def send(
        self, method: str, path: str, body: bytes | None, sink: ChunkSink | None = None
    ) -> Reply:
        """Make one blocking try. With a sink, the body of a success is streamed to it."""
        read = partial(_stream, sink) if sink else _parse
        return self._exchange(method, path, body, read)

    def upload(self, body: bytes, follows: int | None) -> tuple[int, Reply]:
        """Make one blocking try, and return its sequence number too. `follows` makes a preview."""
        sequence = next(self._upload_numbers)
        query = f"sequence={sequence}"
        if follows is not None:
            query += f"&follows={follows}"
        reply = self.send(UPLOAD_PIECES.method, f"{UPLOAD_PIECES.path}?{query}", body)
        if reply.code in (HTTPStatus.NOT_FOUND, HTTPStatus.METHOD_NOT_ALLOWED):
            # During an upgrade the operator can be ahead of the server, so this is waited out.
            return sequence, Reply(NO_ANSWER, "the kubedag server is older than this runner")
        return sequence, reply

    def follow(self, path: str, sink: ChunkSink) -> Reply:
        """Make one blocking try to stream a log.

        One that breaks off gives 206 and no error: the server was there, however long ago.
        """

        def read(response: HTTPResponse) -> Reply:
            try:
                return _stream(sink, response)
            except (HTTPException, ConnectionError, TimeoutError, ssl.SSLError):
                return Reply(HTTPStatus.PARTIAL_CONTENT, None)

        return self._exchange("GET", path, None, read)

    def _exchange(
        self, method: str, path: str, body: bytes | None, read: Callable[[HTTPResponse], Reply]
    ) -> Reply:
        connection = self._new_connection()
        media_type = "octet-stream" if path.startswith(UPLOAD_PIECES.path) else "json"
        try:
            connection.connect()
            connection.sock.settimeout(_READ_TIMEOUT_SECONDS)
            headers = {
                "Authorization": f"Bearer {self._token_file.read_text()}",
                "Content-Type": f"application/{media_type}",
            }
            connection.request(method, self._prefix + path, body, headers)
            response = connection.getresponse()
            return read(response) if response.status == HTTPStatus.OK else _parse(response)
        except (OSError, HTTPException, ValueError) as error:
            return Reply(NO_ANSWER, f"the kubedag server did not answer: {error}")
        finally:
            connection.close()

    def _new_connection(self) -> HTTPConnection:
        host = self._address.netloc
        if self._address.scheme == "https":
            return HTTPSConnection(host, timeout=_CONNECT_TIMEOUT_SECONDS, context=self._tls)
        return HTTPConnection(host, timeout=_CONNECT_TIMEOUT_SECONDS)

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return client_tls(cadata=self.settings.ca or None)


def _parse(response: HTTPResponse) -> Reply:
    return Reply(response.status, json.loads(response.read()))


def _stream(sink: ChunkSink, response: HTTPResponse) -> Reply:
    while chunk := response.read1(_CHUNK_BYTES):
        sink(chunk)
    # `length` counts down from the Content-Length.
    if response.length:
        return Reply(NO_ANSWER, "the answer broke off")
    return Reply(200, None)
