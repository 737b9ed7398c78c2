"""Sub-DAGs and actions: inside the caller's pod, in a pod of their own, and enqueued."""

import json

import pytest

from kubedag.cluster import kinds
from tests.envtest.clock import until
from tests.envtest.runner_pod import HOLD

ELSEWHERE = "worker_selector: {pool: other}\n"
READS_FILE = ELSEWHERE + "steps: [{run: 'cat given; ls', output: READ}]"
CHILD = "/children/[^/]+$"
ACTION_FILES = {
    "own/dagu-action.yaml": "{apiVersion: v1alpha1, name: greet, dag: flow.yaml}",
    "own/flow.yaml": ELSEWHERE + "steps: [{run: cat word, stdout: {outputs: {field: said}}}]",
    "own/word": "from the package",
}


def calling(dag, action="dag.run"):
    step = {"action": action, "with": {"dag": dag}, "output": "RESULT"}
    return {"files": {"given": "handed over\n"}, "steps": [step]}


def calling_by_computed_name(dag):
    """The operator cannot know this name, so the DAG is not frozen in the plan."""
    steps = [{"run": f"echo {dag}", "output": "NAME"}, *calling("${NAME}")["steps"]]
    return {"type": "chain", "steps": steps}


async def wait_for_child(tenant, parent):
    async def find_child():
        return next((run for run in await tenant.runs() if run.name != parent.name), None)

    return await until(find_child)


async def start_caller(tenant, node, child_spec=READS_FILE):
    return await node.start(await tenant.run(calling(await tenant.apply_dag(child_spec))))


async def test_a_sub_dag_gets_its_callers_files_but_none_with_a_secret(tenant, node):
    await tenant.create_secret("login", password="hunter2-hunter2")
    spec = calling(await tenant.apply_dag(READS_FILE)) | {
        "type": "chain",
        "secrets": [{"name": "PASSWORD", "provider": "kubernetes", "key": "login/password"}],
    }
    spec["steps"].insert(0, {"run": "echo $PASSWORD > leak"})
    parent = await node.start(await tenant.run(spec))
    child = await node.complete(await wait_for_child(tenant, parent.run))
    result = (await parent.finish())["outputs"]["RESULT"]
    assert "handed over" in result
    assert not child.path("/workspace/leak").exists()
    assert "1 file(s) hold a secret, and stay in this pod" in parent.log


async def test_a_sub_dag_outlasts_calls_that_get_no_answer(tenant, node):
    node.server_proxy.drop("POST", "/pieces", times=2)
    node.server_proxy.drop("PUT", CHILD, times=1, after_upstream=True)
    node.server_proxy.drop("GET", CHILD, times=1)
    parent = await start_caller(tenant, node)
    await node.complete(await wait_for_child(tenant, parent.run))
    await parent.finish()
    assert len(await tenant.runs()) == 2


async def test_a_limit_on_finished_runs_asks_for_no_pod(tenant, node):
    child = await tenant.apply_dag("{runner: {maxFinishedRuns: 5}, steps: [{run: 'true'}]}")
    await node.complete(await tenant.run(f"steps: [{{action: dag.run, with: {{dag: {child}}}}}]"))
    assert len(await tenant.runs()) == 1


async def test_a_failed_sub_dag_fails_its_step(tenant, node):
    parent = await start_caller(tenant, node, ELSEWHERE + "steps: [{run: exit 7}]")
    await node.complete(await wait_for_child(tenant, parent.run), "Failed")
    assert "exit code 7" in await parent.step_failure()


@pytest.mark.parametrize(
    ("method", "path", "message", "run_count"),
    [
        ("POST", "/pieces", "The sub-DAG's files cannot be stored: no", 1),
        ("PUT", CHILD, "The sub-DAG cannot run in its own pod: no", 1),
        ("GET", CHILD, "The sub-DAG cannot run in its own pod: no", 2),
    ],
)
async def test_a_refused_call_fails_the_step(tenant, node, method, path, message, run_count):
    node.server_proxy.refuse(method, path, 400, "no")
    pod = await start_caller(tenant, node)
    assert message in await pod.step_failure()
    assert len(await tenant.runs()) == run_count


async def test_a_sub_dag_does_not_run_without_its_callers_files(tenant, node):
    node.server_proxy.refuse("GET", "/inheritance$", 404, "no")
    parent = await start_caller(tenant, node)
    await node.complete(await wait_for_child(tenant, parent.run), "Failed", "SetupFailed")
    assert "The calling run's files cannot be fetched: no" in await parent.step_failure()


async def test_a_workspace_beyond_the_limit_starts_no_sub_dag(tenant, node):
    spec = calling(await tenant.apply_dag(READS_FILE)) | {"type": "chain"}
    spec["steps"].insert(0, {"run": "truncate -s 300M big"})
    pod = await node.start(await tenant.run(spec))
    message = await pod.step_failure()
    assert "Keep large files on one of runner.volumes" in message
    assert len(await tenant.runs()) == 1


