"""Starts, follows and deletes the Jobs of `k8s.run` steps. The pod's own token may not do that."""

from fastapi.responses import StreamingResponse

from kubedag.cluster import kinds
from kubedag.resources.base import Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.runs.jobs import CONTAINER_NAME, build_job
from kubedag.runs.workloads import container_state, job_state_without_pod
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Call
from kubedag.server.runner_api import workloads
from kubedag.server.runner_api.caller import CallingPod
from kubedag.server.runner_api.workloads import ByteOffset
from kubedag_runner.protocol.jobs import StartJobRequest
from kubedag_runner.protocol.message import Empty
from kubedag_runner.protocol.workloads import WorkloadState
from kubedag_runner.workflow.problems import InvalidWorkflowError


async def start_job(call: Call, pod: CallingPod, body: StartJobRequest) -> Empty:
    """Check the options against the namespace's rules, and create the Job unless it exists."""
    backend = call.backend
    run = pod.run
    tenant = await backend.tenants.load(run.namespace)
    if not tenant or run.is_finished:
        raise HttpError(409, "The run has ended, or its namespace is gone.")
    problems = [problem.nested_under("with") for problem in tenant.job_refusals(body.job)]
    if problems:
        raise InvalidWorkflowError(problems)
    secret_values = workloads.as_numbered_variables(body.secret)
    if secret_values:
        await workloads.ensure_secret(call, run, secret_values)
    name = workloads.object_name(call, run)
    job = build_job(run, name, body.job, body.command, secret_values, backend.settings.runner)
    await backend.cluster.create_or_get(kinds.JOBS, job)
    return Empty()


async def get_job(call: Call, pod: CallingPod) -> WorkloadState:
    settings = call.backend.settings.runner
    job_pod = await _find_job_pod(call, pod.run)
    waited = workloads.time_waited(call, pod)
    if job_pod:
        return container_state(job_pod, CONTAINER_NAME, waited, settings)
    name = workloads.object_name(call, pod.run)
    job = await call.backend.cluster.get(kinds.JOBS, pod.run.namespace, name)
    return job_state_without_pod(job, waited, settings)


async def follow_job_log(call: Call, pod: CallingPod, skip: ByteOffset = 0) -> StreamingResponse:
    job_pod = await _find_job_pod(call, pod.run)
    if not job_pod:
        return StreamingResponse(iter(()))
    return workloads.stream_log(call, job_pod, CONTAINER_NAME, skip)


async def delete_job(call: Call, pod: CallingPod) -> Empty:
    name = workloads.object_name(call, pod.run)
    await call.backend.cluster.delete(kinds.JOBS, pod.run.namespace, name)
    return Empty()


async def _find_job_pod(call: Call, run: DAGRun) -> Manifest | None:
    selector = f"batch.kubernetes.io/job-name={workloads.object_name(call, run)}"
    path = kinds.PODS.path(run.namespace)
    listing = await call.backend.cluster.request("GET", path, labelSelector=selector)
    pods: list[Manifest] = listing["items"] or []
    return pods[0] if pods else None
