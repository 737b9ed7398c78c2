import pytest
from aiohttp import web


class ServerStub:
    """Answers the calls that the operator makes to the kubedag server.

    `tests/server` tests the real server's side of them.
    """

    def __init__(self):
        self.is_up = True
        self.stored_runs = []
        self.audit_records = []
        self.refused_calls = 0

    async def handle(self, request):
        if not self.is_up:
            self.refused_calls += 1
            return web.Response(status=503)
        if request.path.endswith("/plan"):
            return web.Response()
        if request.path.startswith(("/operator/v1/namespaces/", "/operator/v1/store-usage")):
            return web.Response(status=404)
        if request.path == "/operator/v1/audit":
            self.audit_records += (await request.json())["records"]
        return web.json_response({"dagRuns": self.stored_runs})

    def audit_log(self):
        return [(item["action"], item["object"], item["outcome"]) for item in self.audit_records]


@pytest.fixture
async def server_stub(server_port):
    stub = ServerStub()
    runner = web.ServerRunner(web.Server(stub.handle, access_log=None), shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", server_port).start()
    yield stub
    await runner.cleanup()


@pytest.fixture
def finish(kubelet):
    """Ends a run's attempt as its runner and the kubelet would."""

    async def finish_attempt(run, phase="Succeeded", reason="Completed", attempt=1, **status):
        pod = await run.wait_for_pod(attempt)
        await run.report(phase, reason, **status)
        await kubelet.terminate(pod)
        return pod

    return finish_attempt
