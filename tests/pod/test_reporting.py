"""How a runner claims its run and reports on it, also when the API server does not cooperate."""

import json

import pytest

from kubedag.cluster import kinds
from kubedag_runner.pod import layout, run_status
from tests.envtest.clock import until
from tests.envtest.runner_pod import HOLD

STATUS = "/dagruns/[^/]+/status"
HOLDING = f"steps: [{{name: hold, run: '{HOLD}'}}]"
MARKING = "steps: [{run: touch marker}]"


def status_patches(node):
    return [json.loads(call.body)["status"] for call in node.api_proxy.calls_to("PATCH", STATUS)]


async def start_holding(tenant, node, spec=HOLDING):
    pod = await node.start(await tenant.run(spec))
    await pod.wait_for_log("holding")
    return pod


async def test_a_run_reports_its_steps_and_outputs(tenant, node):
    run = await tenant.run("steps: [{name: greet, run: echo hello, output: GREETING}]")
    pod = await node.start(run)
    status = await pod.finish("Succeeded", "Completed")
    assert await pod.wait_for_exit() == 0
    assert (status["progress"], status["outputs"]) == ("1/1", {"GREETING": "hello"})
    assert status["store"] == {"state": "Complete"}
    assert pod.termination_message["phase"] == "Succeeded"


async def test_a_failed_step_fails_the_run_and_the_container(tenant, node):
    pod = await node.complete(await tenant.run("steps: [{run: exit 4}]"), "Failed", "StepFailed")
    assert await pod.wait_for_exit() == 1
    assert "exit code 4" in (await pod.run.condition())["message"]


OOM_KILL = "echo oom_kill 2 > $HOME/../../sys/fs/cgroup/memory.events"


@pytest.mark.parametrize("container", [None, {"image": "any"}])
@pytest.mark.parametrize(
    ("steps", "reason"),
    [
        ([{"run": f"{OOM_KILL}; exit 137"}], "OutOfMemory"),
        ([{"run": "true; exit 137"}], "StepFailed"),
        (
            [
                {"run": f"{OOM_KILL}; exit 137", "continue_on": "failed"},
                {"run": "true"},
                {"run": "true; exit 3"},
            ],
            "StepFailed",
        ),
    ],
)
async def test_only_a_step_that_the_kernel_killed_is_out_of_memory(
    tenant, node, steps, reason, container
):
    pod = await node.admit(
        await tenant.run({"type": "chain", "steps": steps, "container": container})
    )
    pod.write("/sys/fs/cgroup/memory.events", "oom 1\noom_kill 1\n")
    await pod.start()
    await pod.finish("Failed", reason)
    is_advised = "runner.resources.limits.memory" in (await pod.run.condition())["message"]
    assert is_advised is (reason == "OutOfMemory")


async def test_a_failure_that_will_be_retried_is_left_to_the_operator(tenant, node):
    run = await tenant.run("retry_policy: {limit: 1, interval_sec: 600}\nsteps: [{run: exit 1}]")
    await (await node.start(run)).wait_for_exit()
    await run.wait_for(lambda status: status["attempt"] == 2)
    assert "Failed" not in [patch.get("phase") for patch in status_patches(node)]


@pytest.mark.parametrize("code", [401, 403, 429, 503])
async def test_no_step_starts_until_the_claim_is_accepted(tenant, node, code):
    refusal = node.api_proxy.refuse("PATCH", STATUS, code)
    pod = await node.start(await tenant.run(MARKING))
    await refusal.wait_for_hits(3)
    assert not pod.path("/workspace/marker").exists()
    refusal.clear()
    await pod.finish()
    assert pod.path("/workspace/marker").exists()


async def test_a_claim_that_is_refused_for_good_runs_nothing(tenant, node):
    refusal = node.api_proxy.refuse("PATCH", STATUS, 422, "the run has finished")
    pod = await node.complete(await tenant.run(MARKING), "Failed", "SetupFailed")
    assert pod.termination_message["message"] == "The run cannot be claimed: the run has finished"
    assert refusal.hits == 1
    assert not pod.path("/workspace/marker").exists()


