"""A pod's token opens its own run, for as long as that run needs it, and nothing else."""

import pytest

from kubedag.cluster import kinds
from kubedag.server.runner_api.routes import HANDLERS
from kubedag_runner.pod import layout
from tests.envtest.clock import until

REVIEWS = "/tokenreviews"


async def status_of(server, run, token):
    response = await server.send("GET", "/workspace", token, root=f"/pod/v1/runs/{run.name}")
    return response.status


async def test_every_route_refuses_no_token_and_another_runs(tenant, node, server):
    own = await node.admit(await tenant.run())
    other = await node.admit(await tenant.run())
    root = f"/pod/v1/runs/{own.run.name}"
    for endpoint in HANDLERS:
        path = endpoint.at("a" * (64 if "digest" in endpoint.path else 16)).path
        for token, status in ((None, 401), (other.token, 403)):
            await server.refusal(endpoint.method, path, token, status, {}, root=root)
    assert await status_of(server, own.run, own.token) == 200


async def test_a_token_must_be_for_the_store_and_bound_to_a_pod(tenant, node, server, admin):
    pod = await node.admit(await tenant.run())
    for_kubernetes = pod.path(f"{layout.SERVICE_ACCOUNT}/token").read_text()
    unbound = await admin.token(tenant.name, "kubedag-runner", ["kubedag-store"])
    for token in (for_kubernetes, unbound, "nonsense"):
        assert await status_of(server, pod.run, token) == 401


async def test_a_review_is_remembered_for_30_seconds(tenant, node, server, clock):
    pod = await node.admit(await tenant.run())
    assert await status_of(server, pod.run, pod.token) == 200
    refusal = server.proxy.refuse("POST", REVIEWS)
    assert await status_of(server, pod.run, pod.token) == 200
    assert refusal.hits == 0
    clock.advance(31)
    assert await status_of(server, pod.run, pod.token) == 503


async def test_a_review_without_an_answer_is_an_outage_and_no_refusal(tenant, node, server):
    pod = await node.admit(await tenant.run())
    outage = server.proxy.drop("POST", REVIEWS)
    assert await status_of(server, pod.run, pod.token) == 503
    outage.clear()
    assert await status_of(server, pod.run, pod.token) == 200


async def test_a_pod_is_not_refused_because_the_cache_lags(tenant, node, server):
    server.proxy.delay("GET", "/dagruns.*watch=")
    server.proxy.disconnect("/dagruns.*watch=")
    pod = await node.admit(await tenant.run())
    refusal = server.proxy.refuse("GET", f"/dagruns/{pod.run.name}")
    assert await status_of(server, pod.run, pod.token) == 503
    refusal.clear()
    assert await status_of(server, pod.run, pod.token) == 200


async def test_the_token_expires_when_the_run_is_stored(tenant, node, server, clock):
    pod = await node.complete(await tenant.run())
    await server.settle()
    assert await status_of(server, pod.run, pod.token) == 403
    clock.advance(minutes=1)
    await server.settle()
    assert await status_of(server, pod.run, pod.token) == 403


@pytest.mark.parametrize("is_known", [True, False])
async def test_only_a_known_pod_outlasts_its_dagrun_and_only_for_a_while(
    tenant, node, server, admin, kubelet, clock, is_known
):
    pod = await node.admit(await tenant.run())
    await kubelet.bind(pod.manifest)
    await kubelet.start(pod.manifest)
    await server.settle()
    if is_known:
        assert await status_of(server, pod.run, pod.token) == 200
    await admin.delete(kinds.RUNS, tenant.name, pod.run.name)
    await server.settle()
    assert await status_of(server, pod.run, pod.token) == (200 if is_known else 403)

    async def is_refused_after_idling():
        clock.advance(minutes=11)
        await server.settle()
        return await status_of(server, pod.run, pod.token) == 403

    await until(is_refused_after_idling)
