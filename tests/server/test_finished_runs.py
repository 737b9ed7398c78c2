"""Finished DAGRuns and their ConfigMaps leave the cluster, and their history and retry stay."""

import pytest

from kubedag.cluster import kinds
from kubedag.resources.base import RUN_LABEL
from tests.envtest.clock import until
from tests.envtest.tenant import Tenant
from tests.schedules import NOT_SOON
from tests.server.pod_stand_in import PodStandIn, step


@pytest.fixture
def finish_runs(server, tenant):
    async def finish(dag, count, phase="Succeeded", name=None, where=tenant):
        if not await where.admin.get(kinds.DAGS, where.name, dag):
            await where.apply_dag(name=dag)
        pods = []
        for _ in range(count):
            pod = await PodStandIn.attach(server, await where.start(dag, name))
            await pod.write("steps/1-step.out", "hello\n")
            pods.append(await pod.finish(step("a", phase), phase=phase))
        return pods

    return finish


async def wait_for_runs(clock, tenant, expected):
    async def has_those_runs():
        return {run.name for run in await tenant.runs()} == {pod.run.name for pod in expected}

    await clock.advance_until(has_those_runs)


async def config_maps(run):
    return await run.admin.list(kinds.CONFIG_MAPS, run.namespace, f"{RUN_LABEL}={run.name}")


async def collect_config_map(clock, run):
    async def is_gone():
        return not await config_maps(run)

    await clock.advance_until(is_gone, step=600)


class TestWithALimitOfFour:
    @pytest.fixture
    def settings(self, settings):
        return settings.replace(max_finished_runs=4)

    async def test_the_busiest_dag_loses_its_oldest_generated_runs(
        self, admin, api, tenant, clock, finish_runs
    ):
        neighbour = await Tenant.create(admin)
        rare = await finish_runs("rare", 1, where=neighbour)
        # It is then the only run that is old enough to go.
        clock.advance(60)
        fixed = await finish_runs("busy", 1, name="fixed")
        generated = await finish_runs("busy", 4)
        await wait_for_runs(clock, tenant, fixed + generated[2:])
        await wait_for_runs(clock, neighbour, rare)
        assert len(await api.run_ids()) == 5
        assert (await api.get(f"{generated[0].path}/steps/a/log"))["content"] == "hello\n"


async def test_a_run_over_its_namespaces_limit_is_retried_although_its_pod_stored_no_plan(
    api, tenant, clock, finish_runs
):
    await tenant.configure(maxFinishedRuns=1)
    first, second = await finish_runs("etl", 2, "Failed")
    await wait_for_runs(clock, tenant, [second])
    assert (await api.call("POST", f"{first.path}/retry"))["attempt"] == 2
    await first.run.wait_for_pod(attempt=2)


async def test_no_run_is_deleted_while_the_store_cannot_confirm_it(
    server, tenant, operator, clock, finish_runs
):
    pods = await finish_runs("etl", 2)
    outage = server.store.refuse("get")
    await tenant.apply_dag("{runner: {maxFinishedRuns: 0}, steps: [{run: x}]}", "etl")
    await clock.advance_until(lambda: outage.hits >= 3, step=5)
    assert len(await tenant.runs()) == 2
    outage.clear()
    await wait_for_runs(clock, tenant, [])
    dag = await tenant.admin.get(kinds.DAGS, tenant.name, "etl")
    assert dag["status"]["lastRun"]["name"] == pods[1].run.name


async def test_a_success_that_the_schedule_has_yet_to_see_stays(tenant, clock, finish_runs):
    schedule = f"schedule: '{NOT_SOON}', skip_if_successful: true"
    await tenant.apply_dag(
        f"{{{schedule}, runner: {{maxFinishedRuns: 0}}, steps: [{{run: x}}]}}", "etl"
    )
    succeeded = await finish_runs("etl", 1)
    await finish_runs("etl", 1, "Failed")
    await wait_for_runs(clock, tenant, succeeded)


async def test_a_failed_run_that_has_a_workspace_claim_stays_for_its_retry(
    tenant, clock, finish_runs
):
    runner = "{maxFinishedRuns: 0, workspace: {size: 1Gi}}"
    await tenant.apply_dag(f"{{runner: {runner}, steps: [{{run: x}}]}}", "etl")
    failed = await finish_runs("etl", 1, "Failed")
    await finish_runs("etl", 1)
    await wait_for_runs(clock, tenant, failed)


async def test_the_annotation_retries_a_run_whose_config_map_is_gone_after_a_restart(
    server, tenant, operator, clock, finish_runs
):
    [pod] = await finish_runs("etl", 1, "Failed", name="fixed")
    [original] = await config_maps(pod.run)
    await tenant.apply_dag("steps: [{run: changed}]", "etl")
    await collect_config_map(clock, pod.run)
    assert await pod.run.pods() == []
    await operator.restart()
    await server.restart()

    await pod.run.annotate("retry")
    await pod.run.wait_for_pod(attempt=2)
    [restored] = await config_maps(pod.run)
    assert restored["binaryData"] == original["binaryData"]


async def test_such_a_retry_says_that_it_waits_for_the_server(server, clock, finish_runs):
    [pod] = await finish_runs("etl", 1, "Failed", name="fixed")
    await collect_config_map(clock, pod.run)
    await server.stop()
    await pod.run.annotate("retry")
    await pod.run.wait_for_reason("WaitingForStore")
    await server.start()
    clock.advance(15)
    await pod.run.wait_for_pod(attempt=2)


async def test_a_run_that_ended_while_the_server_was_down_gets_into_the_history(
    api, server, tenant, kubelet
):
    await server.stop()
    run = await tenant.run()
    pod = await run.wait_for_pod()
    await kubelet.terminate(pod, 1)
    await run.wait_until_finished("Failed")
    await server.start()
    assert await until(lambda: api.run_ids("status=failed")) == [run.name]


async def test_only_the_operator_may_use_its_routes(api, server, finish_runs):
    [pod] = await finish_runs("etl", 1)
    run = f"/namespaces/{api.namespace}/runs/{pod.run.name}"
    calls = [("GET", "/store-usage"), ("GET", run), ("GET", f"{run}/plan"), ("PUT", f"{run}/plan")]
    for method, path in calls:
        refusal = await server.refusal(method, path, api.token, 403, root="/operator/v1")
        assert refusal == "Only the operator may do this."