async def test_a_claim_whose_answer_is_lost_is_repeated(tenant, node):
    node.api_proxy.drop("PATCH", STATUS, times=1, after_upstream=True)
    pod = await node.complete(await tenant.run("steps: [{run: echo once >> marker}]"))
    assert pod.path("/workspace/marker").read_text() == "once\n"


async def test_a_pod_that_the_status_does_not_name_runs_nothing(tenant, node):
    pod = await node.admit(await tenant.run(MARKING))
    await pod.run.patch_status(podUID="another-pod")
    await pod.start()
    await until(lambda: len(status_patches(node)) > 1)
    node.clock.advance(hours=1)
    assert await pod.wait_for_exit() == 1
    assert "The run cannot be claimed" in pod.termination_message["message"]
    assert not pod.path("/workspace/marker").exists()


async def test_the_progress_of_a_long_step_is_reported_through_a_refusal(tenant, node):
    pod = await start_holding(tenant, node)
    refusal = node.api_proxy.refuse("PATCH", STATUS, 500, times=2)
    node.clock.advance(3)
    status = await pod.run.wait_for(lambda status: "steps" in status)
    assert refusal.hits == 2
    assert (status["progress"], status["steps"][0]["phase"]) == ("0/1", "Running")
    assert "finishedAt" not in status
    pod.release()
    await pod.finish()


async def test_the_result_waits_for_a_slow_report_of_progress(tenant, node):
    pod = await start_holding(tenant, node)
    delay = node.api_proxy.delay("PATCH", STATUS, times=1)
    node.clock.advance(10)
    await delay.wait_for_hits()
    pod.release()
    await pod.wait_for_log("--- hold succeeded")
    assert "Succeeded" not in [patch.get("phase") for patch in status_patches(node)]
    delay.clear()
    assert (await pod.finish())["progress"] == "1/1"


async def test_a_crashed_reporter_is_restarted(tenant, node, monkeypatch, caplog):
    pod = await start_holding(tenant, node)
    with monkeypatch.context() as patch:
        patch.setattr(run_status, "progress_patch", None)
        node.clock.advance(10)
        await until(lambda: 'task "status reporter" crashed' in caplog.text)
    node.clock.advance(1)
    await pod.run.wait_for(lambda status: status.get("progress") == "0/1")
    pod.release()
    await pod.finish()


async def test_the_result_is_repeated_through_an_outage(tenant, node):
    pod = await start_holding(tenant, node)
    outage = node.api_proxy.drop("PATCH", STATUS)
    pod.release()
    await outage.wait_for_hits(3)
    assert not pod.has_exited
    outage.clear()
    assert (await pod.finish())["progress"] == "1/1"


async def test_a_refused_result_reaches_the_operator_in_the_termination_message(tenant, node):
    pod = await start_holding(tenant, node)
    node.api_proxy.refuse("PATCH", STATUS, 403, "no longer allowed")
    pod.release()
    await pod.finish("Succeeded")
    assert "The result could not be written to the DAGRun: no longer allowed" in pod.log


async def test_a_deleted_run_is_no_cause_for_complaint(tenant, node, admin):
    pod = await start_holding(tenant, node)
    await admin.delete(kinds.RUNS, tenant.name, pod.run.name)
    pod.release()
    assert await pod.wait_for_exit() == 0
    assert "could not be written" not in pod.log


async def test_a_runner_outside_a_pod_says_so(tenant, node):
    pod = await node.admit(await tenant.run(MARKING))
    pod.path(f"{layout.SERVICE_ACCOUNT}/ca.crt").unlink()
    await pod.start()
    assert await pod.wait_for_exit() == 1
    assert pod.termination_message["message"].startswith("This is not a pod.")
    assert node.api_proxy.calls == []


async def test_a_plan_of_another_namespace_is_refused(tenant, node):
    pod = await node.admit(await tenant.run(MARKING))
    pod.manifest["spec"]["containers"][0]["args"].append("--namespace=other")
    await pod.start()
    await pod.finish("Failed", "SetupFailed")
    assert f'made for the namespace "{tenant.name}"' in pod.termination_message["message"]
