"""Runs the real server in the test's process, as the chart's service account.

A conftest.py or a test module gets the fixture with `from tests.envtest.server import server`.
"""

import asyncio
import json
import re
from collections.abc import Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

import aiohttp
import pytest
import uvicorn
from starlette.datastructures import State
from yarl import URL

from kubedag.server.app import create_app
from kubedag.server.backend import Backend
from kubedag.store.objects import StoreError
from kubedag.store.volume import VolumeStore
from tests.envtest.clock import until

_idle_apps = []
"""Building the app takes most of a second, so a stopped server leaves its own for the next."""


PACK_BLOCKS = r"@[1-9]"
"""Matches the reads of a file's content from a pack, and not those of its summary or index."""


@dataclass(eq=False)
class StoreFault:
    """A rule for the store's calls whose method and key match two regular expressions."""

    method: str
    key: str
    times: int | None
    hits: int = 0

    def clear(self):
        self.times = 0

    async def wait_for_hits(self, count=1):
        await until(lambda: self.hits >= count)


class FaultyStore(VolumeStore):
    """A real store that fails the calls which a test chooses."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._faults = []

    def refuse(self, method=".*", key="", times=None):
        """Raise StoreError in matching calls. The methods are get, put, delete and list.

        The read of a range matches as `KEY@OFFSET`.
        """
        fault = StoreFault(method, key, times)
        self._faults.append(fault)
        return fault

    def _check(self, method, key):
        for fault in self._faults:
            is_active = fault.times is None or fault.hits < fault.times
            if is_active and re.fullmatch(fault.method, method) and re.search(fault.key, key):
                fault.hits += 1
                raise StoreError(f"{method} {key}: refused by the test")

    async def get(self, key):
        self._check("get", key)
        return await super().get(key)

    async def get_range(self, key, start, length):
        self._check("get", f"{key}@{start}")
        return await super().get_range(key, start, length)

    async def size(self, key):
        self._check("get", key)
        return await super().size(key)

    async def put(self, key, data):
        self._check("put", key)
        await super().put(key, data)

    async def put_empty(self, keys):
        for key in keys:
            self._check("put", key)
        await super().put_empty(keys)

    async def delete_all(self, keys):
        for key in keys:
            self._check("delete", key)
        await super().delete_all(keys)

    async def list_sizes(self, folder):
        self._check("list", folder)
        return await super().list_sizes(folder)

    async def list_folders(self, folder):
        self._check("list", folder)
        return await super().list_folders(folder)

    def list_keys(self, folder, after=""):
        self._check("list", folder)
        return super().list_keys(folder, after)


@dataclass
class Response:
    """A response that has been read to its end."""

    status: int
    headers: Mapping[str, str]
    content: bytes

    @property
    def text(self):
        return self.content.decode()

    def json(self):
        return json.loads(self.content)

    def events(self):
        return [json.loads(line) for line in self.content.splitlines()]


class RunningServer:
    """One replica, which a test can stop and start. Its calls to Kubernetes pass through `proxy`."""

    def __init__(self, admin, proxy, settings, clock, store, port):
        self.proxy = proxy
        self.settings = settings
        self.store = store
        self.url = f"http://127.0.0.1:{port}"
        self.backend = None
        self._admin = admin
        self._clock = clock
        self._port = port
        self._stack = AsyncExitStack()

    async def start(self):
        """Return when it listens. Its caches are full by then."""
        enter = self._stack.enter_async_context
        cluster = await enter(self._admin.connect_component("server", self.proxy))
        address = f"127.0.0.1:{self._port}"
        self.backend = await enter(
            Backend(cluster, self.store, self.settings, self._clock, address)
        )
        await enter(_serve(self.backend, self._port))
        self._session = await enter(aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar()))

    async def stop(self):
        await self._stack.aclose()

    async def restart(self):
        await self.stop()
        await self.start()

    async def settle(self):
        """Wait until it has seen every write so far, and has no work left but its timers."""

        async def is_settled():
            for informer in self.backend.informers:
                items = await self._admin.list(informer.kind)
                assert len(items) == len(informer.list_all()), informer.kind.name
                assert all(informer.has_seen(item) for item in items), informer.kind.name
            return self.backend.is_idle

        await until(is_settled)

    def open(self, method, path, token=None, body=None, *, root="/api/v1", headers=None, data=None):
        """Return a context manager for a response that can be read as it comes.

        The path goes out as it is written, with its dots and its escapes.
        """
        headers = dict(headers or {})
        if token:
            headers.setdefault("Authorization", f"Bearer {token}")
        url = URL(f"{self.url}{root}{path}", encoded=True)
        return self._session.request(method, url, headers=headers, json=body, data=data)

    async def send(self, method, path, token=None, body=None, **options):
        """Make a request with the options of `open`, and return its Response."""
        async with self.open(method, path, token, body, **options) as response:
            return Response(response.status, response.headers, await response.read())

    async def call(self, method, path, token=None, body=None, status=200, **options):
        """Make a request that must get this status, and return its JSON."""
        response = await self.send(method, path, token, body, **options)
        assert response.status == status, response.text
        return response.json() if response.content else None

    async def refusal(self, method, path, token, status, body=None, **options):
        """Make a request that must get this error status, and return its message."""
        return (await self.call(method, path, token, body, status, **options))["message"]


@asynccontextmanager
async def _serve(backend, port):
    """Listen on loopback. `uvicorn.Server.serve` is not used, as it takes over the signals."""
    app = _idle_apps.pop() if _idle_apps else create_app()
    app.state = State({"backend": backend})
    config = uvicorn.Config(
        app, host="127.0.0.1", port=port, lifespan="off", log_config=None, access_log=False
    )
    config.load()
    listener = uvicorn.Server(config)
    listener.lifespan = config.lifespan_class(config)
    await listener.startup()
    try:
        yield
    finally:
        for socket_server in listener.servers:
            socket_server.close()
        for connection in list(listener.server_state.connections):
            connection.transport.abort()
        requests = list(listener.server_state.tasks)
        for request in requests:
            request.cancel()
        await asyncio.gather(*requests, return_exceptions=True)
        _idle_apps.append(app)


@pytest.fixture
async def server(admin, settings, clock, server_port, tmp_path):
    """The running server. `server.proxy` and `server.store` can refuse its calls."""
    store = FaultyStore(tmp_path / "store")
    async with admin.new_proxy(tls=False) as proxy:
        running = RunningServer(admin, proxy, settings, clock, store, server_port)
        try:
            await running.start()
            yield running
        finally:
            proxy.clear()
            await running.stop()
