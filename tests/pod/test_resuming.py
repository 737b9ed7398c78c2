"""How an attempt's files reach the next attempt, after a failure or the loss of its pod."""

import pytest
from aiohttp import web

from kubedag.cluster import kinds
from tests.envtest.runner_pod import HOLD

STATUS = "/dagruns/[^/]+/status"
FIRST_STEP = "{id: first, run: 'echo once >> file; echo first ran'}"
LAST_STEP = "{id: last, run: cat file, output: CONTENT}"
FAILS_ONCE = f"""
type: chain
steps: [{FIRST_STEP}, {{run: 'test ${{context.attempt.id}} != 1'}}, {LAST_STEP}]
"""
HOLDS = f"""
type: chain
steps: [{FIRST_STEP}, {{run: '{HOLD}'}}, {LAST_STEP}]
handler_on: {{abort: {{run: echo handled the abort}}, failure: {{run: echo handled the failure}}}}
"""
WITH_SECRET = "secrets: [{name: PASSWORD, provider: kubernetes, key: login/password}]\n"


async def fail_and_retry(tenant, node, spec=FAILS_ONCE):
    run = await tenant.run(spec)
    await node.complete(run, "Failed", "StepFailed")
    await run.annotate("retry")
    return run


async def start_holding(tenant, node, spec=HOLDS):
    pod = await node.start(await tenant.run(spec))
    await pod.wait_for_log("holding")
    return pod


async def evict(pod, admin):
    await admin.delete(kinds.PODS, pod.run.namespace, pod.name)
    pod.send_sigterm()
    await pod.wait_for_exit()


async def test_a_retry_goes_on_with_the_files_of_the_failed_attempt(tenant, node):
    run = await fail_and_retry(tenant, node)
    assert await node.stored(run, "attempt_1/workspace.tar.gz")
    pod = await node.complete(run, attempt=2)
    assert (await run.status())["outputs"] == {"CONTENT": "once"}
    assert "first ran" not in pod.log
    assert await node.stored(run, "attempt_1/workspace.tar.gz") == b""


async def test_what_came_with_the_image_is_not_saved(tenant, node, monkeypatch):
    monkeypatch.setattr("kubedag_runner.pod.workspace_transfer._FILE_TIME_RESOLUTION_SECONDS", 0)
    run = await tenant.run(FAILS_ONCE)
    first = await node.admit(run)
    first.write("/home/runner/from-the-image", "")
    await first.start()
    await first.finish("Failed")
    await run.annotate("retry")
    second = await node.start(run, attempt=2)
    await second.wait_for_exit()
    assert second.path("/workspace/file").exists()
    assert not second.path("/home/runner/from-the-image").exists()


async def test_a_workspace_that_holds_a_secret_is_not_saved(tenant, node):
    await tenant.create_secret("login", password="hunter2-hunter2")
    spec = WITH_SECRET + FAILS_ONCE.replace(
        "echo first ran", "echo $PASSWORD > leak; echo first ran"
    )
    run = await fail_and_retry(tenant, node, spec)
    assert await node.stored(run, "attempt_1/workspace.tar.gz") == b""
    pod = await node.complete(run, attempt=2)
    assert "first ran" in pod.log
    [note] = (await run.status())["store"]["notes"]
    assert note.startswith("Every step runs again")
    assert note.endswith("/workspace/leak holds a secret.")


async def test_a_workspace_beyond_the_limit_is_not_saved(tenant, node):
    run = await tenant.run("steps: [{run: 'truncate -s 300M big; exit 1'}]")
    await node.complete(run, "Failed")
    assert (await run.status())["store"]["notes"] == [
        "The workspace was not kept for a retry: it is larger than the limit of 256 MiB."
    ]
    assert await node.stored(run, "attempt_1/workspace.tar.gz") == b""


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("/workspace$", "The earlier attempt's files cannot be fetched: no"),
        ("/workspace/content$", "The stored files cannot be used: no."),
    ],
)
async def test_no_step_runs_if_the_saved_files_are_refused(tenant, node, path, message):
    run = await fail_and_retry(tenant, node)
    node.server_proxy.refuse("GET", path, 404, "no")
    pod = await node.complete(run, "Failed", "SetupFailed", attempt=2)
    assert pod.termination_message["message"] == message
    assert "first ran" not in pod.log


