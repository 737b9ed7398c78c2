"""The `ui` command: a door on this machine to the web UI, signed in as the kubeconfig's user.

Other users of the machine, and any web page, can reach that door too. So it opens only to a browser
that has shown a secret, which travels in a private file and never in a URL.
"""

import asyncio
import json
import re
import secrets
import tempfile
import webbrowser
from argparse import Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path

from aiohttp import ClientResponse, web

from kubedag.cli.server_client import ServerClient, ServerError, namespace_of
from kubedag.resources.pages import CROSS_SITE, is_cross_site
from kubedag_runner.system.threads import in_thread

_HOST = "127.0.0.1"
_PAGE = re.compile(r"/|/(assets|ns|all|namespaces)(/[\w.-]+)*/?", re.ASCII)
"""The UI's own files, which hold nobody's data."""
_PASSED_ON = ("Content-", "Cache-Control", "X-Content-Type", "Referrer-Policy", "Cross-Origin-")
_FORM = """<!doctype html><title>kubedag</title>
<form method="post" action="{address}/enter"><input type="hidden" name="secret" value="{secret}">
<button>Open kubedag</button></form><script>document.forms[0].submit()</script>
"""


async def ui(arguments: Namespace, remote: ServerClient) -> None:
    user = (await remote.call("GET", "/session"))["user"]
    door = _Door(remote, f"/ns/{namespace_of(arguments)}/dags" if arguments.namespace else "/")
    runner = web.ServerRunner(
        web.Server(door.answer, access_log=None, handler_cancellation=True), shutdown_timeout=0.1
    )
    await runner.setup()
    try:
        await web.TCPSite(runner, _HOST, arguments.port).start()
        door.port = runner.addresses[0][1]
        address = f"http://{_HOST}:{door.port}"
        # A browser in a sandbox cannot read /tmp, or a hidden file.
        with tempfile.NamedTemporaryFile(
            "w", prefix="kubedag-sign-in-", suffix=".html", dir=Path.home()
        ) as page:
            page.write(_FORM.format(address=address, secret=door.secret))
            page.flush()
            print(f"kubedag is at {address} for {user}, until you press Ctrl-C.")
            print(f"If it asks for a token, give this one: {door.secret}", flush=True)
            if not arguments.no_browser:
                asyncio.ensure_future(in_thread(webbrowser.open, Path(page.name).as_uri()))  # noqa: RUF006
                with suppress(TimeoutError):
                    await asyncio.wait_for(door.entered.wait(), 60)
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()


def _refusal(status: int, code: str, message: str) -> web.Response:
    return web.json_response({"code": code, "message": message}, status=status)


class _Door:
    def __init__(self, remote: ServerClient, first_page: str) -> None:
        self._remote, self._first_page = remote, first_page
        self.secret, self.port, self.entered = secrets.token_urlsafe(), 0, asyncio.Event()

    async def answer(self, request: web.BaseRequest) -> web.StreamResponse:
        cookie, path = f"kubedag-ui-{self.port}", request.path
        if request.host not in (f"{_HOST}:{self.port}", f"localhost:{self.port}") or {
            ".",
            "..",
        } & set(path.split("/")):
            return _refusal(400, "bad_request", "This is not one of kubedag's addresses.")
        is_session = path == "/api/v1/session"
        if request.method == "POST" and (path == "/enter" or is_session):
            given = (
                request.headers.get("Authorization", "")[7:]
                if is_session
                else (await request.post()).get("secret")
            )
            if not self._is_secret(str(given)):
                return _refusal(401, "unauthorized", "Give the token that `kubedag ui` printed.")
            response = web.Response(
                status=204 if is_session else 303, headers={"Location": self._first_page}
            )
            response.set_cookie(cookie, self.secret, path="/api", httponly=True, samesite="Strict")
            self.entered.set()
            return response
        if request.method != "GET" or not _PAGE.fullmatch(request.raw_path.partition("?")[0]):
            if not self._is_secret(request.cookies.get(cookie, "")):
                return _refusal(401, "unauthorized", "Give the token that `kubedag ui` printed.")
            if is_cross_site(request.method, request.headers):
                return _refusal(403, "forbidden", CROSS_SITE)
        if is_session and request.method == "DELETE":
            (response := web.Response(status=204)).del_cookie(cookie, path="/api")
            return response
        try:
            return await self._remote.relay(
                request.method,
                request.raw_path,
                await request.content.read(),
                partial(_pass_on, request),
            )
        except ServerError as error:
            return _refusal(error.status, error.code, str(error))
        except json.JSONDecodeError:
            return _refusal(400, "bad_request", "The body is not JSON.")

    def _is_secret(self, text: str) -> bool:
        return secrets.compare_digest(text.encode(errors="replace"), self.secret.encode())


async def _pass_on(
    request: web.BaseRequest, upstream: ClientResponse, proxy: str
) -> web.StreamResponse:
    headers = {
        name: value
        for name, value in upstream.headers.items()
        if name.startswith(_PASSED_ON) and name not in ("Content-Length", "Content-Encoding")
    }
    if upstream.content_type == "text/html":
        # Kubernetes' proxy has put its own path before each link.
        return web.Response(
            body=(await upstream.read()).replace(proxy.encode(), b""), headers=headers
        )
    response = web.StreamResponse(status=upstream.status, headers=headers)
    with suppress(ConnectionError):
        await response.prepare(request)
        async for chunk in upstream.content.iter_any():
            await response.write(chunk)
    return response
