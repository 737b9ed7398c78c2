"""The server's start, its stop, its health, and the supervision of its watches."""

import asyncio

import pytest

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from tests.envtest.clock import until


async def liveness(server):
    return (await server.send("GET", "/livez", root="")).status


@pytest.mark.parametrize(
    ("plural", "code"), [("dagsessions", 500), ("dagruns", 503)], ids=["policy", "webhook"]
)
async def test_it_does_not_listen_before_admission_is_in_force(server, clock, plural, code):
    await server.stop()
    not_yet = server.proxy.refuse("POST", f"{plural}.*dryRun", code)
    start = asyncio.create_task(server.start())
    await clock.advance_until(lambda: not_yet.hits >= 3)
    assert not start.done()
    not_yet.clear()
    await clock.advance_until(start.done)
    await start
    assert await liveness(server) == 200


@pytest.mark.parametrize("plural", ["dagsessions", "dagnamespaces", "dags", "dagruns"])
async def test_a_start_that_cannot_list_fails_and_leaves_no_task(server, plural):
    await server.stop()
    server.proxy.refuse("GET", rf"/{plural}\?.*limit=")
    with pytest.raises(ApiError):
        await server.start()
    assert not [task for task in asyncio.all_tasks() if task.get_name().startswith("watch ")]


async def test_a_stop_ends_its_watches_and_its_timers(server, clock):
    await until(lambda: len(server.proxy.open_calls_to("GET", "watch=")) == 3)
    await server.settle()
    await server.stop()
    await until(lambda: not server.proxy.open_calls_to("GET", "watch="))
    assert not clock.timers


async def test_a_broken_watch_catches_up_with_what_it_missed(server, admin, tenant, clock):
    await tenant.apply_dag(name="deleted")
    await server.settle()
    expired = server.proxy.refuse("GET", r"/dags\?watch=", 410)
    failed_list = server.proxy.refuse("GET", r"/dags\?.*limit=")
    server.proxy.disconnect(r"/dags\?watch=")
    await clock.advance_until(lambda: failed_list.hits)
    await admin.delete(kinds.DAGS, tenant.name, "deleted")
    await tenant.apply_dag(name="created")

    def cached_names():
        return [dag.name for dag in server.backend.dags.list_in(tenant.name)]

    assert cached_names() == ["deleted"]
    assert await liveness(server) == 200
    expired.clear()
    failed_list.clear()
    await clock.advance_until(lambda: cached_names() == ["created"])


async def test_a_watch_that_crashes_is_restarted(server, tenant, clock, monkeypatch):
    dags = server.backend.dags

    def crash_once(_event):
        monkeypatch.undo()
        raise RuntimeError("a bug")

    monkeypatch.setattr(dags, "apply", crash_once)
    await tenant.apply_dag(name="etl")
    await clock.advance_until(lambda: dags.get(tenant.name, "etl"))
    assert await liveness(server) == 200


async def test_a_watch_that_keeps_crashing_fails_both_health_checks(server, clock, monkeypatch):
    def crash(*_arguments):
        raise RuntimeError("a bug")

    async def is_failing():
        return await liveness(server) == 503

    async def has_recovered():
        return await liveness(server) == 200

    await until(lambda: len(server.proxy.open_calls_to("GET", "watch=")) == 3)
    monkeypatch.setattr(server.backend.cluster, "watch", crash)
    monkeypatch.setattr(server.backend.dags, "relist", crash)
    server.proxy.disconnect(r"/dags\?watch=")
    await clock.advance_until(is_failing, step=5)
    assert "keeps crashing" in await server.refusal("GET", "/health", None, 503)
    monkeypatch.undo()
    await clock.advance_until(has_recovered, step=20)


async def test_a_broken_store_fails_the_health_check_but_not_the_liveness_probe(server, clock):
    outage = server.store.refuse("put")
    await server.refusal("GET", "/health", None, 503)
    assert await liveness(server) == 200
    outage.clear()
    assert (await server.call("GET", "/health"))["status"] == "healthy"
    server.store.refuse("put")
    clock.advance(3)
    await server.refusal("GET", "/health", None, 503)