@pytest.mark.parametrize(
    ("path", "body", "message"),
    [
        ("/workspace$", b"[]", "answer to GET /workspace cannot be read"),
        ("/workspace/content$", b"other bytes", "they do not match their digest"),
    ],
)
async def test_a_wrong_answer_is_not_used(tenant, node, path, body, message):
    async def answer(_request, _call):
        return web.Response(body=body)

    run = await fail_and_retry(tenant, node)
    node.server_proxy.refuse("GET", path).handle = answer
    pod = await node.complete(run, "Failed", "SetupFailed", attempt=2)
    assert message in pod.termination_message["message"]
    assert not pod.path("/workspace/file").exists()


async def test_a_download_that_breaks_off_starts_again(tenant, node):
    async def break_off(request, _call):
        response = web.StreamResponse(headers={"Content-Length": "100"})
        await response.prepare(request)
        await response.write(b"the beginning")
        request.transport.close()
        return response

    run = await fail_and_retry(tenant, node)
    node.server_proxy.drop("GET", "/workspace$", times=1)
    node.server_proxy.refuse("GET", "/workspace/content$", times=1).handle = break_off
    await node.complete(run, attempt=2)
    assert (await run.status())["outputs"] == {"CONTENT": "once"}
    assert len(node.server_proxy.calls_to("GET", "/workspace/content$")) == 2


@pytest.mark.parametrize("runner", ["", "runner: {workspace: {size: 1Gi}}"])
async def test_a_run_whose_pod_is_deleted_goes_on_in_another(tenant, node, admin, clock, runner):
    first = await start_holding(tenant, node, HOLDS + runner)
    await evict(first, admin)
    assert "handled the abort" not in first.log
    await clock.advance_until(lambda: has_attempt(first.run, 2))
    second = await node.start(first.run, attempt=2)
    await second.wait_for_log("holding")
    second.release()
    status = await second.finish()
    assert (status["outputs"], status["resumptions"]) == ({"CONTENT": "once"}, 1)
    assert "first ran" not in second.log


async def has_attempt(run, attempt):
    status = await run.status()
    return status["attempt"] == attempt and "podUID" in status


async def test_a_run_that_is_stopped_runs_its_handlers_and_does_not_go_on(tenant, node):
    pod = await start_holding(tenant, node)
    await pod.stop_run()
    status = await pod.finish("Aborted")
    assert "handled the abort" in pod.log
    assert "resumable" not in status["store"]


async def test_the_handlers_run_if_the_runner_cannot_ask_whether_to_go_on(tenant, node, admin):
    pod = await start_holding(tenant, node)
    node.api_proxy.refuse("PATCH", STATUS, 403)
    await evict(pod, admin)
    assert "handled the abort" in pod.log


async def test_the_handlers_run_if_the_workspace_cannot_be_saved(tenant, node, admin):
    pod = await start_holding(tenant, node, HOLDS.replace("echo first ran", "truncate -s 300M big"))
    await evict(pod, admin)
    assert "handled the failure" in pod.log
    assert "resumable" not in (await pod.run.status()).get("store", {})


@pytest.mark.parametrize("also", ["true", "echo $PASSWORD > leak"])
async def test_a_retry_keeps_what_eval_gave_whether_or_not_the_workspace_was_kept(
    tenant, node, also
):
    await tenant.create_secret("login", password="hunter2-hunter2")
    spec = (
        WITH_SECRET
        + f"""
params: [{{name: STAMP, eval: "$(date +%s%N)"}}]
steps: [{{run: '{also}; echo $STAMP; test ${{context.attempt.id}} != 1', output: SEEN}}]
"""
    )
    run = await tenant.run(spec)
    await node.complete(run, "Failed", "StepFailed")
    first = (await run.status())["outputs"]
    await run.annotate("retry")
    await node.complete(run, attempt=2)
    assert (await run.status())["outputs"] == first
    assert first["SEEN"].isdigit()
