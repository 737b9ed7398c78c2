"""What holds up a run, a stop or a schedule shows in its status, in Kubernetes' words."""

import json
from datetime import timedelta

from kubedag.cluster import kinds
from tests.controllers.test_schedules import is_deleted, rfc3339, run_of
from tests.envtest.clock import until
from tests.envtest.tenant import ONE_STEP
from tests.manifests import condition


async def shows(run, clock, text):
    async def has_message():
        return text in str(await run.condition())

    await clock.advance_until(has_message)


async def test_a_failed_mount_is_read_from_the_pods_events(tenant, kubelet, clock):
    run = await tenant.run()
    pod = await run.wait_for_pod()
    await kubelet.bind(pod)
    await kubelet.warn("Pod", pod, "FailedMount", 'configmap "settings" not found')
    await shows(run, clock, 'FailedMount: configmap "settings" not found')
    assert (await run.status())["phase"] == "Queued"
    clock.advance(301)
    await run.wait_until_finished("Failed", "StartFailed")
    assert "settings" in (await run.condition())["message"]


async def test_a_claim_that_gets_no_volume_is_read_from_its_events(tenant, admin, kubelet, clock):
    run = await tenant.run(f"{ONE_STEP}\nrunner: {{workspace: {{size: 1Gi}}}}")
    await run.wait_for_pod()
    [claim] = await admin.list(kinds.VOLUME_CLAIMS, tenant.name)
    await kubelet.warn("PersistentVolumeClaim", claim, "ProvisioningFailed", "no such class")
    await shows(run, clock, "ProvisioningFailed: no such class")


async def test_a_volume_gets_time_to_leave_a_dead_node(tenant, operator, kubelet, clock):
    run = await tenant.run()
    pod = await run.wait_for_pod()
    await kubelet.bind(pod)
    await kubelet.warn("Pod", pod, "FailedAttachVolume", "Multi-Attach error")
    await shows(run, clock, "Multi-Attach")
    clock.advance(minutes=7)
    await operator.settle()
    assert (await run.status())["phase"] == "Queued"
    clock.advance(minutes=5)
    await run.wait_until_finished("Failed", "StartFailed")


async def test_events_that_cannot_be_read_hold_nothing_up(tenant, operator, kubelet, clock):
    fault = operator.proxy.refuse("GET", "/events")
    run = await tenant.run()
    await kubelet.bind(await run.wait_for_pod())
    await clock.advance_until(lambda: fault.hits)
    clock.advance(301)
    await run.wait_until_finished("Failed", "StartFailed")


async def test_a_webhook_that_is_down_shows_and_is_waited_for(tenant, operator, clock):
    message = 'Internal error occurred: failed calling webhook "mesh.example.com"'
    fault = operator.proxy.refuse("POST", "/pods", 500, message)
    run = await tenant.run()
    await shows(run, clock, message)
    fault.clear()
    await clock.advance_until(run.pods)


async def test_a_quotas_conflict_is_not_taken_for_an_existing_pod(tenant, operator):
    operator.proxy.refuse("POST", "/pods", 409, times=2)
    await (await tenant.run()).wait_for_pod()
    assert not operator.proxy.calls_to("GET", r"/pods/[^/?]+$")


async def test_a_stop_deletes_a_pod_whose_update_is_refused(tenant, operator, kubelet):
    run = await tenant.run()
    pod = await run.wait_for_pod()
    await kubelet.bind(pod)
    await kubelet.start(pod)
    operator.proxy.refuse("PATCH", "/pods/", 403, "failed quota: must specify limits.memory")
    await run.annotate("stop")

    async def is_being_deleted():
        return "deletionTimestamp" in (await run.pods())[0]["metadata"]

    await until(is_being_deleted)
    await kubelet.terminate(pod, 1)
    await run.wait_until_finished("Aborted", "Stopped")


async def test_a_stop_does_not_wait_for_a_slow_sidecar(tenant, operator, kubelet):
    async def inject_sidecar(request, call):
        pod = json.loads(call.body)
        pod["spec"]["containers"].insert(0, {"name": "mesh", "image": "any"})
        return await operator.proxy._forward(request, call._replace(body=json.dumps(pod).encode()))

    operator.proxy.refuse("POST", "/pods").handle = inject_sidecar
    run = await tenant.run()
    await kubelet.start(await run.wait_for_pod())
    await run.annotate("stop")
    await run.wait_for_reason("Stopping")
    # An earlier attempt had left its handlers, and this one has now run them.
    await run.patch_status(
        store={"state": "Complete"}, startedAt="2020-01-01T00:00:00Z", needsHandlersPod=True
    )
    await run.wait_until_finished("Aborted", "Stopped")
    assert len(await run.pods()) == 1


async def test_a_new_attempt_waits_until_the_earlier_ones_job_has_ended(tenant, admin, kubelet):
    run = await tenant.run()
    first = await run.wait_for_pod()
    owner = {"apiVersion": "batch/v1", "kind": "Job", "name": "job", "uid": "1"}
    metadata = {"name": "job", "namespace": tenant.name, "ownerReferences": [owner]}
    metadata["labels"] = {"kubedag.dev/run": run.name}
    await admin.create(kinds.PODS, {"metadata": metadata, "spec": first["spec"]})
    await admin.delete(kinds.PODS, tenant.name, first["metadata"]["name"])
    await run.wait_for(lambda status: "Waiting for a Job" in status["conditions"][0]["message"])
    await admin.delete(kinds.PODS, tenant.name, "job")
    await run.wait_for_pod(attempt=2)


async def test_a_schedule_whose_runs_are_refused_says_so_and_recovers(
    tenant, admin, operator, clock, finish
):
    slot = (clock.now() + timedelta(hours=2)).replace(minute=0, second=0, microsecond=0)
    spec = f"{ONE_STEP}\nschedule: '0,10 {slot.hour} * * *'\n"
    dag = await tenant.apply_dag(spec)
    runs = [await tenant.start(dag) for _ in range(2)]
    for run in runs:
        await finish(run)
        await run.wait_until_finished("Succeeded")
        clock.advance(2)
    fault = operator.proxy.refuse("POST", "/dagruns", 403, "exceeded quota: runs")
    clock.advance_to(slot)
    refused = await tenant.wait_for_dag(
        dag, lambda dag: condition(dag, "Ready")["reason"] == "RunRefused"
    )
    assert "exceeded quota: runs" in condition(refused, "Ready")["message"]
    next_slot = slot + timedelta(minutes=10)
    assert refused["status"]["schedule"]["nextRun"] == rfc3339(next_slot)

    await tenant.apply_dag(spec + "hist_retention_runs: 1", dag)
    await until(lambda: is_deleted(runs[0]))
    clock.advance_to(next_slot)
    missed = await tenant.wait_for_dag(dag, lambda dag: "lastSkipped" in dag["status"]["schedule"])
    assert missed["status"]["schedule"]["lastSkipped"] == {
        "time": rfc3339(slot),
        "reason": "Missed",
    }
    reasons = {event["reason"] for event in await admin.list(kinds.EVENTS, tenant.name)}
    assert {"RunRefused", "SlotSkipped"} <= reasons

    fault.clear()
    await clock.advance_until(run_of(tenant, dag, next_slot).get)
    await tenant.wait_for_dag(dag, lambda dag: condition(dag, "Ready")["status"] == "True")
