"""The server's entrypoint."""

import asyncio
from pathlib import Path

import uvicorn

from kubedag import logs
from kubedag.cluster.client import connect
from kubedag.server.app import create_app
from kubedag.server.backend import Backend
from kubedag.settings import Settings
from kubedag.store.objects import ObjectStore

_VOLUME = Path("/var/lib/kubedag")
_TLS = Path("/etc/kubedag-tls")
_PORT = 8080
_IDLE_SECONDS = 650
_SECONDS_TO_FINISH = 3


async def _serve(settings: Settings) -> None:
    objects = (
        ObjectStore.in_bucket(settings.s3) if settings.s3.bucket else ObjectStore.on_volume(_VOLUME)
    )
    async with connect() as cluster:
        app = create_app()
        app.state.backend = Backend(cluster, objects, settings)
        await app.state.backend.start()
        config = uvicorn.Config(
            app,
            host="",
            port=_PORT,
            log_config=None,
            access_log=False,
            server_header=False,
            # Longer than a proxy keeps an idle connection, or it could use one as it is closed.
            timeout_keep_alive=_IDLE_SECONDS,
            timeout_graceful_shutdown=_SECONDS_TO_FINISH,
            ssl_certfile=_TLS / "tls.crt" if _TLS.exists() else None,
            ssl_keyfile=_TLS / "tls.key" if _TLS.exists() else None,
        )
        await uvicorn.Server(config).serve()


def main() -> None:
    logs.configure_logging("mcp", "httpx2")
    asyncio.run(_serve(Settings.read()))


if __name__ == "__main__":
    main()
