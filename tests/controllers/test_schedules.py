"""A DAG's schedule and its retention, which fail independently of each other."""

from datetime import datetime, timedelta

import pytest

from kubedag.cluster import kinds
from tests.envtest.clock import until
from tests.envtest.tenant import ONE_STEP, Run
from tests.manifests import condition
from tests.manual import example

HOUR = timedelta(hours=1)


@pytest.fixture
def slot(clock):
    """A full hour that is at least an hour away, whatever the time is now."""
    return (clock.now() + 2 * HOUR).replace(minute=0, second=0, microsecond=0)


def rfc3339(moment):
    return f"{moment:%Y-%m-%dT%H:%M:%SZ}"


def scheduled_at(*slots, purpose="start"):
    entries = ", ".join(f"{{at: '{rfc3339(slot)}'}}" for slot in slots)
    return f"{ONE_STEP}\nschedule: {{{purpose}: [{entries}]}}\n"


def run_of(tenant, dag, slot):
    return Run(tenant.admin, tenant.name, f"{dag}-{slot:%Y%m%d-%H%M}")


async def run_names(tenant):
    return sorted(run.name for run in await tenant.runs())


async def is_deleted(run):
    return await run.get() is None


async def test_a_slot_fires_once_and_not_before_its_time(tenant, operator, clock, slot):
    dag = await tenant.apply_dag(f"{ONE_STEP}\nschedule: '0 {slot.hour} * * *'")
    suspended = await tenant.apply_dag(scheduled_at(slot) + "suspend: true")
    assert (await tenant.wait_for_dag(dag))["status"]["schedule"]["nextRun"] == rfc3339(slot)
    clock.advance_to(slot - timedelta(minutes=10))
    await operator.settle()
    assert await run_names(tenant) == []

    clock.advance_to(slot)
    run = run_of(tenant, dag, slot)
    await run.wait_for_pod()
    assert (await run.get())["metadata"]["annotations"]["kubedag.dev/trigger"] == "scheduler"
    next_day = rfc3339(slot + 24 * HOUR)
    await tenant.wait_for_dag(dag, lambda dag: dag["status"]["schedule"]["nextRun"] == next_day)
    assert await run_names(tenant) == [run.name]
    assert condition(await tenant.wait_for_dag(suspended), "Ready")["reason"] == "Suspended"


async def test_a_slot_that_overlaps_a_run_is_skipped_with_an_event(
    tenant, operator, kubelet, clock, slot
):
    dag = await tenant.apply_dag(scheduled_at(slot))
    active = await tenant.start(dag)
    await kubelet.start(await active.wait_for_pod())
    await operator.settle()
    clock.advance_to(slot)

    resource = await tenant.wait_for_dag(
        dag, lambda dag: "lastSkipped" in dag["status"]["schedule"]
    )
    assert resource["status"]["schedule"]["lastSkipped"] == {
        "time": rfc3339(slot),
        "reason": "Overlap",
    }
    [event] = await tenant.admin.list(kinds.EVENTS, tenant.name)
    assert "overlap_policy is skip" in event["message"]
    assert await run_names(tenant) == [active.name]
    counted = f'kubedag_slots_skipped_total{{namespace="{tenant.name}",reason="Overlap"}} 1.0'
    assert counted in await operator.metrics()


async def test_a_stop_slot_stops_the_run_also_after_a_refusal(
    tenant, operator, kubelet, clock, slot
):
    run = await tenant.run(f"{ONE_STEP}\nschedule: {{stop: '0 {slot.hour} * * *'}}")
    await kubelet.start(await run.wait_for_pod())
    await operator.settle()
    fault = operator.proxy.refuse("PATCH", "/dagruns/.*/status", times=1)
    clock.advance_to(slot)
    await fault.wait_for_hits()

    assert (await run.wait_for_reason("Stopping"))["stopRequested"]


@pytest.mark.parametrize("after_upstream", [False, True])
async def test_a_slot_whose_run_cannot_be_created_is_not_lost(
    tenant, operator, clock, slot, after_upstream
):
    dag = await tenant.apply_dag(scheduled_at(slot))
    fault = operator.proxy.drop("POST", "/dagruns", times=1, after_upstream=after_upstream)
    clock.advance_to(slot)
    await fault.wait_for_hits()

    run = run_of(tenant, dag, slot)
    await run.wait_for_pod()
    assert await run_names(tenant) == [run.name]


async def test_a_new_dag_whose_first_run_is_refused_says_so_and_keeps_that_slot(
    admin, tenant, operator, clock, slot
):
    fault = operator.proxy.refuse("POST", "/dagruns", 403, "exceeded quota")
    clock.advance_to(slot)
    dag = await tenant.apply_dag(scheduled_at(slot))
    assert condition(await tenant.wait_for_dag(dag), "Ready")["reason"] == "RunRefused"
    assert fault.hits

    fault.clear()
    clock.advance(20)
    await run_of(tenant, dag, slot).wait_for_pod()


