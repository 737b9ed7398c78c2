"""`k8s.run`: the runner has the server start a Job, follows it, and deletes it."""

import json

import pytest
from aiohttp import web

from kubedag.cluster import kinds
from tests.envtest.clock import until
from tests.envtest.node import MISSING_IMAGE

JOB = "/jobs/[^/]+$"


async def start_job_step(tenant, node, *, dag=None, **options):
    step = {"action": "k8s.run", "with": {"image": "any"} | options, "output": "PRINTED"}
    node.run_jobs(tenant.name)
    return await node.start(await tenant.run({"steps": [step]} | (dag or {})))


async def test_a_jobs_output_is_the_steps_and_the_job_is_deleted(tenant, node, admin):
    pod = await start_job_step(tenant, node, command="echo apart")
    assert (await pod.finish())["outputs"] == {"PRINTED": "apart"}
    assert await admin.list(kinds.JOBS, tenant.name) == []


async def test_a_kept_job_stays_and_shows_no_secret(tenant, node, admin):
    await tenant.create_secret("login", password="hunter2-hunter2")
    pod = await start_job_step(
        tenant,
        node,
        dag={"secrets": [{"name": "PASSWORD", "provider": "kubernetes", "key": "login/password"}]},
        command="sh -c 'printenv GIVEN | wc -c'",
        env=[{"name": "GIVEN", "value": "${PASSWORD}"}],
        cleanup_policy="keep",
    )
    assert (await pod.finish())["outputs"] == {"PRINTED": "16"}
    [job] = await admin.list(kinds.JOBS, tenant.name)
    assert "hunter2" not in json.dumps(job)


async def test_a_jobs_exit_code_fails_the_step(tenant, node):
    pod = await start_job_step(tenant, node, command="sh -c 'exit 5'")
    assert "exit code 5" in await pod.step_failure()


async def test_a_job_whose_image_is_missing_fails_at_once_and_is_deleted(tenant, node, admin):
    pod = await start_job_step(tenant, node, image=MISSING_IMAGE)
    assert "missing cannot be started. ErrImagePull: not found." in await pod.step_failure()
    assert await admin.list(kinds.JOBS, tenant.name) == []


async def test_calls_without_an_answer_start_one_job_and_repeat_no_output(tenant, node, admin):
    node.server_proxy.drop("PUT", JOB, times=1, after_upstream=True)
    node.server_proxy.drop("GET", JOB, times=1)
    node.server_proxy.drop("GET", "/log", times=1)
    pod = await start_job_step(
        tenant, node, command="sh -c 'echo one; sleep 0.1; echo two'", cleanup_policy="keep"
    )
    assert (await pod.finish())["outputs"] == {"PRINTED": "one\ntwo"}
    assert len(await admin.list(kinds.JOBS, tenant.name)) == 1


@pytest.mark.parametrize(
    ("method", "path", "message"),
    [
        ("PUT", JOB, "refused by the test"),
        ("GET", JOB, "refused by the test"),
        ("GET", "/log", "Its output cannot be read: refused by the test"),
    ],
)
async def test_a_refused_call_fails_the_step(tenant, node, admin, method, path, message):
    node.server_proxy.refuse(method, path, 403)
    pod = await start_job_step(tenant, node, command="echo")
    assert await pod.step_failure() == message
    assert await admin.list(kinds.JOBS, tenant.name) == []


async def test_a_refused_deletion_does_not_fail_the_step(tenant, node):
    refusal = node.server_proxy.refuse("DELETE", JOB, 403)
    await (await start_job_step(tenant, node, command="echo")).finish()
    assert refusal.hits == 1


async def test_a_slow_deletion_is_not_waited_for(tenant, node):
    delay = node.server_proxy.delay("DELETE", JOB)
    pod = await start_job_step(tenant, node, command="echo")
    await delay.wait_for_hits()
    node.clock.advance(3)
    await pod.finish()


async def test_a_stop_deletes_even_a_job_that_was_to_be_kept(tenant, node, admin):
    pod = await start_job_step(tenant, node, command="sleep 600", cleanup_policy="keep")
    await until(lambda: node.server_proxy.calls_to("GET", "/log"))
    await pod.stop_run()
    await pod.finish("Aborted")
    assert len(node.server_proxy.calls_to("DELETE", JOB)) == 1
    assert await admin.list(kinds.JOBS, tenant.name) == []


async def test_a_job_that_loses_its_pod_starts_again_and_keeps_only_the_new_output(
    tenant, node, admin, kubelet, tmp_path
):
    script = f"if mkdir {tmp_path}/once 2>/dev/null; then echo the-first; until [ -e {tmp_path}/go ]; do sleep 0.01; done; else echo second; fi"
    pod = await start_job_step(tenant, node, command=f"sh -c '{script}'")
    await pod.wait_for_log("-first")
    [job_pod] = await admin.list(kinds.PODS, tenant.name, "batch.kubernetes.io/job-name")
    evicted = {"type": "DisruptionTarget", "status": "True", "reason": "EvictionByEvictionAPI"}
    await kubelet.patch_status(job_pod, conditions=[evicted])
    (tmp_path / "go").touch()
    assert (await pod.finish())["outputs"] == {"PRINTED": "second"}
    assert "restart 1 of 3, after The Job's pod was evicted" in pod.log


async def test_what_holds_a_job_up_shows_in_its_step(tenant, node, admin, kubelet, clock):
    pod = await node.start(await tenant.run("steps: [{action: k8s.run, with: {image: any}}]"))
    [job] = await until(lambda: admin.list(kinds.JOBS, tenant.name))
    await kubelet.warn("Job", job, "FailedCreate", "exceeded quota: memory")
    await clock.advance_until(lambda: "waiting: exceeded quota" in pod.log)
    node.clock.advance(10)
    await pod.run.wait_for(lambda status: status.get("steps", [{}])[0].get("reason") == "Blocked")
    await pod.stop_run()
    assert "reason" not in (await pod.finish("Aborted"))["steps"][0]


async def test_a_log_that_breaks_off_for_longer_than_an_outage_may_last_is_still_followed(
    tenant, node
):
    async def break_off(request, _call):
        await web.StreamResponse().prepare(request)
        node.clock.advance(400)
        request.transport.abort()
        return web.Response()

    node.server_proxy.refuse("GET", "/log", times=3).handle = break_off
    pod = await start_job_step(tenant, node, command="echo finished")
    assert (await pod.finish())["outputs"] == {"PRINTED": "finished"}
