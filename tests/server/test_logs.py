"""Reading and following a run's logs, outputs, artifacts and sub-DAG runs."""

import asyncio
import json

import pytest

from kubedag.server.routes import logs as log_routes
from tests.envtest.clock import until
from tests.envtest.server import PACK_BLOCKS
from tests.server.pod_stand_in import PodStandIn, step

CHILD = "0123456789abcdef"
SECOND_CHILD = "fedcba9876543210"
THIRTY_LINES = "".join(f"{number}\n" for number in range(1, 31))


@pytest.fixture
async def finished(start_run):
    """A run with a log, an output, an artifact and a sub-DAG run."""
    pod = await start_run()
    await pod.write("run.log", "sub succeeded\n")
    await pod.write("steps/1-step.out", THIRTY_LINES)
    await pod.write("steps/1-step.err", "oops\n")
    await pod.write("artifacts/1-page", "<script>")
    await pod.write(
        "artifacts.json", [{"path": "r/page.html", "key": "artifacts/1-page", "size": 8}]
    )
    await pod.write("steps/1-step.out", "deep\n", CHILD)
    await pod.write_record(step("deep"), phase="Succeeded", child=CHILD, dag="inner")
    steps = [step("a/b c"), step("sub", number=2, sub_runs=[CHILD])]
    return await pod.finish(*steps, outputs={"N": "30"}, published={"rows": 3})


def describe(events):
    """Return one short line for each event that a reader of the stream acts on."""
    lines = []
    for event in events:
        if event["type"] == "step":
            lines.append(f"{event['step']}: {event['node']['phase']}")
        elif event["type"] == "output":
            lines.append(f"{event['step']} printed {event['text'].strip()}")
        elif event["type"] == "end":
            lines.append(f"attempt {event['run']['attempt']} ended: {event['run']['phase']}")
        elif event["type"] == "error":
            lines.append(f"error: {event['code']}")
    return lines


class Follower:
    """Follows a run's stream in the background, and moves the clock so that it polls."""

    def __init__(self, api, path, clock):
        self.events = []
        self._clock = clock
        self._task = asyncio.create_task(self._read(api, path))

    async def _read(self, api, path):
        async with api.open("GET", f"{path}/logs?follow=true") as response:
            async for line in response.content:
                self.events.append(json.loads(line))

    async def wait_for(self, line):
        await self._clock.advance_until(lambda: line in describe(self.events), step=0.25)

    async def wait_for_end(self):
        await self._clock.advance_until(self._task.done, step=0.25)
        await self._task
        return describe(self.events)


async def test_a_log_is_read_by_lines_and_by_position(api, finished):
    async def read(query):
        return await api.get(f"{finished.path}/steps/a%2Fb%20c/log?{query}")

    for query, content, has_more in (
        ("", THIRTY_LINES, False),
        ("tail=2", "29\n30\n", True),
        ("head=1", "1\n", True),
        ("offset=3&limit=2", "3\n4\n", True),
        ("offset=30", "30\n", False),
        ("position=10&limit=1", "6\n", True),
    ):
        page = await read(query)
        assert (page["content"], page["hasMore"], page["totalLines"]) == (content, has_more, 30)
    assert (await read("head=5"))["next"] == len("1\n2\n3\n4\n5\n")
    assert (await read("stream=stderr"))["content"] == "oops\n"
    assert (await api.get(f"{finished.path}/steps/sub/log"))["totalLines"] == 0
    assert (await api.send("GET", f"{finished.path}/log/download")).text == "sub succeeded\n"
    assert 'Did you mean "sub"?' in await api.refusal("GET", f"{finished.path}/steps/sbu/log", 404)


async def test_the_lines_of_a_large_log_are_estimated(api, start_run, monkeypatch):
    monkeypatch.setattr(log_routes, "_MAX_PAGE_BYTES", 100)
    pod = await start_run()
    await pod.write("run.log", "123456789\n" * 50)
    page = await api.get(f"{pod.path}/log")
    assert page.items() >= {"lineCount": 10, "totalLines": 50, "isEstimate": True}.items()


async def test_outputs_artifacts_and_sub_runs_are_served(api, finished):
    assert (await api.get(f"{finished.path}/outputs"))["outputs"] == {"N": "30", "rows": 3}
    assert (await api.get(f"{finished.path}/artifacts"))["items"] == [
        {"name": "page.html", "path": "r/page.html", "type": "file", "size": 8}
    ]
    artifact = await api.send("GET", f"{finished.path}/artifacts/download?path=r/page.html")
    assert artifact.text == "<script>"
    assert artifact.headers["Content-Type"] == "application/octet-stream"
    assert artifact.headers["Content-Disposition"] == "attachment; filename*=UTF-8''page.html"
    await api.refusal("GET", f"{finished.path}/artifacts/download?path=other", 404)

    [sub_run] = (await api.get(f"{finished.path}/sub-dag-runs"))["subRuns"]
    assert sub_run.items() >= {"name": "inner", "dagRunId": CHILD, "status": 4}.items()
    log = await api.get(f"{finished.path}/sub-dag-runs/{CHILD}/steps/deep/log")
    assert log["content"] == "deep\n"
    await api.refusal("GET", f"{finished.path}/sub-dag-runs/{SECOND_CHILD}", 404)


