"""Gives each local run a Unix socket, which shows that it is alive and takes a request to stop."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.local.home import data_directory
from kubedag_runner.names import digest, to_path_segment

_STOP_REQUEST = b"stop\n"


def socket_path(namespace: str, dag: str, run_id: str) -> Path:
    """Return a run's socket. It is under /tmp, because its path may have only about 100 bytes."""
    directory = Path(f"/tmp/kubedag-{os.getuid()}")
    directory.mkdir(mode=0o700, exist_ok=True)
    if directory.lstat().st_uid != os.getuid():
        raise KubedagError(f"{directory} belongs to another user. Remove it.")
    key = digest(str(data_directory()), namespace, dag, run_id)[:16]
    return directory / f"{to_path_segment(dag)[:32]}_{key}.sock"


@asynccontextmanager
async def listen(path: Path, on_stop: Callable[[], None]) -> AsyncIterator[None]:
    """Serve a run's socket for as long as the block lasts. Fail if another process serves it."""

    async def handle_connection(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, ValueError, asyncio.CancelledError):
            if await reader.readline() == _STOP_REQUEST:
                on_stop()
        writer.close()

    if is_alive(path):
        raise KubedagError("That run is still going. Stop it first.")
    server = await asyncio.start_unix_server(handle_connection, path)
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)


def is_alive(path: Path) -> bool:
    """Return whether a process listens on a run's socket."""
    return _send(path, b"")


def request_stop(path: Path) -> bool:
    """Ask a run to stop, and return whether it was there to be asked."""
    return _send(path, _STOP_REQUEST)


def _send(path: Path, message: bytes) -> bool:
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(str(path))
            connection.sendall(message)
        except OSError:
            return False
    return True
