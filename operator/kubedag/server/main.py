"""The server's entrypoint."""

import asyncio
import os
import signal
import tempfile
from pathlib import Path

import uvicorn
from fastapi import FastAPI

from kubedag.cluster.client import connect
from kubedag.logs import configure_logging
from kubedag.server.app import create_app
from kubedag.server.backend import Backend
from kubedag.settings import Settings
from kubedag.store.objects import ObjectStore
from kubedag.store.volume import VolumeStore
from kubedag.trust import trust_ca_bundle
from kubedag_runner.clock import Clock
from kubedag_runner.system.passwd import ensure_passwd_entry

_STORE_VOLUME = Path("/var/lib/kubedag")
_TLS_FOLDER = Path("/etc/kubedag-tls")
_PORT = 8080
_KEEP_ALIVE_SECONDS = 650
"""Longer than a proxy keeps an idle connection, or it could use one just as it is closed."""
_GRACEFUL_SHUTDOWN_SECONDS = 3


def main() -> None:
    configure_logging("mcp", "httpx2")
    ensure_passwd_entry(tempfile.gettempdir())
    settings = Settings.read()
    trust_ca_bundle(settings.ca_bundle)
    asyncio.run(_serve(settings))


async def _serve(settings: Settings) -> None:
    objects = _open_store(settings)
    async with (
        connect() as cluster,
        Backend(cluster, objects, settings, Clock(), _own_address(settings)) as backend,
    ):
        app = create_app()
        app.state.backend = backend
        # uvicorn raises SIGTERM again when it has stopped, which would skip the Backend's exit.
        signal.signal(signal.SIGTERM, lambda *_: None)
        await uvicorn.Server(_uvicorn_config(app)).serve()


def _open_store(settings: Settings) -> ObjectStore:
    if settings.s3.bucket:
        return ObjectStore.in_bucket(settings.s3)
    volume = VolumeStore(_STORE_VOLUME)
    volume.delete_drafts()
    return volume


def _own_address(settings: Settings) -> str:
    """Return where other replicas reach this one. On a volume there are none."""
    ip = os.environ.get("POD_IP", "")
    if not ip or not settings.s3.bucket:
        return ""
    return f"[{ip}]:{_PORT}" if ":" in ip else f"{ip}:{_PORT}"


def _uvicorn_config(app: FastAPI) -> uvicorn.Config:
    has_tls = _TLS_FOLDER.exists()
    return uvicorn.Config(
        app,
        host="",
        port=_PORT,
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_GRACEFUL_SHUTDOWN_SECONDS,
        ssl_certfile=_TLS_FOLDER / "tls.crt" if has_tls else None,
        ssl_keyfile=_TLS_FOLDER / "tls.key" if has_tls else None,
    )


if __name__ == "__main__":
    main()
