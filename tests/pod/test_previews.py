"""A log that is printed slowly is stored seldom, and can be followed all the same."""

import pytest

from kubedag.settings import BucketSettings
from kubedag_runner.names import namespace_short_id
from tests.envtest.clock import until
from tests.envtest.server import RunningServer
from tests.store.summaries import history_of
from tests.testbed.ports import free_port

LOG = "attempt_1/steps/1-say.out"
ECHO_ON_REQUEST = """
steps:
  - name: say
    run: |
      trap exit TERM
      echo first
      until [ -e $HOME/released ]; do
        if [ -e $HOME/line ]; then mv $HOME/line $HOME/read; cat $HOME/read; fi
        sleep 0.01
      done
"""


async def read_log(server, run):
    """Read as a follower does, with the previews."""
    history = server.backend.archiver.history(run.namespace)
    summary = await history.find_summary(run.name)
    return await history.files(summary.folder).file(LOG).read_all() if summary else b""


async def read_durable_log(server, run):
    history = history_of(server.store, run.namespace)
    return await history.files((await history.find_summary(run.name)).folder).file(LOG).read_all()


async def shows(read, server, run, content):
    async def has_content():
        return await read(server, run) == content

    await until(has_content)


@pytest.fixture
async def pod(tenant, node, server):
    """A pod whose first line is stored, and whose second is only in a preview."""
    # The first upload that arrives is stored. The runner's clock then stands still.
    outage = node.server_proxy.refuse("POST", "/pieces", 503)
    pod = await node.start(await tenant.run(ECHO_ON_REQUEST))
    await pod.wait_for_log("first")
    await outage.wait_for_hits(outage.hits + 2)
    outage.clear()
    await shows(read_durable_log, server, pod.run, b"first\n")
    await say(pod, "second")
    await shows(read_log, server, pod.run, b"first\nsecond\n")
    assert await read_durable_log(server, pod.run) == b"first\n"
    return pod


async def say(pod, line):
    pod.write("/home/runner/draft", f"{line}\n")
    pod.path("/home/runner/draft").rename(pod.path("/home/runner/line"))
    await pod.wait_for_log(line)


async def test_a_line_that_was_only_previewed_is_sent_again_after_the_server_died(
    pod, node, server
):
    outage = server.store.refuse("put", "/segments/")
    await server.stop()
    assert await read_durable_log(server, pod.run) == b"first\n"
    outage.clear()
    await server.start()
    await say(pod, "third")
    await shows(read_log, server, pod.run, b"first\nsecond\nthird\n")
    pod.release()
    await pod.finish()
    assert await read_durable_log(server, pod.run) == b"first\nsecond\nthird\n"


async def test_the_preview_of_a_pod_that_was_killed_is_stored(pod, server, clock):
    await pod.kill()
    clock.advance(20)
    await shows(read_durable_log, server, pod.run, b"first\nsecond\n")


async def test_a_server_that_stops_stores_its_previews(pod, server):
    await server.stop()
    assert await read_durable_log(server, pod.run) == b"first\nsecond\n"


async def test_a_finished_run_is_one_object_beside_its_index_entries(pod, server):
    pod.release()
    await pod.finish()
    await server.settle()
    keys = await server.store.list_sizes(namespace_short_id(pod.run.namespace))
    assert len([key for key in keys if "/audit/" not in key]) == 4


class TestWithTwoServers:
    @pytest.fixture
    def settings(self, settings):
        return settings.replace(s3=BucketSettings(bucket="shared"))

    @pytest.fixture
    async def other(self, admin, server, settings, clock):
        other = RunningServer(admin, server.proxy, settings, clock, server.store, free_port())
        await other.start()
        yield other
        await other.stop()

    async def test_a_follower_on_the_other_server_sees_what_is_not_stored_yet(self, other, pod):
        assert await read_log(other, pod.run) == b"first\nsecond\n"
        pod.release()
        await pod.finish()
        await other.settle()
        assert await read_durable_log(other, pod.run) == b"first\nsecond\n"

    async def test_only_a_server_gets_a_preview(self, pod, server, global_token):
        for token in (None, pod.token, global_token):
            await server.call("GET", "/replica/v1/preview?folder=x", token, status=401, root="")

    @pytest.fixture
    async def global_token(self, admin):
        return await admin.new_account("default", "someone")
