"""What the routes for containers and for Jobs share: names, Secrets, waiting times and logs."""

from collections.abc import AsyncIterator
from contextlib import aclosing, suppress
from datetime import timedelta
from typing import Annotated

from fastapi import Query
from fastapi.responses import StreamingResponse
from pydantic import AwareDatetime, BaseModel, Field

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.resources.base import Manifest, rfc3339
from kubedag.resources.dagrun import DAGRun
from kubedag.runs.jobs import build_secret
from kubedag.server.auth.pods import PodCredential
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Call
from kubedag_runner.names import derive_run_name
from kubedag_runner.protocol.workloads import IDLE_LOG_SECONDS, WorkloadState

_EVENTS_AFTER = timedelta(seconds=2)


class _LogStart(BaseModel):
    """The query of a `LogEndpoint`."""

    skip: int = Field(0, ge=0)
    since: AwareDatetime | None = None
    timestamps: bool = False


LogStart = Annotated[_LogStart, Query()]


def object_name(call: Call, run: DAGRun) -> str:
    """Return the name of the workload's Job and Secret.

    It depends on the pod's UID, so nobody can create an object of that name beforehand.
    """
    return derive_run_name(
        run.name.replace(".", "-"), run.status.pod_uid, call.path_param("workload")
    )


async def get_run_pod(call: Call, run: DAGRun) -> Manifest:
    manifest = await call.backend.cluster.get(kinds.PODS, run.namespace, run.status.pod_name)
    if not manifest or manifest["metadata"]["uid"] != run.status.pod_uid:
        raise HttpError(404, "The run's pod is gone.")
    return manifest


def as_numbered_variables(texts: list[str]) -> dict[str, str]:
    """Give each text a variable, through which a container's spec can take it from a Secret."""
    return {f"KUBEDAG_VALUE_{number}": text for number, text in enumerate(texts)}


async def ensure_secret(call: Call, run: DAGRun, values: dict[str, str]) -> None:
    """Create the workload's Secret. It exists already if the runner has repeated its request."""
    secret = build_secret(run, object_name(call, run), values)
    try:
        await call.backend.cluster.create(kinds.SECRETS, secret)
    except ApiError as error:
        if not error.is_already_exists:
            raise


def time_waited(call: Call, pod: PodCredential) -> timedelta:
    """Return how long ago the pod first asked for the state of this workload."""
    now = call.backend.clock.now()
    return now - pod.waiting_since.setdefault(call.path_param("workload"), now)


def may_have_events(waited: timedelta) -> bool:
    """Return whether it is worth asking for Events. Most workloads start before that."""
    return waited >= _EVENTS_AFTER


def answer(state: WorkloadState) -> WorkloadState:
    return state.model_copy(update={"has_log_timestamps": True})


def stream_log(
    call: Call, pod: Manifest, container_name: str, start: LogStart
) -> StreamingResponse:
    """Follow a container's log, until it ends or has been quiet for a while."""
    path = kinds.PODS.path(pod["metadata"]["namespace"], pod["metadata"]["name"], "log")
    query = {
        "container": container_name,
        "follow": "true",
        "timestamps": "true" if start.timestamps else "",
        "sinceTime": rfc3339(start.since) if start.since else "",
    }

    async def read_chunks() -> AsyncIterator[bytes]:
        left_to_skip = start.skip
        # The runner asks again until the container has ended.
        with suppress(ApiError, TimeoutError, StopAsyncIteration):
            async with aclosing(call.backend.cluster.stream_bytes(path, {}, query)) as chunks:
                while True:
                    async with call.backend.clock.timeout(IDLE_LOG_SECONDS):
                        chunk = await anext(chunks)
                    yield chunk[left_to_skip:]
                    left_to_skip = max(0, left_to_skip - len(chunk))

    return StreamingResponse(read_chunks())
