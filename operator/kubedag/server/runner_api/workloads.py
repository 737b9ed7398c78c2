"""The containers and Jobs that a run's pod asks for. Its own token can create neither."""

from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated

from fastapi import Query
from fastapi.responses import StreamingResponse
from pydantic import Field

from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError
from kubedag.resources.base import Manifest
from kubedag.runs import containers, jobs
from kubedag.runs.workloads import State, state_of
from kubedag.server.auth.pods import PodCredential
from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import Call, Input, Routes
from kubedag.server.runner_api.pods import PREFIX, PRIVATE, Granted
from kubedag_runner.containers.in_pods import PodContainerSpec
from kubedag_runner.names import derived_name
from kubedag_runner.steps.kubernetes import Job
from kubedag_runner.workflow.problems import Invalid

route = Routes("pods", PREFIX)

MOST_CONTAINERS = 256
_HIDDEN = "KUBEDAG_VALUE_"
Skip = Annotated[int, Query(ge=0)]


class Entrypoint(Input):
    arguments: list[str]
    env: dict[str, str]


class ContainerRequest(Input):
    image: str = Field(pattern=r"^\S{1,512}$")
    pull_policy: str
    working_dir: str
    user: str
    mounts: list[tuple[str, str, bool]]
    entrypoint: Entrypoint | None = None


class JobRequest(Input):
    job: Job
    command: list[str]
    secret: list[str]
    """Those of its words and values that hold a secret."""


def _name(call: Call, grant: PodCredential) -> str:
    """Of a Job or a Secret. Nobody can make one of that name beforehand."""
    run = grant.run
    return derived_name(run.name.replace(".", "-"), run.status.pod_uid, call.path("workload"))


async def _own_pod(call: Call, grant: PodCredential) -> Manifest:
    pod = await call.backend.cluster.get(kinds.PODS, grant.run.namespace, grant.run.status.pod_name)
    if not pod or pod["metadata"]["uid"] != grant.run.status.pod_uid:
        raise HttpError(404, "The run's pod is gone.")
    return pod


async def _hide(call: Call, grant: PodCredential, values: dict[str, str]) -> None:
    try:
        await call.backend.cluster.create(
            kinds.SECRETS, jobs.hidden_values(grant.run, _name(call, grant), values)
        )
    except ApiError as error:
        if error.code != 409:
            raise


def _state(call: Call, grant: PodCredential, pod: Manifest, container: str) -> State:
    now = datetime.now(UTC)
    waited = now - grant.first_asked.setdefault(call.path("workload"), now)
    return state_of(pod, container, waited, call.backend.settings.runner)


def _log(call: Call, pod: Manifest, container: str, skip: int) -> StreamingResponse:
    path = kinds.PODS.path(pod["metadata"]["namespace"], pod["metadata"]["name"], "log")

    async def chunks() -> AsyncIterator[bytes]:
        left = skip
        # The runner asks again until the container has ended.
        with suppress(ApiError):
            async for chunk in call.backend.cluster.stream_bytes(
                path, {}, {"container": container, "follow": "true"}
            ):
                yield chunk[left:]
                left = max(0, left - len(chunk))

    return StreamingResponse(chunks())


@route("PUT", "/containers/{workload}", **PRIVATE)
async def add_container(call: Call, grant: Granted, body: ContainerRequest) -> Manifest:
    pod, name = await _own_pod(call, grant), call.path("workload")
    added = [each["name"] for each in pod["spec"].get("ephemeralContainers", [])]
    if name in added:
        return {}
    if len(added) >= MOST_CONTAINERS:
        raise HttpError(
            400, f"The run has started its limit of {MOST_CONTAINERS} containers. Give the DAG one."
        )
    blueprint = PodContainerSpec(
        body.image, body.pull_policy, body.working_dir, body.user, body.mounts
    )
    container = containers.build_container(
        name, blueprint, pod["spec"]["containers"][0]["volumeMounts"]
    )
    if entrypoint := body.entrypoint:
        words = {f"{_HIDDEN}{number}": word for number, word in enumerate(entrypoint.arguments)}
        await _hide(call, grant, entrypoint.env | words)
        source = {"secretRef": {"name": _name(call, grant)}}
        container |= {
            "command": None,
            "args": [f"$({each})" for each in words],
            "envFrom": [source],
        }
    path = kinds.PODS.path(grant.run.namespace, pod["metadata"]["name"], "ephemeralcontainers")
    await call.backend.cluster.request(
        "PATCH", path, {"spec": {"ephemeralContainers": [container]}}, "strategic-merge-patch+json"
    )
    return {}


@route("GET", "/containers/{workload}", **PRIVATE)
async def get_container(call: Call, grant: Granted) -> State:
    return _state(call, grant, await _own_pod(call, grant), call.path("workload"))


@route("GET", "/containers/{workload}/log", **PRIVATE)
async def follow_container(call: Call, grant: Granted, skip: Skip = 0) -> StreamingResponse:
    return _log(call, await _own_pod(call, grant), call.path("workload"), skip)


@route("PUT", "/jobs/{workload}", **PRIVATE)
async def start_job(call: Call, grant: Granted, body: JobRequest) -> Manifest:
    backend, run = call.backend, grant.run
    if not (tenant := backend.tenant(run.namespace)) or run.is_finished:
        raise HttpError(409, "The run has ended, or its namespace is gone.")
    if problems := [problem.under("with") for problem in tenant.job_refusals(body.job)]:
        raise Invalid(problems)
    hidden = {f"{_HIDDEN}{number}": text for number, text in enumerate(body.secret)}
    if hidden:
        await _hide(call, grant, hidden)
    job = jobs.build_job(
        run, _name(call, grant), body.job, body.command, hidden, backend.settings.runner
    )
    await backend.cluster.create_or_get(kinds.JOBS, job)
    return {}


async def _pod_of_job(call: Call, grant: PodCredential) -> Manifest | None:
    selector = f"batch.kubernetes.io/job-name={_name(call, grant)}"
    pods = await call.backend.cluster.request(
        "GET", kinds.PODS.path(grant.run.namespace), labelSelector=selector
    )
    return next(iter(pods["items"] or []), None)


@route("GET", "/jobs/{workload}", **PRIVATE)
async def get_job(call: Call, grant: Granted) -> State:
    if pod := await _pod_of_job(call, grant):
        return _state(call, grant, pod, jobs.CONTAINER)
    if not (
        job := await call.backend.cluster.get(kinds.JOBS, grant.run.namespace, _name(call, grant))
    ):
        return State(failure="The Job was deleted.")
    for condition in job.get("status", {}).get("conditions", []):
        if condition["type"] in ("Failed", "FailureTarget"):
            return State(failure=f"The Job failed. {condition['reason']}: {condition['message']}")
    state = _state(call, grant, {"metadata": {}, "spec": {}}, jobs.CONTAINER)
    return state.replace(
        failure=state.failure and "The Job got no pod in time. Is a quota used up?"
    )


@route("GET", "/jobs/{workload}/log", **PRIVATE)
async def follow_job(call: Call, grant: Granted, skip: Skip = 0) -> StreamingResponse:
    pod = await _pod_of_job(call, grant)
    return _log(call, pod, jobs.CONTAINER, skip) if pod else StreamingResponse(iter(()))


@route("DELETE", "/jobs/{workload}", **PRIVATE)
async def delete_job(call: Call, grant: Granted) -> Manifest:
    await call.backend.cluster.delete(kinds.JOBS, grant.run.namespace, _name(call, grant))
    return {}
