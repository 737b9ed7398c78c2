"""Starts, follows and deletes the Jobs of `k8s.run` steps. The pod's own token may not do that."""

from fastapi.responses import StreamingResponse

from kubedag.cluster import kinds
from kubedag.cluster.events import find_latest_warning, find_start_problem
from kubedag.resources.base import Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.pod import JOB_CONTAINER_NAME, Pod, StartProblem, runner_settings
from kubedag.resources.runner import Runner
from kubedag.runs.jobs import JobSpec, build_job
from kubedag.runs.workloads import job_state
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Call
from kubedag.server.runner_api import workloads
from kubedag.server.runner_api.caller import CallingPod
from kubedag.server.runner_api.workloads import LogStart
from kubedag.tenancy.jobs import as_runner_settings, inherit_runner_settings
from kubedag_runner.protocol.jobs import StartJobRequest
from kubedag_runner.protocol.message import Empty
from kubedag_runner.protocol.workloads import FailureReason, WorkloadState
from kubedag_runner.workflow.problems import InvalidWorkflowError

_SHARED_ACCESS_MODES = {"ReadWriteMany", "ReadOnlyMany"}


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
    dag_runner = runner_settings(await workloads.get_run_pod(call, run))
    shareable_claims = await _find_shareable_claims(call, run, dag_runner)
    runner = inherit_runner_settings(as_runner_settings(body.job), dag_runner, shareable_claims)
    secret_values = workloads.as_numbered_variables(body.secret)
    if secret_values:
        await workloads.ensure_secret(call, run, secret_values)
    spec = JobSpec(workloads.object_name(call, run), body.job, runner, body.command, secret_values)
    job = build_job(run, spec, backend.settings.runner, tenant.pod_policy.defaults)
    await backend.cluster.create_or_get(kinds.JOBS, job)
    return Empty()


async def _find_shareable_claims(call: Call, run: DAGRun, runner: Runner) -> set[str]:
    """Return the DAG's claims that a pod on another node can mount as well."""
    shareable = set()
    for volume in runner.volumes:
        if not volume.persistent_volume_claim:
            continue
        name = volume.persistent_volume_claim.claim_name
        claim = await call.backend.cluster.get(kinds.VOLUME_CLAIMS, run.namespace, name)
        if claim and _SHARED_ACCESS_MODES.intersection(claim["spec"]["accessModes"]):
            shareable.add(name)
    return shareable


async def get_job(call: Call, pod: CallingPod) -> WorkloadState:
    # The pod is read first. A Job notes its deadline before it deletes its pod for that.
    job_pod = await _find_job_pod(call, pod.run)
    name = workloads.object_name(call, pod.run)
    job = await call.backend.cluster.get(kinds.JOBS, pod.run.namespace, name)
    if not job:
        return WorkloadState(
            failure_reason=FailureReason.JOB_DELETED, failure="The Job was deleted."
        )
    waited = workloads.time_waited(call, pod)
    settings = call.backend.settings.runner.overridden_by(runner_settings(job))
    problem = await _find_problem(call, job, job_pod) if workloads.may_have_events(waited) else None
    return workloads.answer(job_state(job, job_pod, waited, settings, problem))


async def _find_problem(call: Call, job: Manifest, pod: Manifest | None) -> StartProblem | None:
    cluster = call.backend.cluster
    if not pod:
        metadata = job["metadata"]
        return await find_latest_warning(cluster, metadata["namespace"], uid=metadata["uid"])
    if pod["status"].get("phase") == "Pending":
        return await find_start_problem(cluster, Pod.from_manifest(pod))
    return None


async def follow_job_log(call: Call, pod: CallingPod, start: LogStart) -> StreamingResponse:
    job_pod = await _find_job_pod(call, pod.run)
    if not job_pod:
        return StreamingResponse(iter(()))
    return workloads.stream_log(call, job_pod, JOB_CONTAINER_NAME, start)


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
