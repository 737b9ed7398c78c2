"""The DAGRuns that the server creates for a pod's sub-DAGs."""

import asyncio
import json

import pytest

from kubedag_runner.names import derive_run_name
from tests.envtest.tenant import Run

CALL_ID = "0123456789abcdef"
START = f"/children/{CALL_ID}"
REQUEST = {
    "dag": "inner",
    "document": "",
    "params": {},
    "paramsJson": None,
    "item": None,
    "selector": {},
    "directory": "/workspace",
    "isPackage": False,
    "commits": {},
    "mayReuse": False,
    "bundle": "0" * 64,
}
"""As the first release's runner sends it."""


@pytest.fixture
async def pod(tenant, node):
    await tenant.apply_dag(name="inner")
    return await node.admit(await tenant.run())


async def start_child(pod, admin, **changes):
    answer = await pod.call_server("PUT", START, REQUEST | changes)
    return Run(admin, pod.run.namespace, answer["name"])


async def end(run, kubelet, phase):
    """End a run's pod as a runner would that has stored nothing."""
    message = json.dumps({"phase": phase, "reason": "Completed", "message": ""})
    await kubelet.terminate(await run.wait_for_pod(), int(phase == "Failed"), message=message)
    await run.wait_until_finished(phase)


async def test_a_repeated_request_with_unknown_fields_finds_the_same_child(pod, tenant, admin):
    child = await start_child(pod, admin)
    assert (await start_child(pod, admin, newField={"a": 1})).name == child.name
    metadata = (await child.get())["metadata"]
    assert metadata["ownerReferences"][0]["name"] == pod.run.name
    assert metadata["annotations"]["kubedag.dev/trigger"] == "subdag"
    assert "kubedag.dev/retry" not in metadata["annotations"]
    assert len(await tenant.runs()) == 2


async def test_a_bad_request_creates_nothing(pod, tenant):
    for field in ("dag", "bundle"):
        assert field in await pod.refusal("PUT", START, 400, REQUEST | {field: "../Other"})
    assert len(await tenant.runs()) == 1


async def test_a_run_that_has_the_childs_name_is_not_adopted(pod, tenant):
    name = derive_run_name("inner", (await pod.run.get())["metadata"]["uid"], CALL_ID)
    await tenant.start("inner", name)
    assert "is taken by another run" in await pod.refusal("PUT", START, 409, REQUEST)
    assert "was deleted" in await pod.refusal("GET", f"/children/{name}-other", 404)


async def test_pods_do_not_nest_without_end(pod, node, admin, monkeypatch):
    monkeypatch.setattr("kubedag.server.runner_api.sub_dags.MAX_NESTED_PODS", 1)
    child = await node.admit(await start_child(pod, admin))
    message = await child.refusal("PUT", START, 400, REQUEST)
    assert message.startswith("pods nest deeper than the limit of 1: ")
    assert message.endswith(" -> inner -> inner.")


@pytest.mark.parametrize(("code", "status"), [(403, 403), (500, 503)])
async def test_kubernetes_refusals_are_passed_on_and_its_faults_are_outages(
    pod, server, admin, code, status
):
    child = await start_child(pod, admin)
    server.proxy.refuse("POST|PATCH|GET", "/namespaces/[^/]+/dagruns", code)
    await pod.refusal("PUT", START, status, REQUEST)
    await pod.refusal("PUT", f"{START}/stop", status, REQUEST)
    assert "kubedag.dev/stop" not in (await child.get())["metadata"]["annotations"]


async def test_a_long_poll_ends_without_a_record_while_the_child_runs(pod, admin, clock):
    child = await start_child(pod, admin)
    poll = asyncio.create_task(pod.call_server("GET", f"/children/{child.name}"))
    await clock.advance_until(poll.done, step=5)
    assert poll.result() == {"record": None}


async def test_a_success_whose_outputs_were_not_stored_counts_as_a_failure(pod, admin, kubelet):
    child = await start_child(pod, admin)
    await end(child, kubelet, "Succeeded")
    record = (await pod.call_server("GET", f"/children/{child.name}"))["record"]
    assert (record["version"], record["phase"], record["steps"]) == (1, "Failed", [])
    assert record["message"] == "it succeeded, but its outputs were not stored"


async def test_a_child_is_not_taken_for_deleted_while_kubernetes_is_down(
    pod, server, admin, kubelet
):
    child = await start_child(pod, admin)
    await end(child, kubelet, "Succeeded")
    server.proxy.drop("GET", f"/dagruns/{child.name}")
    await pod.refusal("GET", f"/children/{child.name}", 503)


async def retry_parent(pod, node, kubelet):
    await end(pod.run, kubelet, "Failed")
    await pod.run.annotate("retry")
    return await node.admit(pod.run, attempt=2)


@pytest.mark.parametrize("may_reuse", [True, False])
async def test_a_later_attempt_reuses_a_success_only_if_it_may(
    pod, node, admin, kubelet, may_reuse
):
    child = await start_child(pod, admin)
    await end(child, kubelet, "Succeeded")
    await start_child(await retry_parent(pod, node, kubelet), admin, mayReuse=may_reuse)
    annotations = (await child.get())["metadata"]["annotations"]
    assert annotations.get("kubedag.dev/retry") == (None if may_reuse else "2")


async def test_a_later_attempt_waits_until_the_earlier_child_has_ended(pod, node, admin, kubelet):
    child_pod = await (await start_child(pod, admin)).wait_for_pod()
    await kubelet.bind(child_pod)
    await kubelet.start(child_pod)
    second = await retry_parent(pod, node, kubelet)
    assert "is still ending" in await second.refusal("PUT", START, 503, REQUEST)
