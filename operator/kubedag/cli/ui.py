"""Implements the `ui` command: a proxy on this machine, signed in as the kubeconfig's user.

Other users of the machine, and any web page, can reach that proxy too. So it serves data only to a
browser that has shown its secret, which travels in a private file and never in a URL.
"""

import argparse
import asyncio
import json
import re
import secrets
import tempfile
import webbrowser
from contextlib import suppress
from functools import partial
from pathlib import Path

from aiohttp import ClientResponse, web

from kubedag.cli import views
from kubedag.cli.server_client import ServerClient, ServerError
from kubedag.cli.targets import target_namespace
from kubedag.resources.csrf import CROSS_SITE_MESSAGE, is_cross_site
from kubedag_runner.system.threads import in_thread

_HOST = "127.0.0.1"
_SESSION_PATH = "/api/v1/session"
_SIGN_IN_TIMEOUT_SECONDS = 60
_SHUTDOWN_TIMEOUT_SECONDS = 0.1
_STATIC_PATH = re.compile(r"/|/(assets|ns|all|namespaces)(/[\w.-]+)*/?", re.ASCII)
"""The UI's own files. They hold nobody's data, so they need no secret."""
_FORWARDED_HEADER_PREFIXES = (
    "Content-",
    "Cache-Control",
    "X-Content-Type",
    "Referrer-Policy",
    "Cross-Origin-",
)
_ENCODING_HEADERS = ("Content-Length", "Content-Encoding")
"""These are not forwarded, because the body is decoded on the way."""
_SIGN_IN_PAGE = """<!doctype html><title>kubedag</title>
<form method="post" action="{address}/enter"><input type="hidden" name="secret" value="{secret}">
<button>Open kubedag</button></form><script>document.forms[0].submit()</script>
"""


async def ui(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Serve the proxy and open a browser on it. This ends only with Ctrl-C."""
    session = await client.request("GET", "/session")
    start_page = f"/ns/{target_namespace(arguments)}/dags" if arguments.namespace else "/"
    proxy = _UiProxy(client, start_page)
    server = web.Server(proxy.handle, access_log=None, handler_cancellation=True)
    runner = web.ServerRunner(server, shutdown_timeout=_SHUTDOWN_TIMEOUT_SECONDS)
    await runner.setup()
    try:
        await web.TCPSite(runner, _HOST, arguments.port).start()
        _, proxy.port = runner.addresses[0]
        address = f"http://{_HOST}:{proxy.port}"
        # The page is in the home directory, because a browser in a sandbox cannot read /tmp or a
        # hidden file. It is deleted as soon as it has been used.
        with tempfile.NamedTemporaryFile(
            "w", prefix="kubedag-sign-in-", suffix=".html", dir=Path.home()
        ) as page:
            page.write(_SIGN_IN_PAGE.format(address=address, secret=proxy.secret))
            page.flush()
            print(f"kubedag is at {address} for {session['user']}, until you press Ctrl-C.")
            print(f"If it asks for a token, give this one: {proxy.secret}", flush=True)
            if not arguments.no_browser:
                # The call may last as long as the browser does, so it is not waited for.
                opening = asyncio.create_task(in_thread(webbrowser.open, Path(page.name).as_uri()))
                opening.add_done_callback(_report_browser_failure)
                with suppress(TimeoutError):
                    await asyncio.wait_for(proxy.signed_in.wait(), _SIGN_IN_TIMEOUT_SECONDS)
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()


def _report_browser_failure(opening: asyncio.Task[bool]) -> None:
    if not opening.cancelled() and opening.exception():
        views.print_warning(f"the browser could not be opened: {opening.exception()}")


class _UiProxy:
    """Signs a browser in with a cookie, and forwards its requests to the server."""

    def __init__(self, client: ServerClient, start_page: str) -> None:
        self._client = client
        self._start_page = start_page
        self.secret = secrets.token_urlsafe()
        self.port = 0
        self.signed_in = asyncio.Event()

    @property
    def _cookie_name(self) -> str:
        # Browsers share cookies between the ports of a host, so each proxy needs its own name.
        return f"kubedag-ui-{self.port}"

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        """Answer one request from the browser."""
        if not self._is_valid_address(request):
            return _error_response(400, "bad_request", "This is not one of kubedag's addresses.")
        if request.method == "POST" and request.path in ("/enter", _SESSION_PATH):
            return await self._sign_in(request)

        if not _is_for_static_file(request):
            if not self._is_secret(request.cookies.get(self._cookie_name, "")):
                return _unauthorized()
            if is_cross_site(request.method, request.headers):
                return _error_response(403, "forbidden", CROSS_SITE_MESSAGE)
        if request.method == "DELETE" and request.path == _SESSION_PATH:
            return self._sign_out()
        return await self._forward(request)

    def _is_valid_address(self, request: web.BaseRequest) -> bool:
        """Refuse another host's name, as in DNS rebinding, and a path that leaves the server."""
        is_own_host = request.host in (f"{_HOST}:{self.port}", f"localhost:{self.port}")
        has_dot_segment = any(segment in (".", "..") for segment in request.path.split("/"))
        return is_own_host and not has_dot_segment

    async def _sign_in(self, request: web.BaseRequest) -> web.Response:
        """Set the cookie, given the secret from the sign-in page's form or from the UI's dialog."""
        if request.path == _SESSION_PATH:
            authorization = request.headers.get("Authorization", "")
            secret = authorization[len("Bearer ") :]
            status = 204
        else:
            form = await request.post()
            secret = str(form.get("secret"))
            status = 303
        if not self._is_secret(secret):
            return _unauthorized()
        response = web.Response(status=status, headers={"Location": self._start_page})
        response.set_cookie(
            self._cookie_name, self.secret, path="/api", httponly=True, samesite="Strict"
        )
        self.signed_in.set()
        return response

    def _sign_out(self) -> web.Response:
        response = web.Response(status=204)
        response.del_cookie(self._cookie_name, path="/api")
        return response

    async def _forward(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            body = await request.content.read()
            return await self._client.relay(
                request.method, request.raw_path, body, partial(_copy_response, request)
            )
        except ServerError as error:
            return _error_response(error.status, error.code, str(error))
        except json.JSONDecodeError:
            return _error_response(400, "bad_request", "The body is not JSON.")

    def _is_secret(self, text: str) -> bool:
        return secrets.compare_digest(text.encode(errors="replace"), self.secret.encode())


def _is_for_static_file(request: web.BaseRequest) -> bool:
    path, _, _query = request.raw_path.partition("?")
    return request.method == "GET" and _STATIC_PATH.fullmatch(path) is not None


def _error_response(status: int, code: str, message: str) -> web.Response:
    return web.json_response({"code": code, "message": message}, status=status)


def _unauthorized() -> web.Response:
    return _error_response(401, "unauthorized", "Give the token that `kubedag ui` printed.")


async def _copy_response(
    request: web.BaseRequest, upstream: ClientResponse, proxy_path: str
) -> web.StreamResponse:
    """Stream the server's response to the browser."""
    headers = {
        name: value
        for name, value in upstream.headers.items()
        if name.startswith(_FORWARDED_HEADER_PREFIXES) and name not in _ENCODING_HEADERS
    }
    if upstream.content_type == "text/html":
        # The API server's proxy has put its own path before each link.
        page = await upstream.read()
        return web.Response(body=page.replace(proxy_path.encode(), b""), headers=headers)
    response = web.StreamResponse(status=upstream.status, headers=headers)
    with suppress(ConnectionError):
        await response.prepare(request)
        async for chunk in upstream.content.iter_any():
            await response.write(chunk)
    return response
