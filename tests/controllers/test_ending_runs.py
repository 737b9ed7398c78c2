"""Each way in which an attempt ends, and what happens to its pod and its claim afterwards."""

import json

import pytest

from kubedag.cluster import kinds
from tests.envtest.clock import until
from tests.envtest.tenant import ONE_STEP

WITH_VOLUME = ONE_STEP + "\nrunner: {workspace: {size: 1Gi}}"
SAVED = {"state": "Complete", "resumable": True}
EVICTION = {"type": "DisruptionTarget", "status": "True", "reason": "EvictionByEvictionAPI"}


@pytest.fixture
async def running(tenant, kubelet):
    """A run whose runner has started, and its pod."""
    run = await tenant.run()
    pod = await run.wait_for_pod()
    await kubelet.start(pod)
    await run.report("Running", "Running", startedAt=pod["metadata"]["creationTimestamp"])
    return run, pod


async def has_no_pods(run):
    return await run.pods() == []


async def is_being_stopped(run):
    [pod] = await run.pods()
    return pod["spec"].get("activeDeadlineSeconds") == 1


async def test_a_reported_result_closes_the_run_and_shows_on_its_dag(tenant, operator, running):
    run, _ = running
    steps = [{"name": "a", "phase": "Running"}, {"name": "b", "phase": "Pending"}]
    await run.report("Failed", "StepFailed", steps=steps)

    status = await run.wait_until_finished("Failed", "StepFailed")
    assert [step["phase"] for step in status["steps"]] == ["Aborted", "Skipped"]
    assert await until(run.event_reasons) == ["StepFailed"]
    dag = await tenant.wait_for_dag(
        (await run.get())["spec"]["dag"], lambda dag: "lastRun" in dag["status"]
    )
    assert (dag["status"]["lastRun"]["name"], dag["status"]["lastRun"]["phase"]) == (
        run.name,
        "Failed",
    )
    counted = f'kubedag_attempts_total{{namespace="{tenant.name}",phase="Failed",reason="StepFailed"}} 1.0'
    assert counted in await operator.metrics()


async def test_a_final_status_that_cannot_be_written_is_retried_with_a_backoff(
    operator, clock, running
):
    run, _ = running
    await operator.settle()
    fault = operator.proxy.refuse("PATCH", "/dagruns/.*/status", 503)
    started = clock.monotonic()
    await run.report("Succeeded", "Completed")
    await clock.advance_until(lambda: fault.hits >= 10, step=2)
    # The nine pauses double from 0.2 seconds, up to 20.
    assert clock.monotonic() - started > 40

    fault.clear()
    clock.advance(20)
    await run.wait_until_finished("Succeeded")


async def test_a_refused_event_does_not_hold_the_run_back(operator, running):
    run, _ = running
    fault = operator.proxy.refuse("POST", "/events", 403)
    await run.report("Succeeded", "Completed")
    await run.wait_until_finished("Succeeded")
    await fault.wait_for_hits()
    assert await run.event_reasons() == []


@pytest.mark.parametrize(
    ("ending", "phase", "reason"),
    [
        ({"exit_code": 137, "reason": "OOMKilled"}, "Failed", "OutOfMemory"),
        ({"exit_code": 137}, "Failed", "PodLost"),
        ({"exit_code": 2}, "Failed", "RunnerFailed"),
        (
            {"message": json.dumps({"phase": "Succeeded", "reason": "Completed", "message": ""})},
            "Succeeded",
            "Completed",
        ),
    ],
)
async def test_without_a_reported_result_the_pod_says_how_the_run_ended(
    kubelet, running, ending, phase, reason
):
    run, pod = running
    await kubelet.terminate(pod, **ending)
    await run.wait_until_finished(phase, reason)


async def test_an_evicted_run_that_saved_its_workspace_resumes_in_a_new_pod(kubelet, running):
    run, pod = running
    await run.patch_status(store=SAVED)
    await kubelet.terminate(pod, 1, conditions=[EVICTION])

    await run.wait_for_pod(attempt=2)
    assert (await run.status())["resumptions"] == 1
    assert await run.event_reasons() == ["PodEvicted"]


async def test_an_evicted_run_that_saved_nothing_fails_and_runs_no_step_twice(kubelet, running):
    run, pod = running
    await kubelet.terminate(pod, 1, conditions=[EVICTION])
    await run.wait_until_finished("Failed", "PodLost")
    assert len(await run.pods()) == 1


async def test_a_pod_counts_as_lost_only_once_the_api_server_confirms_it(
    admin, operator, clock, running
):
    run, pod = running
    fault = operator.proxy.refuse("GET", f"/pods/{pod['metadata']['name']}")
    await admin.delete(kinds.PODS, run.namespace, pod["metadata"]["name"])
    await fault.wait_for_hits()
    assert (await run.status())["phase"] == "Running"

    fault.clear()
    clock.advance(20)
    await run.wait_until_finished("Failed", "PodLost")


