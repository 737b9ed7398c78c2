"""Leader election, the cache after a broken watch, the certificate and the health check."""

import base64
from contextlib import asynccontextmanager

import pytest

from kubedag import settings as settings_module
from kubedag.cluster import kinds
from kubedag.controllers import main
from tests.envtest.apiserver import SYSTEM_NAMESPACE
from tests.envtest.clock import ManualClock
from tests.envtest.operator import RunningOperator
from tests.envtest.tenant import Tenant
from tests.testbed.ports import free_port

LEADER_LEASE = "/leases/kubedag-operator"


@pytest.fixture
def new_replica(admin, settings, tmp_path):
    """Starts a replica whose Lease goes by its own clock, which is `replica.clock`."""

    @asynccontextmanager
    async def replica(**options):
        clock = ManualClock()
        async with admin.new_proxy(tls=False) as proxy:
            running = RunningOperator(
                admin, proxy, settings, clock, tmp_path, lease_clock=clock, **options
            )
            running.clock = clock
            await running.start()
            try:
                yield running
            finally:
                proxy.clear()
                await running.stop()

    return replica


async def is_leader(admin, replica):
    lease = await admin.get(kinds.LEASES, SYSTEM_NAMESPACE, "kubedag-operator")
    return lease and lease["spec"]["holderIdentity"] == replica.identity


async def test_only_the_leader_writes_and_the_standby_takes_over_when_it_leaves(admin, new_replica):
    async with new_replica() as leader, new_replica(webhook_port=free_port()) as standby:
        tenant = await Tenant.create(admin)
        dag = await tenant.apply_dag()
        assert standby.proxy.calls_to("POST|PATCH", "kubedag.dev/v1alpha1|rbac") == []
        assert "kubedag_leader 0.0" in await standby.metrics()

        await leader.stop()
        assert not await is_leader(admin, leader)
        run = await tenant.start(dag)
        await standby.clock.advance_until(run.pods)
        assert await is_leader(admin, standby)


@pytest.mark.parametrize("fault", ["refuse", "delay", "drop"])
async def test_a_leader_that_cannot_renew_stops_writing_before_another_takes_over(
    admin, new_replica, caplog, fault
):
    async with new_replica() as leader, new_replica(webhook_port=free_port()) as standby:
        tenant = await Tenant.create(admin)
        dag = await tenant.apply_dag()
        getattr(leader.proxy, fault)(".*", LEADER_LEASE)
        await leader.clock.advance_until(lambda: "no longer the leader" in caplog.text, step=3)
        run = await tenant.start(dag)
        assert await is_leader(admin, leader)

        await standby.clock.advance_until(run.pods, step=3)
        assert leader.proxy.calls_to("POST", "/pods|/configmaps") == []
        assert len(await run.pods()) == 1


async def test_a_new_leader_decides_nothing_until_it_has_listed_the_cluster(admin, new_replica):
    async with new_replica() as leader, new_replica(webhook_port=free_port()) as standby:
        tenant = await Tenant.create(admin)
        dag = await tenant.apply_dag()
        fault = standby.proxy.refuse("GET", "/pods[?].*limit=")
        await leader.stop()
        run = await tenant.start(dag)
        await standby.clock.advance_until(lambda: fault.hits > 1)
        assert await run.pods() == []

        fault.clear()
        await standby.clock.advance_until(run.pods)


async def test_leader_election_is_restarted_after_a_crash(
    tenant, operator, clock, monkeypatch, caplog
):
    lease = operator.context.leader_lease
    renew = lease.acquire_or_renew

    async def crash_once():
        monkeypatch.setattr(lease, "acquire_or_renew", renew)
        raise ZeroDivisionError

    dag = await tenant.apply_dag()
    monkeypatch.setattr(lease, "acquire_or_renew", crash_once)
    await clock.advance_until(lambda: '"leader election" crashed' in caplog.text)
    run = await tenant.start(dag)
    await clock.advance_until(run.pods)
    assert await operator.health_status() == 200


async def test_a_task_that_keeps_crashing_fails_the_health_check(operator, clock, monkeypatch):
    async def crash():
        raise ZeroDivisionError

    monkeypatch.setattr(operator.context.leader_lease, "acquire_or_renew", crash)
    await clock.advance_until(operator.context.supervisor.crash_looping, step=20)
    assert await operator.health_status() == 500


async def test_a_deletion_that_no_watch_showed_is_found_by_the_next_list(
    admin, tenant, operator, clock
):
    run = await tenant.run()
    await run.wait_for_pod()
    await operator.settle()
    watch = operator.proxy.delay("GET", "/dagruns[?].*watch=")
    operator.proxy.disconnect("/dagruns[?].*watch=")
    await watch.wait_for_hits()
    listing = operator.proxy.refuse("GET", "/dagruns[?].*limit=", times=1)
    await admin.delete(kinds.RUNS, tenant.name, run.name)

    async def has_no_pods():
        return await run.pods() == []

    await clock.advance_until(has_no_pods, step=5)
    assert listing.hits == 1


@pytest.mark.parametrize("code", [409, 500])
async def test_the_certificate_is_published_again_after_an_upgrade_removes_it(
    admin, operator, clock, code
):
    validating = kinds.WEBHOOK_CONFIGURATIONS[0]

    async def ca_bundle():
        configuration = await admin.get(validating, "", "kubedag")
        return base64.b64decode(configuration["webhooks"][0]["clientConfig"].get("caBundle", ""))

    own_certificate = b"-----BEGIN" + (await ca_bundle()).rpartition(b"-----BEGIN")[2]
    fault = operator.proxy.refuse("PATCH", "/validatingwebhookconfigurations/", code, times=1)
    await admin.patch(
        validating, "", "kubedag", [{"op": "remove", "path": "/webhooks/0/clientConfig/caBundle"}]
    )
    assert own_certificate in await clock.advance_until(ca_bundle, step=10)
    assert fault.hits == 1


def test_invalid_chart_values_end_the_operator_with_their_path(tmp_path, monkeypatch):
    file = tmp_path / "settings.json"
    file.write_text(
        '{"namespace": "n", "runner": {"image": "i"}, "baseConfig": {"timeout_sek": 1}}'
    )
    monkeypatch.setattr(settings_module, "SETTINGS_FILE", file)
    monkeypatch.setattr(main, "configure_logging", lambda *_: None)
    with pytest.raises(SystemExit, match=r"values are not valid:\nbaseConfig.timeout_sek: unknown"):
        main.main()
