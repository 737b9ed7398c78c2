"""The containers and Jobs that the server starts for a pod."""

import pytest

from kubedag.cluster import kinds

CONTAINER = {
    "image": "busybox",
    "pull_policy": "IfNotPresent",
    "working_dir": "",
    "user": "",
    "mounts": [],
}
JOB = {"job": {"image": "busybox"}, "command": ["true"], "secret": []}
"""Both as the first release's runner sends them."""
WAITING = {
    "hasStarted": False,
    "exitCode": None,
    "failure": "",
    "failureReason": "",
    "blocker": "",
    "isOutOfMemory": False,
    "allowedRestarts": 0,
    "hasLogTimestamps": True,
}


@pytest.fixture
async def pod(tenant, node):
    return await node.admit(await tenant.run("steps: [{container: {image: any}, run: ls}]"))


async def added_containers(pod, admin):
    manifest = await admin.get(kinds.PODS, pod.run.namespace, pod.name)
    return manifest["spec"].get("ephemeralContainers", [])


async def test_unknown_fields_of_a_container_are_ignored_at_every_depth(pod, admin):
    entrypoint = {"arguments": ["a"], "env": {}, "new": 1}
    request = CONTAINER | {"entrypoint": entrypoint, "securityContext": {"privileged": True}}
    assert await pod.call_server("PUT", "/containers/step-1", request) == {}
    [container] = await added_containers(pod, admin)
    assert container["args"] == ["$(KUBEDAG_VALUE_0)"]
    assert "privileged" not in container["securityContext"]


async def test_unknown_fields_of_a_job_are_ignored_at_every_depth(pod, admin):
    variable = {"name": "A", "value_from": {"field_ref": {"field_path": "metadata.name", "new": 1}}}
    options = {"image": "busybox", "host_network": True, "env": [variable | {"new": 1}]}
    assert await pod.call_server("PUT", "/jobs/a", JOB | {"job": options, "new": 1}) == {}
    [job] = await admin.list(kinds.JOBS, pod.run.namespace)
    spec = job["spec"]["template"]["spec"]
    assert spec["containers"][0]["env"][0]["valueFrom"]["fieldRef"]["fieldPath"] == "metadata.name"
    assert "hostNetwork" not in spec


async def test_a_jobs_options_are_checked_again(pod, admin):
    mounts = [{"name": "v", "mount_path": "/v"}]
    refused = {
        "a host path is refused": {
            "volumes": [{"name": "v", "host_path": {"path": "/"}}],
            "volume_mounts": mounts,
        },
        "limts: unknown field": {"resources": {"limts": {}}},
        "privileged": {"security_context": {"privileged": True}},
        "is not in allowedPodLabels": {"labels": {"a": "b"}},
        "with.serviceAccountName": {"service_account": "admin"},
    }
    for message, options in refused.items():
        request = JOB | {"job": {"image": "busybox"} | options}
        assert message in await pod.refusal("PUT", "/jobs/a", 400, request)
    assert "body.job" in await pod.refusal("PUT", "/jobs/a", 400, JOB | {"job": 5})
    assert await admin.list(kinds.JOBS, pod.run.namespace) == []


async def test_a_container_cannot_mount_the_pods_credentials(pod, admin):
    for source in ("/etc/kubedag/store", "/workspace/../etc", "/var/run/secrets/kubernetes.io"):
        request = CONTAINER | {"mounts": [[source, "/mnt", True]]}
        message = await pod.refusal("PUT", "/containers/step-1", 400, request)
        assert message == f"{source} is on no volume of the pod."
    assert await added_containers(pod, admin) == []


async def test_a_pod_has_a_limit_of_containers_that_a_repeat_does_not_meet(pod, monkeypatch):
    monkeypatch.setattr("kubedag.server.runner_api.containers.MAX_EPHEMERAL_CONTAINERS", 1)
    for _ in range(2):
        await pod.call_server("PUT", "/containers/step-1", CONTAINER)
    assert "its limit of 1 " in await pod.refusal("PUT", "/containers/step-2", 400, CONTAINER)


@pytest.mark.parametrize(("code", "status"), [(403, 403), (500, 503)])
async def test_each_refused_call_to_kubernetes_is_passed_on(pod, server, admin, code, status):
    with_entrypoint = CONTAINER | {"entrypoint": {"arguments": [], "env": {"A": "a"}}}
    cases = [
        (("GET", "/pods/"), ("PUT", "/containers/step-1", CONTAINER)),
        (("GET", "/pods/"), ("GET", "/containers/step-1", None)),
        (("GET", "/pods/"), ("GET", "/containers/step-1/log", None)),
        (("POST", "/secrets"), ("PUT", "/containers/step-1", with_entrypoint)),
        (("PATCH", "/ephemeralcontainers"), ("PUT", "/containers/step-1", CONTAINER)),
        (("POST", "/secrets"), ("PUT", "/jobs/a", JOB | {"secret": ["true"]})),
        (("POST", "/jobs"), ("PUT", "/jobs/a", JOB)),
        (("GET", r"/pods\?"), ("GET", "/jobs/a", None)),
        (("GET", r"/pods\?"), ("GET", "/jobs/a/log", None)),
        (("GET", "/jobs/"), ("GET", "/jobs/a", None)),
        (("DELETE", "/jobs/"), ("DELETE", "/jobs/a", None)),
    ]
    for kubernetes_call, (method, path, body) in cases:
        refusal = server.proxy.refuse(*kubernetes_call, code)
        assert "refused by the test" in await pod.refusal(method, path, status, body)
        refusal.clear()
    assert await added_containers(pod, admin) == []
    assert await admin.list(kinds.JOBS, pod.run.namespace) == []


