"""Starting, listing, stopping, retrying and deleting runs, and their queues."""

import pytest

from kubedag.cluster import kinds
from kubedag.server.routes import runs as run_routes
from kubedag_runner.records.folder import runs_root
from tests.envtest.server import PACK_BLOCKS
from tests.envtest.tenant import Run
from tests.server.pod_stand_in import PodStandIn, step


async def test_a_run_is_started_with_its_parameters_and_its_user(api, admin, tenant):
    await tenant.apply_dag("params: {A: '', B: ''}\nsteps: [{run: x}]", "etl")
    assert "has no runs" in await api.refusal("GET", "/dag-runs/etl/latest", 404)
    run_id = (await api.call("POST", "/dags/etl/start", {"params": "A=1 B=2"}))["dagRunId"]
    manifest = await admin.get(kinds.RUNS, tenant.name, run_id)
    assert manifest["spec"] == {"dag": "etl", "params": {"A": "1", "B": "2"}}
    details = (await api.get(f"/dag-runs/etl/{run_id}"))["dagRunDetails"]
    assert details["triggerActor"] == "system:serviceaccount:default:global-admin"
    assert details["statusLabel"] == "queued"
    assert (await api.get("/dag-runs/etl/latest"))["dagRunDetails"]["dagRunId"] == run_id
    assert "has no run" in await api.refusal("GET", f"/dag-runs/other/{run_id}", 404)
    assert "no attempt 2" in await api.refusal("GET", f"/dag-runs/etl/{run_id}?attempt=2", 404)


async def test_bad_requests_are_refused_with_their_cause_and_reach_no_file(api, server, start_run):
    run_path = (await (await start_run()).finish(step("report"))).path
    for name in ("%2E%2E", "..%2F..%2Fhealth", "a%00", "%0A"):
        for path in (
            f"/dags/{name}",
            f"/dag-runs/etl/{name}",
            f"{run_path}/sub-dag-runs/{name}",
            f"{run_path}/steps/{name}/log",
            f"{run_path}/artifacts/download?path={name}",
        ):
            assert (await api.send("GET", path)).status in (400, 404), path
        assert (await server.send("GET", f"/namespaces/{name}/dags", api.token)).status in (
            400,
            404,
        )
    outside = f"{run_path}/artifacts/download?path=../../run.json"
    assert "no artifact" in await api.refusal("GET", outside, 404)
    assert "parms" in await api.refusal("POST", "/dags/etl/runs", 400, {"parms": "A=1"})
    taken = {"dagRunId": "first"}
    assert "already has a run" in await api.refusal("POST", "/dags/etl/start", 409, taken)
    reserved = {"dagRunId": "latest"}
    assert "means the newest" in await api.refusal("POST", "/dags/etl/start", 400, reserved)
    huge = {"name": "big", "spec": "#" * 3_000_000}
    assert "limit of 2 MiB" in await api.refusal("POST", "/dags", 413, huge)
    assert "ended already" in await api.refusal("POST", f"{run_path}/stop", 409)
    assert "nothing is left to retry" in await api.refusal("POST", f"{run_path}/retry", 409)
    assert "no such route" in await api.refusal("GET", "/nothing", 404)
    await api.refusal("PATCH", "/dags", 405)
    deep = {"data": "[" * 100_000, "headers": {"Content-Type": "application/json"}}
    await api.refusal("POST", "/dags/etl/runs", 400, **deep)
    assert await api.run_ids() == ["first"]


async def test_runs_are_filtered_and_paged_newest_first(api, server, start_run):
    await (await start_run(name="good")).finish()
    await (await start_run(name="bad")).finish(phase="Failed")
    await start_run("report", "active")
    await server.settle()

    assert await api.run_ids() == ["active", "bad", "good"]
    assert await api.run_ids("status=4") == ["good"]
    assert await api.run_ids("status=failed,aborted&status=Queued") == ["active", "bad"]
    assert await api.run_ids("dagRunId=oo") == ["good"]
    assert await api.run_ids("toDate=1") == []
    assert await api.run_ids("fromDate=1&limit=1") == ["active"]
    cursor = (await api.get("/dags/etl/runs?limit=1"))["nextCursor"]
    assert await api.run_ids(f"cursor={cursor}") == ["good"]
    assert 'Did you mean "failed"?' in await api.refusal("GET", "/dag-runs?status=faild", 400)


async def test_an_active_run_can_be_stopped_but_not_retried_or_deleted(api, start_run):
    pod = await start_run()
    assert "has not ended" in await api.refusal("POST", f"{pod.path}/retry", 409)
    assert "Stop it first" in await api.refusal("DELETE", pod.path, 409)
    await api.call("POST", f"{pod.path}/stop")
    await pod.run.wait_until_finished("Aborted", "Stopped")


async def test_a_retry_says_when_finished_steps_will_run_again(api, start_run):
    pod = await start_run()
    await pod.write("workspace.json", {"cause": "it is too large"})
    await pod.finish(step("a"), step("b", "Failed", 2), phase="Failed")
    assert await api.call("POST", f"{pod.path}/retry") == {
        "dagRunId": "first",
        "attempt": 2,
        "note": "Every step runs again, because the workspace of attempt 1 was not kept: it is too large.",
    }
    await pod.run.wait_for(lambda status: status["attempt"] == 2)
    assert (await api.get(pod.path))["dagRunDetails"]["attempts"] == [1, 2]
    assert (await api.get(f"{pod.path}?attempt=1"))["dagRunDetails"]["phase"] == "Failed"


