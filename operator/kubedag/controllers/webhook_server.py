"""The HTTPS server that passes admission requests to Kopf's handlers.

Kopf's own takes no body above 1 MiB, and lets anyone call any handler.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import partial

import kopf
from aiohttp import web

from kubedag.controllers.webhook_registration import AUDIT_HANDLER, WebhookRegistration

_MAX_BODY_BYTES = 8 * 1024 * 1024
"""The API server takes 3 MiB in a request, and the review of an update holds the object twice."""


@dataclass(frozen=True)
class WebhookServer:
    """Implements Kopf's protocol for `settings.admission.server`."""

    registration: WebhookRegistration
    port: int
    host: str | None = None
    """None is every address, IPv4 and IPv6."""

    async def __call__(self, review: kopf.WebhookFn) -> AsyncIterator[kopf.WebhookClientConfig]:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(*self.registration.certificate)
        app = web.Application(client_max_size=_MAX_BODY_BYTES)
        app.router.add_post("/{path:.*}", partial(self._serve, review))
        # An access log would hold the secret.
        runner = web.AppRunner(app, handle_signals=False, access_log=None)
        await runner.setup()
        try:
            await web.TCPSite(runner, self.host, self.port, ssl_context=tls).start()
            # Kopf would use this only to write the webhook configurations, which are the chart's.
            yield kopf.WebhookClientConfig()
            await asyncio.Event().wait()
        finally:
            await runner.cleanup()

    async def _serve(self, review: kopf.WebhookFn, request: web.Request) -> web.Response:
        handler, _, secret = request.match_info["path"].partition("/")
        if not handler:
            raise web.HTTPNotFound
        if handler == AUDIT_HANDLER and not await self.registration.is_from_api_server(secret):
            raise web.HTTPForbidden
        try:
            body = await request.json()
        except ValueError:
            raise web.HTTPBadRequest from None
        return web.json_response(await review(body, webhook=handler))
