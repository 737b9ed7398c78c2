"""How logs, records and artifacts reach the store, also when the server does not cooperate."""

import json

import pytest

from kubedag_runner.pod import uploader
from tests.envtest.clock import until
from tests.envtest.runner_pod import HOLD

FILES = "/pieces"
HOLDING = f"steps: [{{name: hold, run: '{HOLD}; echo done'}}]"
HOLD_LOG = "attempt_1/steps/1-hold.out"
PRINTING = "steps: [{name: say, run: echo hello}]"
SAY_LOG = "attempt_1/steps/1-say.out"


async def wait_until_stored(node, run, key, content):
    async def is_stored():
        return await node.stored(run, key) == content

    await until(is_stored)


async def wait_for_store_state(run, state):
    status = await run.wait_for(lambda status: status.get("store", {}).get("state") == state)
    return status["store"]


async def test_a_log_line_is_stored_while_its_step_runs(tenant, node):
    run = await tenant.run(HOLDING)
    pod = await node.start(run)
    await wait_until_stored(node, run, HOLD_LOG, b"holding\n")
    pod.release()
    await pod.finish()
    assert await node.stored(run, HOLD_LOG) == b"holding\ndone\n"
    assert json.loads(await node.stored(run, "attempt_1/status.json"))["phase"] == "Succeeded"
    assert json.loads(await node.stored(run, "plan.json"))["namespace"] == tenant.name
    assert await node.stored(run, "attempt_1/workspace.tar.gz") == b""


async def test_a_slow_server_delays_the_result_but_no_step(tenant, node):
    delay = node.server_proxy.delay("POST", FILES)
    run = await tenant.run(HOLDING)
    pod = await node.start(run)
    await delay.wait_for_hits()
    pod.release()
    await pod.wait_for_log("--- hold succeeded")
    assert (await run.status())["phase"] == "Running"
    delay.clear()
    await pod.finish()
    assert await node.stored(run, HOLD_LOG) == b"holding\ndone\n"


async def test_an_upload_whose_answer_is_lost_stores_each_byte_once(tenant, node):
    node.server_proxy.drop("POST", FILES, times=3, after_upstream=True)
    run = await tenant.run(PRINTING)
    await node.complete(run)
    await wait_for_store_state(run, "Complete")
    assert await node.stored(run, SAY_LOG) == b"hello\n"


async def test_the_result_is_reported_during_an_outage_and_the_logs_follow(tenant, node):
    outage = node.server_proxy.refuse("POST", FILES, 503)
    run = await tenant.run(PRINTING)
    pod = await node.start(run)
    await wait_for_store_state(run, "Waiting")
    assert (await run.status())["phase"] == "Succeeded"
    assert not pod.has_exited
    outage.clear()
    await wait_for_store_state(run, "Complete")
    assert await node.stored(run, SAY_LOG) == b"hello\n"


@pytest.mark.parametrize(("is_stopped", "seconds"), [(False, 600), (True, 10)])
async def test_the_wait_for_the_server_has_an_end(tenant, node, is_stopped, seconds):
    outage = node.server_proxy.refuse("POST", FILES, 503, "the store is full")
    run = await tenant.run(PRINTING)
    pod = await node.start(run)
    await pod.wait_for_log("Waiting to store the logs")
    if is_stopped:
        pod.send_sigterm()
    await outage.wait_for_hits(outage.hits + 2)
    node.clock.advance(seconds)
    store = await wait_for_store_state(run, "Incomplete")
    assert store["notes"] == ["Not all could be stored: the store is full"]
    assert await pod.wait_for_exit() == 0


async def test_a_refusal_for_good_is_not_waited_out(tenant, node):
    # Only Kubernetes answers with these words while it starts.
    node.server_proxy.refuse("POST", FILES, 403, "not yet ready to handle")
    pod = await node.complete(await tenant.run(PRINTING))
    assert (await pod.run.status())["store"]["state"] == "Incomplete"
    assert "Waiting to store" not in pod.log


async def test_a_crashed_uploader_is_restarted(tenant, node, monkeypatch, caplog):
    run = await tenant.run(HOLDING)
    with monkeypatch.context() as patch:
        patch.setattr(uploader, "encode_document", None)
        pod = await node.start(run)
        await until(lambda: 'task "log uploader" crashed' in caplog.text)
        assert await node.stored(run, HOLD_LOG) == b""
    await wait_until_stored(node, run, HOLD_LOG, b"holding\n")
    pod.release()
    assert (await pod.finish())["store"] == {"state": "Complete"}


async def test_artifacts_are_stored_with_their_secrets_masked(tenant, node):
    await tenant.create_secret("login", password="hunter2-hunter2")
    run = await tenant.run("""
        secrets: [{name: PASSWORD, provider: kubernetes, key: login/password}]
        artifacts: {enabled: true}
        steps:
          - run: |
              cd $DAG_RUN_ARTIFACTS_DIR
              echo "it is $PASSWORD" > a.txt
              head -c 2500000 /dev/zero > b.bin
              ln -s a.txt link
    """)
    await node.complete(run)
    listing = json.loads(await node.stored(run, "attempt_1/artifacts.json"))
    assert [entry["path"] for entry in listing] == ["a.txt", "b.bin"]
    text, zeros = [await node.stored(run, f"attempt_1/{entry['key']}") for entry in listing]
    assert text.startswith(b"it is ")
    assert b"hunter2" not in text
    assert zeros == bytes(2500000)


async def test_artifacts_beyond_the_limit_are_noted(tenant, node, monkeypatch):
    monkeypatch.setattr(uploader, "MAX_ARTIFACTS", 1)
    run = await tenant.run(
        "artifacts: {enabled: true}\nsteps: [{run: 'cd $DAG_RUN_ARTIFACTS_DIR; touch a b'}]"
    )
    await node.complete(run)
    store = await wait_for_store_state(run, "Incomplete")
    assert store["notes"] == ["Artifacts beyond the first 1 were not stored."]
    assert len(json.loads(await node.stored(run, "attempt_1/artifacts.json"))) == 1


class TestSmallStore:
    @pytest.fixture
    def settings(self, settings):
        store = settings.runner.store.replace(max_run_size=1024)
        return settings.replace(runner=settings.runner.replace(store=store))

    async def test_a_log_is_cut_and_an_artifact_is_left_out_whole(self, tenant, node):
        run = await tenant.run("""
            artifacts: {enabled: true}
            steps: [{name: say, run: 'seq 1000 | tee $DAG_RUN_ARTIFACTS_DIR/numbers'}]
        """)
        await node.complete(run)
        store = await wait_for_store_state(run, "Incomplete")
        assert store["notes"][0].startswith("Not all was stored: a run may store 1 KiB")
        assert 0 < len(await node.stored(run, SAY_LOG)) <= 1024
        assert await node.stored(run, "attempt_1/artifacts.json") == b"[]"
