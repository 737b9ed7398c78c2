"""Locks between replicas, which rest on Leases."""

import asyncio

import pytest

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.cluster.lease import Lease
from kubedag.server.http.errors import HttpError
from kubedag.server.locking import locks as locks_module
from kubedag.settings import BucketSettings
from tests.envtest.clock import until


@pytest.fixture
def settings(settings):
    return settings.replace(s3=BucketSettings(bucket="shared"))


class Holder:
    """Holds the lock "work" in the background until `release` is set."""

    def __init__(self, locks, timeout_seconds=1000):
        self.has_entered = False
        self.release = asyncio.Event()
        self.task = asyncio.create_task(self._hold(locks, timeout_seconds))

    async def _hold(self, locks, timeout_seconds):
        async with locks.hold("work", timeout_seconds):
            self.has_entered = True
            await self.release.wait()

    async def entered(self):
        await until(lambda: self.has_entered)
        return self

    async def error(self, clock):
        await clock.advance_until(self.task.done)
        with pytest.raises(HttpError) as raised:
            await self.task
        return raised.value


async def list_leases(admin, settings):
    return await admin.list(kinds.LEASES, settings.namespace)


async def test_a_second_replica_waits_for_the_first(server, admin, settings, clock, monkeypatch):
    first = await Holder(server.backend.locks).entered()
    monkeypatch.setattr(locks_module, "gethostname", lambda: "second-replica")
    backend = server.backend
    other_locks = locks_module.Locks(backend.cluster, settings, backend.supervisor, clock)
    assert (await Holder(other_locks, timeout_seconds=1).error(clock)).code == "busy"

    second = Holder(other_locks)
    first.release.set()
    await first.task
    await second.entered()
    second.release.set()
    await second.task
    assert await list_leases(admin, settings) == []


@pytest.mark.parametrize("fault", ["refusal", "crash"])
async def test_a_lock_outlasts_one_failed_renewal(server, clock, monkeypatch, fault):
    holder = await Holder(server.backend.locks).entered()
    renew = Lease.acquire_or_renew
    results = []
    in_flight = asyncio.Lock()

    async def record_renewal(lease):
        async with in_flight:
            results.append("failed")
            if fault == "crash" and len(results) == 1:
                raise RuntimeError("a bug")
            results[-1] = await renew(lease)

    async def has_renewed_six_times():
        # The clock stands still during a renewal, which would otherwise time out.
        async with in_flight:
            clock.advance(0.5)
            return results.count(True) >= 6

    monkeypatch.setattr(Lease, "acquire_or_renew", record_renewal)
    if fault == "refusal":
        server.proxy.refuse("PATCH", "leases", times=1)
    # Six renewals take longer than a Lease lasts without one.
    await until(has_renewed_six_times)
    holder.release.set()
    await holder.task
    assert results[0] == "failed"


async def test_a_holder_is_stopped_when_no_renewal_succeeds(server, clock):
    holder = await Holder(server.backend.locks).entered()
    server.proxy.refuse(".*", "leases")
    error = await holder.error(clock)
    assert error.status_code == 503
    assert "lost its lock" in error.detail


async def test_a_holder_is_stopped_when_its_renewal_keeps_crashing(server, clock, monkeypatch):
    holder = await Holder(server.backend.locks).entered()
    monkeypatch.setattr(Lease, "acquire_or_renew", None)
    assert "lost its lock" in (await holder.error(clock)).detail


async def test_a_holder_is_stopped_when_another_has_taken_its_lease(server, admin, settings, clock):
    holder = await Holder(server.backend.locks).entered()
    [lease] = await list_leases(admin, settings)
    takeover = {"spec": {"holderIdentity": "second-replica"}}
    await admin.patch(kinds.LEASES, settings.namespace, lease["metadata"]["name"], takeover)
    assert "lost its lock" in (await holder.error(clock)).detail
    [lease] = await list_leases(admin, settings)
    assert lease["spec"]["holderIdentity"] == "second-replica"


@pytest.mark.parametrize("method", ["GET", "POST", "PATCH"])
async def test_a_lock_is_not_held_if_kubernetes_refuses_its_lease(server, method):
    server.proxy.refuse(method, "leases", times=1)
    refused = Holder(server.backend.locks)
    with pytest.raises(ApiError):
        await refused.task
    assert not refused.has_entered
    async with server.backend.locks.hold("work", timeout_seconds=1000):
        pass


async def test_the_holders_own_timeout_is_not_taken_for_a_lost_lock(server, admin, settings):
    with pytest.raises(TimeoutError):
        async with server.backend.locks.hold("work", timeout_seconds=1000):
            raise TimeoutError
    assert await list_leases(admin, settings) == []
