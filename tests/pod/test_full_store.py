"""When a namespace's share or the volume is used up, runs go on and say what was not stored."""

import os

import pytest

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from tests.envtest.clock import until
from tests.envtest.tenant import Tenant
from tests.server.client import NamespaceClient
from tests.testbed.machine import run as run_program

NOISE = "steps: [{id: a, run: 'head -c 1200000 /dev/urandom > $DAG_RUN_ARTIFACTS_DIR/noise'}]\nartifacts: {enabled: true}"
PRINTING = "steps: [{id: a, run: echo hello, output: SAID}]"


async def client_for(server, tenant, role="admin"):
    token = await tenant.add_member(role)
    await server.settle()
    return NamespaceClient(server, tenant.name, token)


async def run_to_end(node, tenant, spec):
    pod = await node.complete(await tenant.run(spec))
    await node.server.settle()
    return pod.run, (await pod.run.status())["store"]


async def test_a_namespace_over_its_size_stores_no_logs_until_it_deletes_history(
    admin, tenant, node, server, operator, clock
):
    await tenant.configure(storeSize="8Mi")
    api = await client_for(server, tenant)
    await run_to_end(node, tenant, NOISE.replace("1200000", "7400000"))

    too_much = NOISE.replace("'head", "'echo hello; head").replace("noise'", "noise', output: SAID")
    run, store = await run_to_end(node, tenant, too_much)
    assert store["state"] == "Incomplete"
    assert (
        "The namespace has no room left in its share of the store, 8 MiB in 512 objects"
        in store["notes"][0]
    )
    assert await node.stored(run, "attempt_1/artifacts.json") == b""
    assert b'"SAID": "hello"' in await node.stored(run, "attempt_1/status.json")
    _, neighbours_store = await run_to_end(node, await Tenant.create(admin), PRINTING)
    assert neighbours_store == {"state": "Complete"}

    usage = await api.get("/store-usage")
    assert usage["volume"] is None
    assert usage["namespaces"][tenant.name]["bytes"] > 7400000
    clock.advance(minutes=1)

    async def is_in_the_metrics():
        limit = f'kubedag_store_max_bytes{{namespace="{tenant.name}"}} 8.388608e+06'
        return limit in await operator.metrics()

    await until(is_in_the_metrics)

    assert (await api.call("DELETE", "/dag-runs"))["deleted"] == 2
    await clock.advance_until(lambda: server.backend.quotas.usage_of(tenant.name).bytes == 0)
    _, store = await run_to_end(node, tenant, too_much)
    assert store == {"state": "Complete"}


async def test_only_a_global_admin_changes_the_size(admin, tenant, server):
    await tenant.configure(storeSize="2Mi")
    api = await client_for(server, tenant)
    settings = await api.get("")
    for size in ("1Ti", ""):
        refusal = await api.refusal("PUT", "", 403, settings | {"storeSize": size})
        assert refusal == "Only a global admin can change storeSize."
    async with admin.connect_as(api.token) as client:
        with pytest.raises(ApiError, match="only a global admin can change storeSize"):
            await client.patch(kinds.NAMESPACES, "", tenant.name, {"spec": {"storeSize": None}})
    del settings["storeSize"]
    assert (await api.call("PUT", "", settings))["storeSize"] == "2Mi"


@pytest.fixture
def small_volume(tmp_path):
    """A real file system of 8 MiB and 400 inodes, where the server will have its store."""
    if os.geteuid() != 0 and os.environ.get("CI") != "true":
        pytest.skip("only root can mount a file system")
    folder = tmp_path / "store"
    folder.mkdir()
    run_program("mount", "-t", "tmpfs", "-o", "size=8m,nr_inodes=400", "tmpfs", folder)
    yield folder
    run_program("umount", "--lazy", folder)


@pytest.mark.parametrize("used_up", ["bytes", "inodes"])
async def test_on_a_full_volume_runs_go_on_and_history_can_be_deleted(
    small_volume, tenant, node, server, used_up
):
    def fill(free_bytes, free_inodes):
        disk = os.statvfs(small_volume)
        if used_up == "bytes":
            with (small_volume / "filler").open("ab") as filler:
                filler.write(bytes(disk.f_bavail * disk.f_frsize - free_bytes))
        else:
            for number in range(disk.f_favail - free_inodes):
                (small_volume / f"filler-{free_inodes}-{number}").touch()

    api = await client_for(server, tenant)
    await run_to_end(node, tenant, NOISE)
    fill(free_bytes=300 * 1024, free_inodes=19)
    _, store = await run_to_end(node, tenant, PRINTING)
    assert "The store's volume is full" in store["notes"][0]

    fill(free_bytes=0, free_inodes=0)
    assert len(await api.run_ids("status=succeeded")) == 2
    assert (await api.call("DELETE", "/dag-runs"))["deleted"] == 2
    assert await api.run_ids() == []
