"""Runs that wait for a queue slot."""

import pytest

from tests.envtest.clock import until
from tests.envtest.tenant import ONE_STEP


@pytest.fixture
async def holder_and_waiter(tenant, kubelet):
    """Two runs in a queue of one slot, and the pod of the first."""
    await tenant.configure(defaults={"queue": "one"})
    dag = await tenant.apply_dag()
    holder = await tenant.start(dag)
    pod = await holder.wait_for_pod()
    await kubelet.start(pod)
    waiter = await tenant.start(dag)
    await waiter.wait_for_reason("WaitingForQueue")
    return holder, pod, waiter


async def test_a_queue_is_first_in_first_out_and_a_waiting_run_has_no_pod(tenant, operator, finish):
    await tenant.configure(
        queues=[{"name": "pair", "maxConcurrency": 2}], defaults={"queue": "pair"}
    )
    dag = await tenant.apply_dag()
    first, second, third, fourth, fifth = [await tenant.start(dag, name) for name in "edcba"]
    await second.wait_for_pod()
    await fifth.wait_for_reason("WaitingForQueue")
    assert 'the queue "pair", which runs 2 at a time' in (await third.condition())["message"]
    assert await third.pods() == await fourth.pods() == []
    metrics = await operator.metrics()
    assert f'kubedag_queue_depth{{namespace="{tenant.name}",queue="pair"}} 3.0' in metrics
    assert f'kubedag_runs{{namespace="{tenant.name}",state="running"}} 2.0' in metrics

    await finish(first)
    await third.wait_for_pod()
    assert await fourth.pods() == []
    await fourth.annotate("stop")
    await fourth.wait_until_finished("Aborted", "Stopped")
    await tenant.configure(queues=[{"name": "pair", "maxConcurrency": 3}])
    await fifth.wait_for_pod()
    assert await fourth.pods() == []


async def test_max_active_runs_limits_one_dag_and_no_other(tenant, finish):
    dag = await tenant.apply_dag(ONE_STEP + "\nmax_active_runs: 1")
    first = await tenant.start(dag)
    second = await tenant.start(dag)
    await second.wait_for_reason("WaitingForActiveRuns")
    await (await tenant.run()).wait_for_pod()
    assert await second.pods() == []

    await finish(first)
    await second.wait_for_pod()


async def test_a_slot_is_freed_by_the_pods_end_and_not_by_a_result(
    operator, kubelet, holder_and_waiter
):
    holder, pod, waiter = holder_and_waiter
    await holder.report("Succeeded", "Completed")
    await holder.wait_until_finished("Succeeded")
    await operator.settle()
    assert await waiter.pods() == []

    await kubelet.terminate(pod)
    await waiter.wait_for_pod()


async def test_a_pod_that_waits_for_the_server_frees_its_slot_only_in_a_real_outage(
    tenant, operator, server_stub, clock, holder_and_waiter
):
    holder, _, waiter = holder_and_waiter
    await holder.report("Succeeded", "Completed", store={"state": "Waiting"})
    await holder.wait_until_finished("Succeeded")
    await operator.settle()
    assert await waiter.pods() == []
    metrics = await operator.metrics()
    assert f'kubedag_runs{{namespace="{tenant.name}",state="awaiting_store"}} 1.0' in metrics
    assert f'kubedag_queue_depth{{namespace="{tenant.name}",queue="(other)"}} 1.0' in metrics

    server_stub.is_up = False
    clock.advance(3)
    await until(waiter.pods)


async def test_the_limit_holds_across_a_restart(operator, kubelet, holder_and_waiter):
    _, pod, waiter = holder_and_waiter
    await operator.restart()
    await operator.settle()
    assert await waiter.pods() == []

    await operator.stop()
    await kubelet.terminate(pod, 1)
    await operator.start()
    await waiter.wait_for_pod()
