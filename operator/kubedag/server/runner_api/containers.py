"""Adds the containers of steps to a run's pod. The pod's own token may not do that."""

from fastapi.responses import StreamingResponse

from kubedag.cluster import kinds
from kubedag.resources.base import Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.runs.containers import build_step_container
from kubedag.runs.pod_template import EPHEMERAL_CONTAINER, PodTemplate
from kubedag.runs.workloads import container_state
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Call
from kubedag.server.runner_api import workloads
from kubedag.server.runner_api.caller import CallingPod
from kubedag.server.runner_api.workloads import ByteOffset
from kubedag_runner.containers.in_pods import PodContainerSpec
from kubedag_runner.protocol.containers import AddContainerRequest, Entrypoint
from kubedag_runner.protocol.message import Empty
from kubedag_runner.protocol.workloads import WorkloadState

MAX_EPHEMERAL_CONTAINERS = 256


async def add_container(call: Call, pod: CallingPod, body: AddContainerRequest) -> Empty:
    """Add an ephemeral container to the calling pod, unless it has one of that name."""
    run = pod.run
    name = call.path_param("workload")
    manifest = await _get_run_pod(call, run)
    added = [container["name"] for container in manifest["spec"].get("ephemeralContainers", [])]
    if name in added:
        return Empty()
    if len(added) >= MAX_EPHEMERAL_CONTAINERS:
        raise HttpError(
            400,
            f"The run has started its limit of {MAX_EPHEMERAL_CONTAINERS} containers. "
            "Give the DAG one.",
        )
    # The DAG's own settings are all on the pod, so they reach this container from there.
    template = PodTemplate.resolve(call.backend.settings.runner, run.namespace)
    spec = PodContainerSpec(body.image, body.pull_policy, body.working_dir, body.user, body.mounts)
    runner_mounts = manifest["spec"]["containers"][0]["volumeMounts"]
    container = build_step_container(template, EPHEMERAL_CONTAINER, name, spec, runner_mounts)
    if body.entrypoint:
        container |= await _prepare_entrypoint(call, run, body.entrypoint)
    path = kinds.PODS.path(run.namespace, run.status.pod_name, "ephemeralcontainers")
    patch = {"spec": {"ephemeralContainers": [container]}}
    await call.backend.cluster.request("PATCH", path, patch, "strategic-merge-patch+json")
    return Empty()


async def get_container(call: Call, pod: CallingPod) -> WorkloadState:
    manifest = await _get_run_pod(call, pod.run)
    waited = workloads.time_waited(call, pod)
    return container_state(
        manifest, call.path_param("workload"), waited, call.backend.settings.runner
    )


async def follow_container_log(
    call: Call, pod: CallingPod, skip: ByteOffset = 0
) -> StreamingResponse:
    manifest = await _get_run_pod(call, pod.run)
    return workloads.stream_log(call, manifest, call.path_param("workload"), skip)


async def _get_run_pod(call: Call, run: DAGRun) -> Manifest:
    manifest = await call.backend.cluster.get(kinds.PODS, run.namespace, run.status.pod_name)
    if not manifest or manifest["metadata"]["uid"] != run.status.pod_uid:
        raise HttpError(404, "The run's pod is gone.")
    return manifest


async def _prepare_entrypoint(call: Call, run: DAGRun, entrypoint: Entrypoint) -> Manifest:
    """Put arguments and variables in a Secret, and return the container's fields that use it."""
    arguments = workloads.as_numbered_variables(entrypoint.arguments)
    await workloads.ensure_secret(call, run, entrypoint.env | arguments)
    return {
        "command": None,
        "args": [f"$({variable})" for variable in arguments],
        "envFrom": [{"secretRef": {"name": workloads.object_name(call, run)}}],
    }