async def test_a_run_whose_dagrun_is_gone_is_retried_from_its_stored_definition(
    api, server, admin, tenant, start_run
):
    pod = await (await start_run()).finish(phase="Failed")
    await pod.write_plan()
    await admin.delete(kinds.RUNS, tenant.name, "first")
    await admin.delete(kinds.DAGS, tenant.name, "etl")
    await server.settle()

    server.store.refuse("get", PACK_BLOCKS, times=1)
    await api.refusal("POST", f"{pod.path}/retry", 503)
    server.proxy.refuse("POST", "dagruns", times=1)
    await api.refusal("POST", f"{pod.path}/retry", 503)
    assert await tenant.runs() == []

    assert (await api.call("POST", f"{pod.path}/retry"))["attempt"] == 2
    second_pod = await PodStandIn.attach(server, pod.run, attempt=2)
    assert second_pod.folder == pod.folder
    assert await api.run_ids() == ["first"]


async def test_a_retry_is_reported_as_failed_if_its_definition_cannot_be_handed_over(
    api, server, admin, tenant, start_run
):
    pod = await (await start_run()).finish(phase="Failed")
    await pod.write_plan()
    await admin.delete(kinds.RUNS, tenant.name, "first")
    server.proxy.refuse("POST", "configmaps")
    assert "Kubernetes did not answer" in await api.refusal("POST", f"{pod.path}/retry", 503)


async def test_a_run_is_not_retried_from_a_definition_that_is_not_its_own(
    api, server, admin, tenant, start_run
):
    pod = await (await start_run()).finish(phase="Failed")
    await admin.delete(kinds.RUNS, tenant.name, "first")
    assert "stored no definition" in await api.refusal("POST", f"{pod.path}/retry", 409)
    await server.store.put(f"{pod.folder}/plan.json", b"{}")
    assert "stored no definition" in await api.refusal("POST", f"{pod.path}/retry", 409)
    assert await tenant.runs() == []


async def test_deleting_a_run_leaves_neither_its_files_nor_its_dagrun(api, server, start_run):
    pod = await (await start_run()).finish(step("a"))
    await api.call("DELETE", pod.path, status=204)
    await server.settle()
    assert await pod.run.get() is None
    assert await server.store.list_sizes(runs_root(api.namespace)) == {}
    assert await api.run_ids() == []


async def test_deleting_many_runs_spares_the_active_and_says_when_more_are_left(
    api, server, start_run, monkeypatch
):
    monkeypatch.setattr(run_routes, "_MAX_DELETIONS_PER_REQUEST", 1)
    for name in ("first", "second"):
        await (await start_run(name=name)).finish()
    await start_run(name="active")
    await server.settle()
    assert await api.call("DELETE", "/dag-runs") == {"deleted": 1, "active": 1, "hasMore": True}
    assert await api.call("DELETE", "/dag-runs") == {"deleted": 1, "active": 1, "hasMore": False}
    assert await api.run_ids() == ["active"]


async def test_a_deletion_that_the_store_cuts_short_can_be_repeated(api, server, start_run):
    pod = await (await start_run()).finish(step("a"))
    server.store.refuse("delete", r"\.pack$", times=1)
    await api.refusal("DELETE", pod.path, 503)
    assert await api.run_ids() == ["first"]
    await api.call("DELETE", pod.path, status=204)
    assert await server.store.list_sizes(runs_root(api.namespace)) == {}


@pytest.mark.parametrize(
    ("method", "path", "refused_method"),
    [
        ("POST", "/dags/etl/start", "POST"),
        ("GET", "/dag-runs/etl/failed", "GET"),
        ("POST", "/dag-runs/etl/active/stop", "PATCH"),
        ("POST", "/dag-runs/etl/failed/retry", "PATCH"),
        ("DELETE", "/dag-runs/etl/failed", "DELETE"),
    ],
)
async def test_a_failure_of_kubernetes_is_reported_and_changes_no_run(
    api, server, admin, tenant, start_run, method, path, refused_method
):
    await start_run(name="active")
    await (await start_run(name="failed")).finish(phase="Failed")
    server.proxy.refuse(refused_method, f"{tenant.name}/dagruns")
    await api.refusal(method, path, 503)
    assert await api.run_ids() == ["failed", "active"]
    manifests = await admin.list(kinds.RUNS, tenant.name)
    annotations = [list(manifest["metadata"]["annotations"]) for manifest in manifests]
    assert annotations == [["kubedag.dev/started-by"]] * 2


async def test_a_failure_of_the_store_is_reported_without_its_cause(api, server, tenant, start_run):
    pod = await (await start_run()).finish(step("a"), phase="Failed")
    server.store.refuse()
    for method, path, body in (
        ("GET", "/dag-runs", None),
        ("GET", pod.path, None),
        ("POST", f"{pod.path}/retry", None),
        ("DELETE", "/dag-runs", None),
        ("POST", "/dags/etl/start", {"dagRunId": "second"}),
    ):
        message = await api.refusal(method, path, 503, body)
        assert message.startswith("The run store is full or cannot be reached.")
        assert "refused by the test" not in message
    assert [run.name for run in await tenant.runs()] == ["first"]


async def test_a_queue_shows_who_holds_its_slot_and_what_each_run_waits_for(
    api, server, admin, tenant, start_run
):
    await tenant.configure(defaults={"queue": "q"})
    await (await start_run(name="ended")).finish()
    await start_run(name="ahead")
    await api.call("POST", "/dags/etl/enqueue", {"dagRunId": "behind"})
    await Run(admin, tenant.name, "behind").wait_for_reason("WaitingForQueue")
    await server.settle()
    [queue] = (await api.get("/queues"))["queues"]
    assert queue.items() >= {"name": "q", "maxConcurrency": 1, "runningCount": 1}.items()
    assert [run["dagRunId"] for run in queue["running"]] == ["ahead"]
    [waiting] = queue["queued"]
    assert waiting.items() >= {"dagRunId": "behind", "reason": "WaitingForQueue"}.items()
