"""The work queue and the supervisor of background tasks, on a clock that the test moves."""

import asyncio
from datetime import timedelta

import pytest

from kubedag.cluster.errors import ApiError
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue, WorkQueue
from kubedag_runner.system.supervisor import Supervisor
from tests.envtest.clock import until

A1, A2, B1 = ObjectKey("a", "1"), ObjectKey("a", "2"), ObjectKey("b", "1")


@pytest.fixture
async def queue(clock):
    errors = []
    work_queue = WorkQueue(clock, on_error=errors.append)
    work_queue.errors = errors
    work_queue.start()
    yield work_queue
    await work_queue.stop()


async def test_a_namespace_runs_one_item_at_a_time_and_holds_up_no_other(queue):
    started = []
    proceed = asyncio.Event()

    async def reconcile(key):
        started.append(key)
        await proceed.wait()

    for key in (A1, A2, A2, B1):
        queue.add(reconcile, key)
    await until(lambda: B1 in started)
    assert started == [A1, B1]

    proceed.set()
    await until(lambda: queue.is_idle)
    assert started == [A1, B1, A2]


async def test_an_item_runs_again_at_the_time_that_it_asks_for(queue, clock):
    calls = []
    due = clock.now() + timedelta(minutes=30)

    async def reconcile(_key):
        calls.append(clock.now())
        return Requeue(due) if len(calls) == 1 else None

    queue.add(reconcile, A1)
    await clock.advance_until(lambda: len(calls) == 2, step=300)
    assert calls[1] >= due - timedelta(seconds=1)
    assert clock.timers == set()


@pytest.mark.parametrize(("requested", "longest"), [(10, 10), (0, 20), (-5, 20), (600, 20)])
async def test_a_failing_item_backs_off_but_keeps_a_timer_that_lies_ahead(
    queue, clock, requested, longest
):
    scheduled = []

    async def reconcile(_key):
        scheduled.append(clock.monotonic())
        return Requeue(clock.now() + timedelta(seconds=requested), errors=(OSError("disk"),))

    queue.add(reconcile, A1)
    # After eight failures the backoff has reached its limit of 20 seconds.
    await clock.advance_until(lambda: len(scheduled) >= 8 and queue.is_idle, step=20)
    [timer] = clock.timers
    assert timer.due - scheduled[-1] == pytest.approx(longest, abs=3)


async def test_a_cancelled_task_that_an_item_awaits_does_not_end_its_namespaces_queue(queue):
    done = []

    async def await_cancelled_task(_key):
        task = asyncio.create_task(asyncio.sleep(60))
        task.cancel()
        await task

    async def reconcile(key):
        done.append(key)

    queue.add(await_cancelled_task, A1)
    queue.add(reconcile, A2)
    assert await until(lambda: done) == [A2]
    assert queue.errors


@pytest.mark.parametrize(("code", "reported"), [(409, 2), (500, 6)])
async def test_only_the_first_conflicts_are_retried_without_a_report(queue, clock, code, reported):
    calls = []

    async def reconcile(_key):
        calls.append(None)
        if len(calls) <= 6:
            raise ApiError(code, "no")

    queue.add(reconcile, A1)
    await clock.advance_until(lambda: len(calls) == 7, step=20)
    assert len(queue.errors) == reported


async def test_a_stopped_queue_drops_its_items_and_its_timers(queue, clock):
    calls = []

    async def reconcile(key):
        calls.append(key)

    queue.add_after(600, reconcile, A1)
    await queue.stop()
    queue.add(reconcile, A2)
    queue.start()
    clock.advance(600)
    queue.add(reconcile, B1)
    await until(lambda: calls)
    assert (calls, clock.timers) == ([B1], set())


async def test_a_task_in_a_crash_loop_is_reported_until_it_has_run_for_a_minute(clock):
    is_broken = True

    async def watch():
        if is_broken:
            raise KeyError
        await asyncio.Event().wait()

    async with Supervisor(clock) as supervisor:
        task = supervisor.start("watch", watch)
        assert await clock.advance_until(supervisor.crash_looping, step=20) == ["watch"]
        is_broken = False
        await clock.advance_until(lambda: not supervisor.crash_looping(), step=20)
        assert not task.done()
    assert task.cancelled()
