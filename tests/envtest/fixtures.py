"""The fixtures for tests of the control plane. `tests/conftest.py` registers them."""

import os

import pytest

from tests.testbed import programs
from tests.testbed.machine import Unavailable, cache_lock
from tests.testbed.ports import free_port

# The fixtures import what they need, so that other tests do not pay for Kopf.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "kubernetes_programs" in item.fixturenames:
            item.add_marker(pytest.mark.envtest)


@pytest.fixture(scope="session")
def anyio_backend():
    return "asyncio"


@pytest.fixture
def clock():
    from tests.envtest.clock import ManualClock

    return ManualClock()


@pytest.fixture(scope="session")
def kubernetes_programs():
    """The folder with etcd, kube-apiserver, kubectl and helm. The first use builds them."""
    try:
        with cache_lock():
            return programs.build()
    except Unavailable as reason:
        if os.environ.get("CI") == "true":
            pytest.fail(str(reason))
        pytest.skip(str(reason))


@pytest.fixture(scope="session")
def apiserver(kubernetes_programs, tmp_path_factory):
    from tests.envtest.apiserver import running_apiserver

    with running_apiserver(kubernetes_programs, tmp_path_factory.mktemp("apiserver")) as server:
        yield server


@pytest.fixture
async def admin(apiserver, tmp_path, monkeypatch):
    """A cluster admin's client. Every object that the test creates is removed afterwards."""
    from kubedag.cluster.client import connect
    from tests.envtest.admin import Admin

    # Each new client would otherwise load all of the machine's authorities, which is slow.
    monkeypatch.setenv("SSL_CERT_FILE", str(apiserver.certificate_file))
    kubeconfig = apiserver.write_kubeconfig(tmp_path / "admin-kubeconfig", apiserver.admin_token)
    async with connect(str(kubeconfig)) as client:
        yield Admin(apiserver, client, tmp_path)
    apiserver.reset()


@pytest.fixture
def server_port():
    """The loopback port at which the operator and the pods expect the kubedag server."""
    return free_port()


@pytest.fixture
def settings(apiserver, server_port):
    """The chart's default settings. Override this fixture to change them for a module."""
    runner = apiserver.settings.runner
    store = runner.store.replace(url=f"http://127.0.0.1:{server_port}")
    return apiserver.settings.replace(runner=runner.replace(store=store))


@pytest.fixture
async def operator(admin, settings, clock, tmp_path):
    """The running operator. `operator.proxy` lies between it and the API server."""
    from tests.envtest.operator import RunningOperator

    async with admin.new_proxy(tls=False) as proxy:
        running = RunningOperator(admin, proxy, settings, clock, tmp_path)
        try:
            await running.start()
            yield running
        finally:
            proxy.clear()
            await running.stop()


@pytest.fixture
async def tenant(admin, operator):
    from tests.envtest.tenant import Tenant

    return await Tenant.create(admin)


@pytest.fixture
def kubelet(admin):
    from tests.envtest.kubelet import Kubelet

    return Kubelet(admin)