async def test_stopping_the_caller_stops_the_sub_dag(tenant, node):
    parent = await start_caller(tenant, node, ELSEWHERE + f"steps: [{{run: '{HOLD}'}}]")
    child = await wait_for_child(tenant, parent.run)
    await parent.stop_run()
    await parent.finish("Aborted")
    assert "kubedag.dev/stop" in (await child.get())["metadata"]["annotations"]
    assert len(node.server_proxy.calls_to("PUT", "/stop$")) == 1


async def test_a_slow_server_does_not_hold_up_the_callers_stop(tenant, node):
    delay = node.server_proxy.delay("PUT", "/stop$")
    parent = await start_caller(tenant, node)
    await wait_for_child(tenant, parent.run)
    await parent.stop_run()
    await delay.wait_for_hits()
    node.clock.advance(3)
    await parent.finish("Aborted")


async def test_a_retry_of_the_caller_retries_its_failed_sub_dag(tenant, node):
    fails_once = ELSEWHERE + "steps: [{run: 'test ${context.attempt.id} = 2'}]"
    parent = await start_caller(tenant, node, fails_once)
    child = await wait_for_child(tenant, parent.run)
    await node.complete(child, "Failed")
    await parent.finish("Failed")
    await parent.run.annotate("retry")
    parent = await node.start(parent.run, attempt=2)
    await node.complete(child, attempt=2)
    await parent.finish()
    assert len(await tenant.runs()) == 2


async def test_an_action_gets_its_package_and_none_of_the_callers_files(tenant, node):
    step = {"action": "source:./own@local", "output": "RESULT"}
    parent = await node.start(await tenant.run({"files": ACTION_FILES, "steps": [step]}))
    child = await node.complete(await wait_for_child(tenant, parent.run))
    outputs = (await parent.finish())["outputs"]
    assert json.loads(outputs["RESULT"]) == {"said": "from the package"}
    assert not child.path("/workspace/own").exists()


async def test_a_part_of_an_action_cannot_have_its_own_pod(tenant, node):
    files = ACTION_FILES | {
        "own/flow.yaml": "steps: [{action: dag.run, with: {dag: part}}]",
        "own/part.yaml": READS_FILE,
    }
    run = await tenant.run({"files": files, "steps": [{"action": "source:./own@local"}]})
    pod = await node.start(run)
    assert "only the whole action can have its own pod" in await pod.step_failure()
    assert len(await tenant.runs()) == 1


async def test_a_dag_with_a_computed_name_is_read_once_and_runs_in_the_same_pod(tenant, node):
    spec = calling_by_computed_name(await tenant.apply_dag("steps: [{run: echo inner ran}]"))
    spec["steps"].append(spec["steps"][-1] | {"output": "AGAIN"})
    node.api_proxy.drop("GET", "/dags/", times=1)
    pod = await node.complete(await tenant.run(spec))
    assert pod.log.count("] inner ran") == 2
    assert len(node.api_proxy.calls_to("GET", "/dags/")) == 2
    assert len(await tenant.runs()) == 1


async def test_a_dag_that_cannot_be_read_is_not_taken_for_missing(tenant, node):
    node.api_proxy.refuse("GET", "/dags/", 403, "no")
    pod = await node.start(await tenant.run(calling_by_computed_name("inner")))
    assert 'The DAG "inner" cannot be read: no' in await pod.step_failure()


async def test_a_missing_dag_fails_the_step(tenant, node):
    pod = await node.start(await tenant.run(calling_by_computed_name("inner")))
    message = await pod.step_failure()
    assert '"inner"' in message
    assert "cannot be read" not in message


@pytest.mark.parametrize(
    ("inner", "message"),
    [
        ("steps: [{container: {image: any}, run: ls}]", "without room for containers"),
        (
            "{secrets: [{name: A, provider: kubernetes, key: login/a}], steps: [{run: ls}]}",
            'the pod was not given the Secret "login"',
        ),
    ],
)
async def test_an_unforeseen_dag_is_told_what_the_pod_lacks(tenant, node, inner, message):
    run = await tenant.run(calling_by_computed_name(await tenant.apply_dag(inner)))
    pod = await node.start(run)
    assert message in await pod.step_failure()


async def test_an_enqueued_run_is_created_once_though_the_answer_is_lost(tenant, node, admin):
    node.api_proxy.drop("POST", "/dagruns$", times=1, after_upstream=True)
    dag = await tenant.apply_dag()
    await node.complete(await tenant.run(calling(dag, "dag.enqueue")))
    assert len(await admin.list(kinds.RUNS, tenant.name, f"kubedag.dev/dag={dag}")) == 1


async def test_a_quotas_conflict_drops_no_enqueued_run(tenant, node, admin):
    node.api_proxy.refuse("POST", "/dagruns$", 409, "the quota was modified", times=2)
    dag = await tenant.apply_dag()
    await node.complete(await tenant.run(calling(dag, "dag.enqueue")))
    assert len(await admin.list(kinds.RUNS, tenant.name, f"kubedag.dev/dag={dag}")) == 1


async def test_a_refused_enqueue_fails_the_step(tenant, node):
    node.api_proxy.refuse("POST", "/dagruns$", 403, "exceeded quota")
    pod = await node.start(await tenant.run(calling(await tenant.apply_dag(), "dag.enqueue")))
    assert "cannot be enqueued: exceeded quota" in await pod.step_failure()
    assert len(await tenant.runs()) == 1
