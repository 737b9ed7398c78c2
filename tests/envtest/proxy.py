"""An HTTP proxy that can refuse, delay or drop the calls that a test chooses."""

import asyncio
import re
import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import NamedTuple

import aiohttp
from aiohttp import web
from yarl import URL

from tests.envtest.clock import until

_HOP_BY_HOP_HEADERS = {"host", "connection", "content-length", "transfer-encoding", "keep-alive"}


class Call(NamedTuple):
    method: str
    path: str
    """With its query."""
    body: bytes


@dataclass(eq=False)
class Fault:
    """A rule for the calls whose method and path match two regular expressions."""

    method: str
    path: str
    times: int | None
    """How many calls it applies to. None means all, until `clear`."""
    handle: object = None
    hits: int = 0
    cleared: asyncio.Event = field(default_factory=asyncio.Event)

    def applies_to(self, call):
        is_used_up = self.times is not None and self.hits >= self.times
        if is_used_up or self.cleared.is_set():
            return False
        return _matches(call, self.method, self.path)

    def clear(self):
        """End the fault. Calls that it has delayed go on."""
        self.cleared.set()

    async def wait_for_hits(self, count=1):
        await until(lambda: self.hits >= count)


def _matches(call, method, path):
    return bool(re.fullmatch(method, call.method) and re.search(path, call.path))


class ApiProxy:
    """Passes calls on to `upstream`, which may be the API server or the kubedag server.

    `upstream_tls` verifies an HTTPS upstream. With `certificate`, a pair of files, it serves HTTPS.
    """

    def __init__(self, upstream, upstream_tls=True, certificate=None):
        self.upstream = upstream
        self.url = None
        self.calls = []
        self._upstream_tls = upstream_tls
        self._certificate = certificate
        self._faults = []
        self._open_requests = {}

    def refuse(self, method, path, code=500, message="refused by the test", times=None):
        """Answer matching calls with this status, in the form of a Kubernetes `Status`."""

        async def answer(_request, _call):
            reason = HTTPStatus(code).phrase.replace(" ", "")
            status = {"kind": "Status", "code": code, "reason": reason, "message": message}
            return web.json_response(status, status=code)

        return self._add(Fault(method, path, times, answer))

    def delay(self, method, path, times=None):
        """Hold matching calls until the fault is cleared, and then pass them on."""

        async def hold(request, call):
            await fault.cleared.wait()
            return await self._forward(request, call)

        fault = Fault(method, path, times, hold)
        return self._add(fault)

    def drop(self, method, path, times=None, *, after_upstream=False):
        """Close the connection without an answer. With `after_upstream`, the call takes effect."""

        async def close(request, call):
            if after_upstream:
                async with self._send_upstream(request, call) as response:
                    await response.read()
            request.transport.abort()
            return web.Response()

        return self._add(Fault(method, path, times, close))

    def disconnect(self, path="watch="):
        """Close the open calls whose path matches, by default every watch."""
        for request, call in list(self._open_requests.values()):
            if re.search(path, call.path) and request.transport:
                request.transport.abort()

    def calls_to(self, method, path):
        return [call for call in self.calls if _matches(call, method, path)]

    def open_calls_to(self, method, path):
        return [call for _, call in self._open_requests.values() if _matches(call, method, path)]

    def clear(self):
        for fault in self._faults:
            fault.clear()

    def _add(self, fault):
        self._faults.append(fault)
        return fault

    async def __aenter__(self):
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=self._upstream_tls, limit=0),
            timeout=aiohttp.ClientTimeout(total=None),
            auto_decompress=False,
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=["Accept-Encoding", "Content-Type"],
        )
        server = web.Server(self._handle, handler_cancellation=True, access_log=None)
        self._runner = web.ServerRunner(server, shutdown_timeout=0.01)
        await self._runner.setup()
        tls = None
        if self._certificate:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            tls.load_cert_chain(*self._certificate)
        await web.TCPSite(self._runner, "127.0.0.1", 0, ssl_context=tls).start()
        self.port = self._runner.addresses[0][1]
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()
        await self._session.close()

    async def _handle(self, request):
        call = Call(request.method, request.raw_path, await request.content.read())
        self.calls.append(call)
        self._open_requests[id(request)] = (request, call)
        try:
            for fault in self._faults:
                if fault.applies_to(call):
                    fault.hits += 1
                    return await fault.handle(request, call)
            return await self._forward(request, call)
        finally:
            del self._open_requests[id(request)]

    def _send_upstream(self, request, call):
        return self._session.request(
            call.method,
            URL(self.upstream + call.path, encoded=True),
            headers=_end_to_end(request.headers),
            data=call.body or None,
            allow_redirects=False,
        )

    async def _forward(self, request, call):
        try:
            async with self._send_upstream(request, call) as upstream:
                response = web.StreamResponse(
                    status=upstream.status, headers=_end_to_end(upstream.headers)
                )
                response.content_length = upstream.content_length
                await response.prepare(request)
                async for chunk in upstream.content.iter_any():
                    await response.write(chunk)
                return response
        except (aiohttp.ClientError, ConnectionError):
            # The caller sees what it would see without a proxy: a broken connection.
            with suppress(AttributeError):
                request.transport.abort()
            return web.Response()


def _end_to_end(headers):
    return [
        (name, value) for name, value in headers.items() if name.lower() not in _HOP_BY_HOP_HEADERS
    ]
