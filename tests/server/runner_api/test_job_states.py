"""What the server tells a runner of a Job that is held up, loses its pod, or is quiet."""

import asyncio

import aiohttp
import pytest
from aiohttp import web

from kubedag.cluster import kinds
from tests.envtest.clock import until
from tests.server.runner_api.test_workload_routes import CONTAINER, JOB, added_containers

SLOW = "runner: {startTimeoutSeconds: 1800, podRetries: 2}\n"
EVICTED = {"type": "DisruptionTarget", "status": "True", "reason": "EvictionByEvictionAPI"}


@pytest.fixture
async def pod(tenant, node, kubelet):
    pod = await node.admit(await tenant.run(SLOW + "steps: [{container: {image: any}, run: ls}]"))
    await kubelet.start(pod.manifest)
    await pod.run.patch_status(phase="Running", startedAt="2020-01-01T00:00:00Z")
    return pod


@pytest.fixture
async def job(pod, admin):
    await pod.call_server("PUT", "/jobs/a", JOB)
    await pod.call_server("GET", "/jobs/a")
    [job] = await admin.list(kinds.JOBS, pod.run.namespace)
    return job


@pytest.fixture
async def job_pod(job, admin):
    template = job["spec"]["template"]
    metadata = template["metadata"] | {"name": "job", "namespace": job["metadata"]["namespace"]}
    return await admin.create(kinds.PODS, template | {"metadata": metadata})


async def end(node, job_pod, **terminated):
    container = job_pod["spec"]["containers"][0]
    await node.report_container(job_pod, container, "containerStatuses", {"terminated": terminated})


async def test_a_full_quota_shows_and_is_waited_for_as_long_as_the_dag_says(
    pod, job, kubelet, clock
):
    await kubelet.warn("Job", job, "FailedCreate", "Error creating: exceeded quota: memory")
    clock.advance(1700)
    state = await pod.call_server("GET", "/jobs/a")
    assert (state["blocker"], state["failure"]) == ("exceeded quota: memory", "")
    clock.advance(101)
    state = await pod.call_server("GET", "/jobs/a")
    assert state["failure"] == "The Job got no pod in time. exceeded quota: memory"


async def test_a_pod_that_can_never_be_created_fails_at_once(pod, job, kubelet, clock):
    await kubelet.warn("Job", job, "FailedCreate", "must specify limits.memory for: step")
    clock.advance(2)
    assert "must specify limits.memory" in (await pod.call_server("GET", "/jobs/a"))["failure"]


async def test_a_failed_mount_of_a_jobs_pod_shows(pod, job_pod, kubelet, clock):
    await kubelet.bind(job_pod)
    await kubelet.warn("Pod", job_pod, "FailedMount", "not found")
    clock.advance(2)
    assert (await pod.call_server("GET", "/jobs/a"))["blocker"] == "FailedMount: not found"


@pytest.mark.parametrize(
    ("pod_status", "exit_code", "reason", "restarts"),
    [
        ({"conditions": [EVICTED]}, 0, "PodLost", 2),
        (
            {"reason": "Evicted", "message": "The node was low on resource: memory."},
            137,
            "PodLost",
            2,
        ),
        (
            {
                "reason": "Evicted",
                "message": 'Container step exceeded its local ephemeral storage limit "1Mi".',
            },
            137,
            "DiskLimitExceeded",
            0,
        ),
        ({}, 3, "", 0),
    ],
)
async def test_only_a_loss_that_is_not_the_steps_fault_allows_a_restart(
    pod, job_pod, node, kubelet, pod_status, exit_code, reason, restarts
):
    await end(node, job_pod, exitCode=exit_code)
    await kubelet.patch_status(job_pod, **pod_status)
    state = await pod.call_server("GET", "/jobs/a")
    assert (state["failureReason"], state["allowedRestarts"]) == (reason, restarts)


async def test_a_command_that_exits_with_0_at_its_pods_deletion_has_not_succeeded(
    pod, job_pod, node, kubelet, admin
):
    await kubelet.bind(job_pod)
    await admin.delete(kinds.PODS, pod.run.namespace, "job")
    await end(node, job_pod, exitCode=0)
    assert (await pod.call_server("GET", "/jobs/a"))["failureReason"] == "PodLost"


@pytest.mark.parametrize("exit_code", [0, 143])
async def test_a_jobs_own_deadline_is_no_loss(pod, job, job_pod, node, kubelet, admin, exit_code):
    await kubelet.bind(job_pod)
    await end(node, job_pod, exitCode=exit_code)
    failure = {
        "type": "FailureTarget",
        "status": "True",
        "reason": "DeadlineExceeded",
        "message": "x",
    }
    patch = {"status": {"conditions": [failure]}}
    await admin.patch(kinds.JOBS, pod.run.namespace, job["metadata"]["name"], patch, "status")
    await admin.delete(kinds.PODS, pod.run.namespace, "job")
    assert (await pod.call_server("GET", "/jobs/a"))["failureReason"] == "JobFailed"


async def test_three_hundred_quiet_logs_hold_up_no_call_and_end_by_themselves(
    pod, job_pod, server, clock
):
    async def stay_quiet(request, _call):
        response = web.StreamResponse()
        await response.prepare(request)
        await asyncio.Event().wait()

    server.proxy.clear()
    server.proxy.refuse("GET", r"/log\?").handle = stay_quiet
    url = f"{server.url}/pod/v1/runs/{pod.run.name}/jobs/a/log?timestamps=true"
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0), headers={"Authorization": f"Bearer {pod.token}"}
    ) as session:
        streams = await asyncio.gather(*(session.get(url) for _ in range(300)))
        await until(lambda: len(server.proxy.open_calls_to("GET", r"/log\?")) == 300)
        assert (await pod.call_server("GET", "/jobs/a"))["failure"] == ""
        clock.advance(45)
        assert await asyncio.gather(*(stream.read() for stream in streams)) == [b""] * 300


async def test_before_1_33_entrypoints_share_the_secret_that_the_pod_names(
    tenant, node, operator, admin
):
    operator.context._kubernetes_version = (1, 32)
    pod = await node.admit(await tenant.run("steps: [{container: {image: any}}]"))
    [named] = [
        item["secret"]["secretName"] for item in pod.manifest["spec"]["volumes"] if "secret" in item
    ]
    request = CONTAINER | {"entrypoint": {"arguments": ["word"], "env": {"A": "hidden"}}}
    await pod.call_server("PUT", "/containers/step-1", request)
    first = {"name": "step-1", "image": "any"}
    await node.report_container(pod.manifest, first, "ephemeralContainerStatuses", {"running": {}})
    await pod.call_server("PUT", "/containers/step-2", request)

    [secret] = await admin.list(kinds.SECRETS, tenant.name)
    [second] = [item for item in await added_containers(pod, admin) if item["name"] == "step-2"]
    references = [variable["valueFrom"]["secretKeyRef"] for variable in second["env"]]
    assert references == [{"name": named, "key": key} for key in sorted(secret["data"])]
