"""Adds the containers of steps to a run's pod. The pod's own token may not do that."""

from datetime import timedelta

from fastapi.responses import StreamingResponse

from kubedag.cluster import kinds
from kubedag.resources.pod import runner_container, runner_settings
from kubedag.resources.pod_defaults import PodDefaults
from kubedag.runs.containers import build_ephemeral_container
from kubedag.runs.pod_template import PodTemplate
from kubedag.runs.workloads import container_state
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Call
from kubedag.server.runner_api import entrypoints, workloads
from kubedag.server.runner_api.caller import CallingPod
from kubedag.server.runner_api.workloads import LogStart
from kubedag_runner.containers.in_pods import PodContainerSpec
from kubedag_runner.protocol.containers import AddContainerRequest
from kubedag_runner.protocol.message import Empty
from kubedag_runner.protocol.workloads import FailureReason, WorkloadState

MAX_EPHEMERAL_CONTAINERS = 256
_SECRET_LAG = timedelta(seconds=20)


async def add_container(call: Call, pod: CallingPod, body: AddContainerRequest) -> Empty:
    """Add an ephemeral container to the calling pod, unless it has one of that name."""
    run = pod.run
    name = call.path_param("workload")
    manifest = await workloads.get_run_pod(call, run)
    added = [container["name"] for container in manifest["spec"].get("ephemeralContainers", [])]
    if name in added:
        return Empty()
    if len(added) >= MAX_EPHEMERAL_CONTAINERS:
        raise HttpError(
            400,
            f"The run has started its limit of {MAX_EPHEMERAL_CONTAINERS} containers. "
            "Give the DAG one.",
        )
    # The settings are all on the pod, so they reach this container from there.
    template = PodTemplate.resolve(call.backend.settings.runner, run.namespace, PodDefaults())
    spec = PodContainerSpec(body.image, body.pull_policy, body.working_dir, body.user, body.mounts)
    container = build_ephemeral_container(template, name, spec, runner_container(manifest))
    if body.entrypoint:
        await entrypoints.pass_values(call, run, manifest, container, body.entrypoint)
    path = kinds.PODS.path(run.namespace, run.status.pod_name, "ephemeralcontainers")
    patch = {"spec": {"ephemeralContainers": [container]}}
    await call.backend.cluster.request("PATCH", path, patch, "strategic-merge-patch+json")
    return Empty()


async def get_container(call: Call, pod: CallingPod) -> WorkloadState:
    manifest = await workloads.get_run_pod(call, pod.run)
    waited = workloads.time_waited(call, pod)
    settings = call.backend.settings.runner.overridden_by(runner_settings(manifest))
    state = container_state(manifest, call.path_param("workload"), waited, settings)
    is_config_error = state.failure_reason == FailureReason.CONFIG_ERROR
    if is_config_error and entrypoints.find_shared_secret(manifest) and waited < _SECRET_LAG:
        # The kubelet may not have seen the new keys yet, and tries again.
        state = WorkloadState()
    return workloads.answer(state)


async def follow_container_log(call: Call, pod: CallingPod, start: LogStart) -> StreamingResponse:
    manifest = await workloads.get_run_pod(call, pod.run)
    return workloads.stream_log(call, manifest, call.path_param("workload"), start)