async def test_a_stream_nests_sub_dags_and_can_be_narrowed_to_a_step(api, finished):
    async def stream(query):
        return describe((await api.send("GET", f"{finished.path}/logs?{query}")).events())

    assert await stream("tail=1") == [
        "a/b c: Running",
        "a/b c printed 30",
        "a/b c printed oops",
        "a/b c: Succeeded",
        "sub: Running",
        "sub/deep: Running",
        "sub/deep printed deep",
        "sub/deep: Succeeded",
        "sub: Succeeded",
        "attempt 1 ended: Succeeded",
    ]
    assert await stream("step=sub/deep") == [
        "sub/deep: Running",
        "sub/deep printed deep",
        "sub/deep: Succeeded",
        "attempt 1 ended: Succeeded",
    ]
    assert await stream("step=absent") == ["error: not_found"]


async def test_a_record_that_lists_itself_or_a_missing_run_leads_nowhere(api, start_run):
    pod = await start_run()
    await pod.write_record(step("loop", sub_runs=[CHILD]), phase="Succeeded", child=CHILD)
    await pod.finish(step("fan", sub_runs=[CHILD, SECOND_CHILD, "no-such-pod"]))
    assert describe((await api.send("GET", f"{pod.path}/logs")).events()) == [
        "fan: Running",
        "fan[0]/loop: Running",
        "fan[0]/loop: Succeeded",
        "fan: Succeeded",
        "attempt 1 ended: Succeeded",
    ]
    sub_runs = (await api.get(f"{pod.path}/sub-dag-runs"))["subRuns"]
    assert [sub_run["dagRunId"] for sub_run in sub_runs] == [CHILD]


async def test_a_follower_gets_each_line_and_each_change_once(api, clock, start_run):
    pod = await start_run()
    await pod.write("steps/1-step.out", "one\n")
    await pod.write_record(step("a", "Running"), step("b", "Pending", 2, started_at=""))
    follower = Follower(api, pod.path, clock)
    await follower.wait_for("a printed one")
    await pod.write("steps/1-step.out", "one\ntwo\n")
    await follower.wait_for("a printed two")
    await pod.write_record(step("a", "Running", message="Retrying."))
    await clock.advance_until(lambda: "Retrying." in str(follower.events), step=0.25)
    await pod.finish(step("a"), step("b", "Skipped", 2, started_at="", log=""))
    assert await follower.wait_for_end() == [
        "a: Running",
        "a printed one",
        "a printed two",
        "a: Running",
        "a: Succeeded",
        "b: Skipped",
        "attempt 1 ended: Succeeded",
    ]


async def test_a_follower_goes_on_into_the_next_attempt(api, server, start_run):
    pod = await (await start_run()).finish(step("a", "Failed"), phase="Failed")
    await pod.run.annotate("retry")
    await (await PodStandIn.attach(server, pod.run, attempt=2)).finish(step("a"))
    events = (await api.send("GET", f"{pod.path}/logs?follow=true&attempt=1")).events()
    assert describe(events) == [
        "a: Running",
        "a: Failed",
        "a: Running",
        "a: Succeeded",
        "attempt 2 ended: Succeeded",
    ]


async def test_a_stream_ends_when_its_reader_loses_the_role(api, tenant, clock, start_run):
    pod = await start_run()
    follower = Follower(api.with_token(await tenant.add_member("viewer")), pod.path, clock)
    await until(lambda: follower.events)
    await tenant.configure(roleBindings=None)
    assert await follower.wait_for_end() == ["error: forbidden"]


async def test_a_stream_ends_when_its_run_is_deleted(api, server, clock, start_run):
    pod = await start_run()
    await server.settle()
    follower = Follower(api, pod.path, clock)
    await until(lambda: follower.events)
    await server.store.delete_folder(pod.folder)
    assert await follower.wait_for_end() == ["error: not_found"]


async def test_a_failure_of_the_store_is_never_shown_as_an_empty_log(api, server, finished):
    failure = server.store.refuse("get", PACK_BLOCKS)
    await api.refusal("GET", f"{finished.path}/artifacts", 503)
    failure.clear()
    # A file that no pack has is looked for in format 1.
    server.store.refuse("get", r"\.(out|times)$")
    await api.refusal("GET", f"{finished.path}/steps/sub/log", 503)
    events = (await api.send("GET", f"{finished.path}/logs")).events()
    assert describe(events) == ["a/b c: Running", "error: unavailable"]