async def test_retention_by_count_spares_a_run_with_a_fixed_name(tenant, operator, finish):
    dag = await tenant.apply_dag(ONE_STEP + "\nhist_retention_runs: 1")
    fixed, older, newer = [await tenant.start(dag, name) for name in ("fixed", None, None)]
    for run in (fixed, older, newer):
        await finish(run)
        await run.wait_until_finished("Succeeded")

    await until(lambda: is_deleted(older))
    await operator.settle()
    assert await run_names(tenant) == sorted([fixed.name, newer.name])
    assert await older.pods() == []


async def test_the_runs_of_a_deleted_dag_expire_after_thirty_days(
    admin, tenant, operator, clock, finish
):
    dag = await tenant.apply_dag(ONE_STEP + "\nhist_retention_days: -1")
    run = await tenant.start(dag)
    await finish(run)
    await run.wait_until_finished("Succeeded")
    await admin.delete(kinds.DAGS, tenant.name, dag)
    clock.advance(days=29)
    await operator.settle()
    assert await run.get()

    await clock.advance_until(lambda: is_deleted(run), step=86400)


async def test_the_schedule_fires_on_time_while_retention_fails(
    tenant, operator, clock, finish, slot
):
    dag = await tenant.apply_dag(scheduled_at(slot) + "hist_retention_runs: 1")
    fault = operator.proxy.refuse("DELETE", "/dagruns/")
    older, newer = [await tenant.start(dag) for _ in range(2)]
    for run in (older, newer):
        await finish(run)
        await run.wait_until_finished("Succeeded")
    await fault.wait_for_hits()
    clock.advance_to(slot)

    await run_of(tenant, dag, slot).wait_for_pod()
    assert (
        'kubedag_reconcile_errors_total{task="DAGReconciler.reconcile"}' in await operator.metrics()
    )
    fault.clear()
    await clock.advance_until(lambda: is_deleted(older))


@pytest.mark.parametrize(("method", "path"), [("POST", "/dagruns"), ("PATCH", "/dags/.*/status")])
async def test_retention_goes_on_while_the_schedule_or_the_status_fails(
    tenant, operator, clock, finish, slot, method, path
):
    dag = await tenant.apply_dag(scheduled_at(slot) + "hist_retention_runs: 1")
    fault = operator.proxy.refuse(method, path, 403, "exceeded quota")
    clock.advance_to(slot)
    await fault.wait_for_hits()
    older, newer = [await tenant.start(dag) for _ in range(2)]
    for run in (older, newer):
        await finish(run)
        await run.wait_until_finished("Succeeded")

    await until(lambda: is_deleted(older))


async def test_retention_keeps_a_run_until_the_stored_watermark_has_passed_its_slot(
    tenant, operator, clock, finish, slot
):
    slots = [slot, slot + timedelta(minutes=1)]
    dag = await tenant.apply_dag(scheduled_at(*slots) + "hist_retention_runs: 1")
    fault = operator.proxy.refuse("PATCH", "/dags/.*/status")
    clock.advance_to(slots[1])
    first, second = [run_of(tenant, dag, each) for each in slots]
    for run in (first, second):
        await finish(run)
        await run.wait_until_finished("Succeeded")
    await operator.settle()
    assert await first.get()

    fault.clear()
    await clock.advance_until(lambda: is_deleted(first))
    await operator.settle()
    assert len(operator.proxy.calls_to("POST", "/dagruns")) == 2


@pytest.mark.parametrize(
    ("now", "next_run"),
    [
        pytest.param("2100-01-04T07:00:00Z", "2100-01-04T08:00:00Z", id="Monday at 7"),
        pytest.param("2100-01-04T09:00:00Z", "2100-01-04T12:00:00Z", id="Monday at 9"),
        pytest.param("2100-01-04T13:00:00Z", "2100-01-05T08:00:00Z", id="Monday at 13"),
        pytest.param("2100-01-09T07:00:00Z", "2100-01-09T12:00:00Z", id="Saturday at 7"),
    ],
)
async def test_a_schedule_that_starts_restarts_and_stops(tenant, clock, now, next_run):
    dag = await tenant.apply_dag()
    clock.advance_to(datetime.fromisoformat(now))
    await tenant.apply_dag(example("dag", "restart:") + ONE_STEP, dag)
    schedule = (await tenant.wait_for_dag(dag))["status"]["schedule"]
    assert "0 8 * * MON-FRI" in schedule["summary"]
    assert schedule["nextRun"] == next_run
