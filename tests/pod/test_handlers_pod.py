"""Handlers run when a run ends, also if the pod that ran its steps could not run them."""

import json
from contextlib import suppress

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.resources.dagrun import DAGRun
from kubedag.store.summary import run_folder
from tests.envtest.clock import until
from tests.envtest.runner_pod import HOLD

FLOW = f"""
type: chain
steps:
  - {{id: first, run: 'echo once >> file; echo from first', output: FIRST}}
  - {{id: held, run: '{HOLD}'}}
  - {{id: last, run: echo never}}
handler_on:
  abort: {{run: 'echo handled the abort "$FIRST"'}}
  failure: {{run: 'echo handled the failure $DAG_RUN_STATUS "$FIRST" $(cat file)'}}
  exit: {{run: echo handled the exit}}
"""
OVER_DISK_LIMIT = {
    "reason": "Evicted",
    "message": 'Usage of EmptyDir volume "given-0" exceeds the limit "2Mi". ',
}


async def start_holding(tenant, node, spec=FLOW):
    pod = await node.start(await tenant.run(spec))
    await pod.wait_for_log("holding")
    return pod


async def start_handlers_pod(node, run, attempt=1):
    await run.wait_for(lambda status: status.get("podName", "").endswith("h"))
    return await node.start(run, attempt)


def causes(status):
    return {step["name"]: (step["phase"], step.get("reason")) for step in status["steps"]}


async def test_a_step_that_takes_the_runner_with_it_is_named_and_the_handlers_run(tenant, node):
    first = await start_holding(tenant, node)

    async def has_stored_held():
        return b'"Running"' in await node.stored(first.run, "attempt_1/status.json")

    await until(lambda: node.stored(first.run, "attempt_1/steps/2-held.out"))
    await until(has_stored_held)
    await first.kill("OOMKilled")
    second = await start_handlers_pod(node, first.run)
    status = await second.finish("Failed", "OutOfMemory")

    assert 'in the step "held"' in (await first.run.condition())["message"]
    assert "handled the failure failed" in second.log
    assert "handled the exit" in second.log
    assert not any(text in second.log for text in ("from first", "holding", "never", "abort"))
    assert (status["attempt"], status["store"]["state"]) == (1, "Incomplete")
    assert causes(status) == {
        "first": ("Succeeded", None),
        "held": ("Failed", "OutOfMemory"),
        "last": ("Skipped", None),
        "on_failure": ("Succeeded", None),
        "on_exit": ("Succeeded", None),
    }
    record = json.loads(await node.stored(first.run, "attempt_1/status.json"))
    logs = [
        await node.stored(first.run, f"attempt_1/{step['log']}.out")
        for step in record["steps"]
        if "log" in step
    ]
    assert (logs[0], logs[-1]) == (b"from first\n", b"handled the exit\n")


async def test_a_run_over_its_disk_limit_fails_once_and_a_retry_goes_on(tenant, node):
    first = await start_holding(tenant, node)
    first.final_status = OVER_DISK_LIMIT
    first.send_sigterm()
    second = await start_handlers_pod(node, first.run)
    status = await second.finish("Failed", "DiskLimitExceeded")
    assert "handled" not in first.log
    assert "handled the failure failed from first once" in second.log
    assert causes(status)["held"] == ("Failed", "DiskLimitExceeded")
    assert (status["attempt"], status["store"]["state"]) == (1, "Complete")

    await first.run.annotate("retry")
    third = await node.start(first.run, attempt=2)
    await third.wait_for_log("holding")
    assert "from first" not in third.log


async def test_a_pod_whose_workspace_cannot_be_saved_runs_the_failure_handler_itself(
    tenant, node, admin
):
    pod = await start_holding(
        tenant, node, FLOW.replace("echo once", "truncate -s 300M big; echo once")
    )
    await admin.delete(kinds.PODS, tenant.name, pod.name)
    pod.send_sigterm()
    await pod.finish("Failed", "PodLost")
    assert "handled the failure failed from first once" in pod.log
    assert len(await pod.run.pods()) <= 1


async def test_a_run_that_is_stopped_between_two_pods_runs_its_abort_handler(tenant, node, admin):
    first = await start_holding(tenant, node)
    await admin.delete(kinds.PODS, tenant.name, first.name)
    first.send_sigterm()
    await first.run.wait_for_pod(attempt=2)
    await first.run.annotate("stop")
    second = await start_handlers_pod(node, first.run, attempt=2)
    await second.finish("Aborted", "Stopped")
    assert ("handled the abort from first" in second.log, "holding" in second.log) == (True, False)