async def test_a_pod_on_a_silent_node_is_deleted_by_force(admin, operator, kubelet, clock, running):
    run, pod = running
    await kubelet.bind(pod)
    await admin.delete(kinds.PODS, run.namespace, pod["metadata"]["name"])
    await operator.settle()
    assert len(await run.pods()) == 1

    clock.advance(pod["spec"]["terminationGracePeriodSeconds"] + 31)
    await run.wait_until_finished("Failed", "PodLost")
    assert await run.pods() == []


@pytest.mark.parametrize(
    ("waiting_reason", "seconds", "reason"),
    [
        ("ImagePullBackOff", 61, "ImagePullFailed"),
        ("Unschedulable", 302, "Unschedulable"),
        ("CreateContainerConfigError", 302, "StartFailed"),
    ],
)
async def test_a_pod_that_does_not_start_shows_why_and_fails_at_its_deadline(
    tenant, operator, kubelet, clock, waiting_reason, seconds, reason
):
    run = await tenant.run()
    pod = await run.wait_for_pod()
    if waiting_reason == "Unschedulable":
        unscheduled = {"type": "PodScheduled", "status": "False", "reason": waiting_reason}
        await kubelet.patch_status(pod, conditions=[unscheduled | {"message": "Kubernetes' words"}])
    else:
        await kubelet.keep_waiting(pod, waiting_reason, "Kubernetes' words")
    assert (await run.wait_for_reason(reason))["phase"] == "Queued"
    await operator.settle()

    clock.advance(seconds)
    await run.wait_until_finished("Failed", reason)
    assert "Kubernetes' words" in (await run.condition())["message"]
    await until(lambda: has_no_pods(run))


async def test_a_stop_is_written_down_before_the_pod_is_signalled(
    operator, clock, kubelet, running
):
    run, pod = running
    await operator.settle()
    fault = operator.proxy.refuse("PATCH", "/dagruns/.*/status")
    await run.annotate("stop")
    await fault.wait_for_hits()
    await operator.settle()
    assert not await is_being_stopped(run)

    fault.clear()
    clock.advance(20)
    await until(lambda: is_being_stopped(run))
    await kubelet.terminate(pod, 143)
    assert (await run.wait_until_finished("Aborted", "Stopped"))["lastHandledStop"] == "1"


async def test_a_stop_whose_pod_update_fails_is_repeated(operator, clock, running):
    run, _ = running
    fault = operator.proxy.refuse("PATCH", "/pods/", times=1)
    await run.annotate("stop")
    await fault.wait_for_hits()
    await clock.advance_until(lambda: is_being_stopped(run), step=0.1)


async def test_the_retry_policy_waits_its_interval_and_stops_at_its_limit(
    tenant, operator, clock, finish
):
    run = await tenant.run(ONE_STEP + "\nretry_policy: {limit: 1, interval_sec: 600}")
    await finish(run, "Failed", "StepFailed")
    await run.wait_for_reason("Delayed")
    await operator.settle()
    assert len(await run.pods()) == 1

    clock.advance(601)
    await finish(run, "Failed", "StepFailed", attempt=2)
    assert (await run.wait_until_finished("Failed"))["automaticRetries"] == 1


async def test_a_pod_that_outlives_its_run_is_stopped_and_kept_for_an_hour(
    operator, kubelet, clock, running
):
    run, pod = running
    await run.report("Succeeded", "Completed")
    await run.wait_until_finished("Succeeded")
    await operator.settle()
    clock.advance(16)
    await until(lambda: is_being_stopped(run))
    await kubelet.terminate(pod)
    clock.advance(minutes=50)
    await operator.settle()
    assert len(await run.pods()) == 1

    clock.advance(minutes=11)
    await until(lambda: has_no_pods(run))


async def test_a_finished_pod_is_deleted_although_its_runs_status_cannot_be_written(
    operator, kubelet, clock, running
):
    run, pod = running
    await run.report("Succeeded", "Completed", store={"state": "Streaming"})
    await run.wait_until_finished("Succeeded")
    fault = operator.proxy.refuse("PATCH", "/dagruns/.*/status")
    await kubelet.terminate(pod)
    await fault.wait_for_hits()

    await clock.advance_until(lambda: has_no_pods(run), step=1800)
    assert (await run.status())["store"]["state"] == "Streaming"
    fault.clear()
    clock.advance(20)
    status = await run.wait_for(lambda status: status["store"]["state"] == "Incomplete")
    assert "The pod ended before all was stored" in status["store"]["notes"][0]


async def test_the_pod_of_an_earlier_attempt_is_deleted_after_an_hour(
    tenant, operator, kubelet, clock, finish
):
    run = await tenant.run()
    await finish(run, "Failed", "StepFailed")
    await run.wait_until_finished("Failed")
    await run.annotate("retry")
    second = await run.wait_for_pod(attempt=2)
    await kubelet.start(second)
    await operator.settle()
    clock.advance(minutes=61)

    async def only_second_is_left():
        return [pod["metadata"]["uid"] for pod in await run.pods()] == [second["metadata"]["uid"]]

    await until(only_second_is_left)


