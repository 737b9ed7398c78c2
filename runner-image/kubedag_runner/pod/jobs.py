"""`k8s.run` in a pod."""

import asyncio
import secrets
from contextlib import suppress
from typing import Any

from kubedag_runner.errors import KubedagError
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.pod.workloads import Workload
from kubedag_runner.system.processes import Sink

_SECONDS_TO_DELETE = 3


async def run_job(
    store: ServerClient, request: dict[str, Any], sink: Sink, *, is_kept: bool
) -> int:
    job = Workload(store, f"jobs/{secrets.token_hex(4)}")
    try:
        await job.ask("PUT", request)
        return await job.follow(sink)
    except asyncio.CancelledError:
        is_kept = False
        raise
    finally:
        # Failing this, the operator deletes it when the run has ended.
        with suppress(KubedagError, TimeoutError):
            if not is_kept:
                await asyncio.wait_for(job.ask("DELETE"), _SECONDS_TO_DELETE)