async def test_a_stop_does_not_wait_long_for_a_handlers_pod_that_cannot_start(
    tenant, node, admin, operator, clock
):
    first = await start_holding(tenant, node)
    operator.proxy.refuse("POST", "/pods", 403, "exceeded quota")
    await admin.delete(kinds.PODS, tenant.name, first.name)
    first.send_sigterm()
    await first.run.wait_for_reason("QuotaExceeded")
    await first.run.annotate("stop")
    waiting = "The run was stopped. The handlers have yet to run: exceeded quota"
    await first.run.wait_for(lambda status: status["conditions"][0]["message"] == waiting)
    clock.advance(61)
    await first.run.wait_until_finished("Aborted", "Stopped")


IN_HANDLER = f"""
steps: [{{run: echo from the step}}]
handler_on: {{success: {{run: '{HOLD}'}}, exit: {{run: echo handled the exit}}}}
"""


async def test_a_stop_in_one_handler_still_runs_the_exit_handler(tenant, node):
    pod = await start_holding(tenant, node, IN_HANDLER)
    await pod.stop_run()
    assert (await pod.finish())["store"]["notes"] == ['The handler "on_success" was cut short.']
    assert "handled the exit" in pod.log


async def test_an_eviction_in_a_handler_leaves_the_handlers_to_the_next_pod(tenant, node, admin):
    first = await start_holding(tenant, node, IN_HANDLER)
    await admin.delete(kinds.PODS, tenant.name, first.name)
    first.send_sigterm()
    second = await node.start(first.run, attempt=2)
    await second.wait_for_log("holding")
    second.release()
    await second.finish()
    assert ("handled the exit" in first.log, "handled the exit" in second.log) == (False, True)
    assert "from the step" not in second.log


async def test_a_sub_dag_runs_its_own_handlers_if_the_run_cannot_resume(tenant, node, admin):
    spec = f"""
runner: {{podRetries: 0}}
steps: [{{action: dag.run, with: {{dag: inner}}}}]
handler_on: {{exit: {{run: echo outer exit}}}}
dags: [{{name: inner, steps: [{{run: '{HOLD}'}}], handler_on: {{exit: {{run: echo inner exit}}}}}}]
"""
    first = await start_holding(tenant, node, spec)
    await admin.delete(kinds.PODS, tenant.name, first.name)
    first.send_sigterm()
    second = await start_handlers_pod(node, first.run)
    await second.finish("Failed", "PodDeleted")
    assert ("inner exit" in first.log, "outer exit" in first.log) == (True, False)
    assert "outer exit" in second.log


async def test_a_run_says_so_if_the_pod_for_its_handlers_cannot_start(tenant, node, operator):
    first = await start_holding(tenant, node)
    operator.proxy.refuse("POST", "/pods", 422, "no such pod")
    await first.kill()
    await first.run.wait_until_finished("Failed", "PodLost")
    assert "The handlers did not finish: no such pod" in (await first.run.condition())["message"]


async def test_a_stop_that_ends_in_a_kill_starts_no_further_pod(tenant, node):
    pod = await start_holding(tenant, node)
    await pod.run.annotate("stop")
    await pod.run.wait_for(lambda status: status.get("stopRequested"))
    await pod.kill()
    await pod.run.wait_until_finished("Aborted", "Stopped")
    assert len(await pod.run.pods()) == 1


async def test_a_pod_in_a_namespace_that_is_being_deleted_runs_the_abort_handler(
    tenant, node, admin, operator
):
    pod = await start_holding(tenant, node)
    # The operator has not heard of it yet when the pod gets its signal.
    await operator.stop()
    await admin.delete(kinds.CORE_NAMESPACES, "", tenant.name)

    async def refuses_creates():
        probe = {"metadata": {"name": "probe", "namespace": tenant.name}}
        with suppress(ApiError):
            await admin.create(kinds.CONFIG_MAPS, probe, is_dry_run=True)
            return False
        return True

    await until(refuses_creates)
    pod.send_sigterm()
    await pod.wait_for_exit()
    assert "handled the abort" in pod.log
    await operator.start()
    assert (await pod.run.wait_until_finished("Aborted"))["attempt"] == 1


async def test_a_run_that_is_created_again_keeps_the_earlier_ones_handler(tenant, node, admin):
    first = await node.start(await tenant.start(await tenant.apply_dag(FLOW), "again"))
    await first.wait_for_log("holding")
    await until(lambda: node.stored(first.run, "attempt_1/status.json"))
    old = await first.run.get()
    await admin.delete(kinds.RUNS, tenant.name, "again")
    new_run = await tenant.start(old["spec"]["dag"], "again")
    await until(lambda: node.server.backend.archiver.runs.get(tenant.name, "again"))
    await node.server.settle()
    first.send_sigterm()
    await first.wait_for_exit()
    files = node.server.backend.archiver.history(tenant.name).files(
        run_folder(DAGRun.for_cache(old))
    )
    record = await files.file("attempt_1/status.json").read_all()
    assert "on_exit" in [step["name"] for step in json.loads(record)["steps"]]
    assert await node.stored(new_run, "attempt_1/status.json") == b""
