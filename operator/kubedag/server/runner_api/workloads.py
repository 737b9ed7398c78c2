"""What the routes for containers and for Jobs share: names, Secrets, waiting times and logs."""

from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import timedelta
from typing import Annotated

from fastapi import Query
from fastapi.responses import StreamingResponse

from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError
from kubedag.resources.base import Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.runs.jobs import build_secret
from kubedag.server.auth.pods import PodCredential
from kubedag.server.routing.registry import Call
from kubedag_runner.names import derive_run_name

ByteOffset = Annotated[int, Query(ge=0)]


def object_name(call: Call, run: DAGRun) -> str:
    """Return the name of the workload's Job and Secret.

    It depends on the pod's UID, so nobody can create an object of that name beforehand.
    """
    return derive_run_name(
        run.name.replace(".", "-"), run.status.pod_uid, call.path_param("workload")
    )


def as_numbered_variables(texts: list[str]) -> dict[str, str]:
    """Give each text a variable, through which a container's spec can take it from a Secret."""
    return {f"KUBEDAG_VALUE_{number}": text for number, text in enumerate(texts)}


async def ensure_secret(call: Call, run: DAGRun, values: dict[str, str]) -> None:
    """Create the workload's Secret. It exists already if the runner has repeated its request."""
    secret = build_secret(run, object_name(call, run), values)
    try:
        await call.backend.cluster.create(kinds.SECRETS, secret)
    except ApiError as error:
        if error.code != 409:
            raise


def time_waited(call: Call, pod: PodCredential) -> timedelta:
    """Return how long ago the pod first asked for the state of this workload."""
    now = call.backend.clock.now()
    return now - pod.waiting_since.setdefault(call.path_param("workload"), now)


def stream_log(call: Call, pod: Manifest, container_name: str, skip: int) -> StreamingResponse:
    """Follow a container's log, without its first `skip` bytes."""
    path = kinds.PODS.path(pod["metadata"]["namespace"], pod["metadata"]["name"], "log")
    query = {"container": container_name, "follow": "true"}

    async def read_chunks() -> AsyncIterator[bytes]:
        left_to_skip = skip
        # The runner asks again until the container has ended.
        with suppress(ApiError):
            async for chunk in call.backend.cluster.stream_bytes(path, {}, query):
                yield chunk[left_to_skip:]
                left_to_skip = max(0, left_to_skip - len(chunk))

    return StreamingResponse(read_chunks())
