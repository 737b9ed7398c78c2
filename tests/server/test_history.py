"""The background work that keeps the history in step with the DAGRuns, and applies retention."""

import pytest

from kubedag.cluster import kinds
from kubedag.settings import BucketSettings
from kubedag.store.history import RunHistory
from kubedag.store.pack_reader import PackReader
from kubedag_runner.names import namespace_short_id
from kubedag_runner.records.record import Phase
from tests.envtest.clock import until


async def stored_summary(server, pod):
    """Read a run's summary from the store alone. The API would bring it up to date first."""
    return await RunHistory(PackReader(server.store), pod.run.namespace).read_summary(pod.folder)


async def test_a_change_is_archived_once_the_store_is_back(server, clock, start_run):
    pod = await start_run()
    await server.settle()
    outage = server.store.refuse("put")
    await pod.run.patch_status(phase="Running")
    await outage.wait_for_hits(2)
    assert (await stored_summary(server, pod)).phase == "Queued"

    async def is_running():
        return (await stored_summary(server, pod)).phase == "Running"

    outage.clear()
    await clock.advance_until(is_running)


async def test_a_run_whose_dagrun_is_deleted_ends_as_aborted(api, server, admin, clock, start_run):
    pod = await start_run()
    await server.settle()
    failure = server.store.refuse("put", "run.json", times=1)
    await admin.delete(kinds.RUNS, api.namespace, "first")
    await clock.advance_until(lambda: api.run_ids("status=aborted"))
    assert failure.hits == 1
    assert (await stored_summary(server, pod)).reason == "Deleted"
    assert await api.run_ids() == ["first"]


async def test_a_dagrun_that_was_deleted_while_the_server_was_down_is_noticed(
    api, server, admin, clock, start_run
):
    await start_run(name="deleted")
    await start_run(name="alive")
    await server.settle()
    await server.stop()
    await admin.delete(kinds.RUNS, api.namespace, "deleted")
    failures = [
        server.store.refuse("list", f"{namespace_short_id(api.namespace)}/index/v2/open", times=1),
        server.proxy.refuse("GET", "dagruns/deleted", times=1),
    ]
    await server.start()
    assert await clock.advance_until(lambda: api.run_ids("status=aborted")) == ["deleted"]
    assert await api.run_ids("status=queued") == ["alive"]
    assert [failure.hits for failure in failures] == [1, 1]


async def test_a_summary_that_another_replica_wrote_from_a_newer_version_stays(
    api, server, start_run
):
    pod = await start_run()
    await server.settle()
    stored = await stored_summary(server, pod)
    newer = stored.replace(as_of=stored.as_of + 10**6, message="From the other replica.")
    await RunHistory(PackReader(server.store), api.namespace).save(newer, stored)
    assert (await api.get(pod.path))["dagRunDetails"]["message"] == "From the other replica."


async def test_old_runs_go_after_their_dags_days_unless_they_have_a_dagrun(
    api, server, admin, tenant, clock, start_run
):
    await tenant.apply_dag("{hist_retention_days: 2, steps: [{run: x}]}", "etl")
    await tenant.apply_dag("{hist_retention_days: -1, steps: [{run: x}]}", "for-ever")
    for dag, name in (("etl", "expires"), ("etl", "has-dagrun"), ("for-ever", "stays")):
        await (await start_run(dag, name)).finish()
    for name in ("expires", "stays"):
        await admin.delete(kinds.RUNS, tenant.name, name)
    clock.advance(days=1)
    await server.settle()
    assert len(await api.run_ids()) == 3

    failure = server.store.refuse("delete", r"\.pack$", times=1)
    clock.advance(days=2)

    async def has_expired():
        return await api.run_ids() == ["stays", "has-dagrun"]

    await until(has_expired)
    assert failure.hits == 1


async def test_the_history_of_a_deleted_dag_follows_the_base_configs_count(
    api, server, admin, tenant, start_run
):
    await tenant.configure(baseConfig={"hist_retention_runs": 1})
    for name in ("older", "newer"):
        await (await start_run(name=name)).finish()
    await start_run(name="active")
    await admin.delete(kinds.DAGS, tenant.name, "etl")
    await server.settle()
    for name in ("newer", "older"):
        await admin.delete(kinds.RUNS, tenant.name, name)
    await server.settle()
    assert await api.run_ids() == ["active", "newer"]


async def test_nothing_expires_while_the_dag_is_invalid(
    api, server, admin, tenant, clock, start_run
):
    action = {"template": {"run": "echo hello"}, "input_schema": {"type": "object"}}
    await tenant.configure(baseConfig={"actions": {"greet": action}})
    await tenant.apply_dag("{hist_retention_days: 100, steps: [{action: greet}]}", "etl")
    await (await start_run()).finish()
    await tenant.configure(baseConfig=None)
    await server.settle()
    clock.advance(days=200)
    await admin.delete(kinds.RUNS, tenant.name, "first")
    await server.settle()
    assert await api.run_ids() == ["first"]


class TestWithSeveralReplicas:
    @pytest.fixture
    def settings(self, settings):
        return settings.replace(s3=BucketSettings(bucket="shared"))

    async def test_an_index_key_that_another_replica_left_is_removed(self, api, server, start_run):
        pod = await start_run()
        summary = await stored_summary(server, pod)
        index = RunHistory(PackReader(server.store), api.namespace).index
        leftovers = index.entry_keys(summary.replace(phase=Phase.RUNNING))
        for key in leftovers:
            await server.store.put(key, b"")
        await pod.finish()
        assert leftovers.isdisjoint(await server.store.list_sizes(""))
        assert await api.run_ids("status=succeeded") == ["first"]