async def test_a_job_whose_creation_got_no_answer_is_created_once(pod, server, admin):
    request = JOB | {"secret": ["true"]}
    server.proxy.drop("POST", "/jobs", times=1, after_upstream=True)
    await pod.refusal("PUT", "/jobs/a", 503, request)
    await pod.call_server("PUT", "/jobs/a", request)
    assert len(await admin.list(kinds.JOBS, pod.run.namespace)) == 1


async def test_a_pod_that_is_gone_gets_no_container(pod, server):
    server.proxy.refuse("GET", f"/pods/{pod.name}$", 404)
    message = await pod.refusal("PUT", "/containers/step-1", 404, CONTAINER)
    assert message == "The run's pod is gone."


async def test_a_run_that_has_ended_gets_no_job(pod, server, admin, kubelet):
    await kubelet.start(pod.manifest)
    await pod.run.patch_status(phase="Succeeded", store={"state": "Waiting"})
    await pod.run.wait_until_finished("Succeeded")
    await server.settle()
    assert "The run has ended" in await pod.refusal("PUT", "/jobs/a", 409, JOB)
    assert await admin.list(kinds.JOBS, pod.run.namespace) == []


async def test_a_log_that_cannot_be_read_yet_is_empty(pod):
    await pod.call_server("PUT", "/containers/step-1", CONTAINER)
    assert await pod.call_server("GET", "/containers/step-1/log") is None
    assert await pod.call_server("GET", "/jobs/a/log") is None
    await pod.refusal("GET", "/jobs/a/log?skip=-1", 400)


async def test_a_job_without_a_pod_waits_then_times_out_fails_or_is_deleted(
    pod, admin, kubelet, clock
):
    await kubelet.start(pod.manifest)
    await pod.run.patch_status(phase="Running", startedAt="2020-01-01T00:00:00Z")
    await pod.call_server("PUT", "/jobs/a", JOB)
    assert await pod.call_server("GET", "/jobs/a") == WAITING
    clock.advance(301)
    assert await pod.call_server("GET", "/jobs/a") == WAITING | {
        "failureReason": "StartTimeout",
        "failure": "The Job got no pod in time.",
    }
    [job] = await admin.list(kinds.JOBS, pod.run.namespace)
    conditions = [
        {"type": "Suspended", "status": "False"},
        {"type": "FailureTarget", "status": "True", "reason": "DeadlineExceeded", "message": "x"},
    ]
    patch = {"status": {"conditions": conditions}}
    await admin.patch(kinds.JOBS, pod.run.namespace, job["metadata"]["name"], patch, "status")
    state = await pod.call_server("GET", "/jobs/a")
    assert state["failureReason"] == "JobFailed"
    assert state["failure"] == "The Job failed. DeadlineExceeded: x"
    await pod.call_server("DELETE", "/jobs/a")
    assert (await pod.call_server("GET", "/jobs/a"))["failureReason"] == "JobDeleted"


async def test_the_kubelets_states_of_a_container_become_reasons(pod, node, kubelet, clock):
    await kubelet.start(pod.manifest)
    await pod.run.patch_status(phase="Running", startedAt="2020-01-01T00:00:00Z")
    await pod.call_server("PUT", "/containers/step-1", CONTAINER)

    async def answer_to(state):
        container = {"name": "step-1", "image": "busybox"}
        await node.report_container(pod.manifest, container, "ephemeralContainerStatuses", state)
        return await pod.call_server("GET", "/containers/step-1")

    slow_pull = {"waiting": {"reason": "ImagePullBackOff", "message": "i/o timeout"}}
    creating = {"waiting": {"reason": "ContainerCreating"}}
    assert await answer_to(slow_pull) == WAITING | {"blocker": "i/o timeout"}
    clock.advance(61)
    assert (await answer_to(slow_pull))["failureReason"] == "ImageUnavailable"
    assert await answer_to(creating) == WAITING
    clock.advance(240)
    assert (await answer_to(creating))["failureReason"] == "StartTimeout"
    bad_config = {"waiting": {"reason": "CreateContainerConfigError"}}
    assert (await answer_to(bad_config))["failureReason"] == "ConfigError"
    ended = {"reason": "StartError", "exitCode": 128, "message": 'runc: exec: "x": not found'}
    assert await answer_to({"terminated": ended}) == WAITING | {
        "exitCode": 127,
        "failureReason": "StartError",
        "failure": 'busybox cannot be started: "x": not found',
    }


async def test_a_pod_that_is_being_deleted_starts_no_container(pod, admin, kubelet):
    await kubelet.bind(pod.manifest)
    await kubelet.start(pod.manifest)
    await admin.delete(kinds.PODS, pod.run.namespace, pod.name)
    assert (await pod.call_server("GET", "/containers/step-1"))["failureReason"] == "PodEnding"
