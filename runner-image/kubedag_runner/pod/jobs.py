"""Runs the Job of a `k8s.run` step, through the server."""

import asyncio
import secrets
from collections.abc import Callable
from contextlib import suppress

from kubedag_runner.clock import Clock
from kubedag_runner.pod.server_client import ServerClient, ServerError
from kubedag_runner.pod.workloads import WorkloadWatcher
from kubedag_runner.protocol.jobs import (
    DELETE_JOB,
    FOLLOW_JOB_LOG,
    GET_JOB,
    START_JOB,
    StartJobRequest,
)
from kubedag_runner.system.processes import Sink

_DELETE_TIMEOUT_SECONDS = 3


async def run_job(
    server: ServerClient,
    request: StartJobRequest,
    sink: Sink,
    clock: Clock,
    on_loss: Callable[[str], None],
    *,
    is_kept: bool,
) -> int:
    """Start a Job, follow it, and return its exit code. A cancelled Job is never kept."""
    name = secrets.token_hex(4)
    watcher = WorkloadWatcher(server, GET_JOB.at(name), FOLLOW_JOB_LOG.at(name), clock, on_loss)
    try:
        await server.call(START_JOB.at(name), request)
        return await watcher.follow(sink, "Raise the step's resources.limits.memory.")
    except asyncio.CancelledError:
        is_kept = False
        raise
    finally:
        if not is_kept:
            # Failing this, the operator deletes it when the run has ended.
            with suppress(ServerError, TimeoutError):
                async with clock.timeout(_DELETE_TIMEOUT_SECONDS):
                    await server.call(DELETE_JOB.at(name))