async def test_the_pod_of_a_deleted_run_is_deleted_also_after_a_refusal(
    admin, operator, clock, running
):
    run, _ = running
    fault = operator.proxy.refuse("DELETE", "/pods/", times=1)
    await admin.delete(kinds.RUNS, run.namespace, run.name)
    await fault.wait_for_hits()
    await clock.advance_until(lambda: has_no_pods(run), step=0.1)


def pod_with_run_label(run, name, **metadata):
    return {
        "metadata": {
            "name": name,
            "namespace": run.namespace,
            "labels": {"kubedag.dev/run": run.name},
            **metadata,
        },
        "spec": {
            "serviceAccountName": "kubedag-runner",
            "restartPolicy": "Never",
            "containers": [{"name": "step", "image": "image"}],
        },
    }


async def test_a_pod_that_only_carries_a_runs_label_is_left_alone(admin, operator, running):
    run, _ = running
    await admin.create(kinds.PODS, pod_with_run_label(run, "foreign"))
    await admin.delete(kinds.RUNS, run.namespace, run.name)
    await operator.settle()
    assert [pod["metadata"]["name"] for pod in await run.pods()] == ["foreign"]


async def test_a_steps_job_is_deleted_when_its_run_ends(admin, operator, clock, running):
    run, runner = running
    template = pod_with_run_label(run, "job")
    job = await admin.create(
        kinds.JOBS,
        {"metadata": template["metadata"], "spec": {"template": {"spec": template["spec"]}}},
    )
    owner = {"apiVersion": "batch/v1", "kind": "Job", "name": "job", "uid": job["metadata"]["uid"]}
    started_by = {"kubedag.dev/started-by-pod": runner["metadata"]["uid"]}
    await admin.create(
        kinds.PODS,
        pod_with_run_label(run, "job-pod", ownerReferences=[owner], annotations=started_by),
    )
    await operator.settle()
    assert await admin.get(kinds.JOBS, run.namespace, "job")

    fault = operator.proxy.refuse("DELETE", "/jobs/", times=1)
    await run.report("Failed", "StepFailed")
    await fault.wait_for_hits()

    async def job_is_gone():
        return not await admin.get(kinds.JOBS, run.namespace, "job")

    await clock.advance_until(job_is_gone, step=0.1)


async def test_a_sub_dag_is_stopped_when_its_parent_ends(tenant, kubelet, running):
    parent, _ = running
    call = {
        "parent": parent.name,
        "parentUid": (await parent.get())["metadata"]["uid"],
        "parentAttempt": 1,
        "callers": [],
        "files": "",
        "bundle": "",
        "directory": "/workspace",
    }
    child = await tenant.run(annotations={"kubedag.dev/call": json.dumps(call)})
    await kubelet.start(await child.wait_for_pod())
    await parent.report("Failed", "StepFailed")
    await until(lambda: is_being_stopped(child))


async def claim_names(admin, tenant):
    return [
        claim["metadata"]["name"] for claim in await admin.list(kinds.VOLUME_CLAIMS, tenant.name)
    ]


@pytest.mark.parametrize("method", ["GET", "DELETE"])
@pytest.mark.parametrize("then", ["nothing", "a restart", "a retry"])
async def test_a_succeeded_runs_claim_is_deleted_although_the_first_try_fails(
    admin, tenant, operator, clock, finish, method, then
):
    run = await tenant.run(WITH_VOLUME)
    fault = operator.proxy.refuse(method, "/persistentvolumeclaims/")
    await finish(run)
    claim = (await run.wait_until_finished("Succeeded"))["volumeName"]
    await fault.wait_for_hits()
    assert await until(run.event_reasons) == ["Completed"]
    expected = []
    if then == "a restart":
        await operator.restart()
    elif then == "a retry":
        await run.annotate("retry")
        await run.wait_for_pod(attempt=2)
        expected = [(await run.status())["volumeName"]]
    assert claim in await claim_names(admin, tenant)

    async def only_needed_claims_are_left():
        return await claim_names(admin, tenant) == expected

    fault.clear()
    await clock.advance_until(only_needed_claims_are_left)


async def test_a_failed_run_keeps_its_claim_for_its_retry(admin, tenant, operator, finish):
    run = await tenant.run(WITH_VOLUME)
    await finish(run, "Failed", "StepFailed")
    claim = (await run.wait_until_finished("Failed"))["volumeName"]
    await run.annotate("retry")
    await run.wait_for_pod(attempt=2)
    await operator.settle()
    assert await claim_names(admin, tenant) == [claim]
    assert (await run.status())["volumeName"] == claim
