"""What a pod may write to the store, and read from it."""

import json
import random

import pytest

from kubedag.cluster import kinds
from kubedag.resources.dagrun import DAGRun
from kubedag.server.auth import upload_quota
from kubedag.server.auth.upload_quota import UploadQuota
from kubedag.server.http.errors import HttpError
from kubedag.store.summary import run_folder
from kubedag_runner.protocol.uploads import Piece, encode

LOG = "attempt_1/run.log"
RECORD = "attempt_1/status.json"


@pytest.fixture
async def pod(tenant, node):
    return await node.admit(await tenant.run())


async def upload(pod, *pieces, status=200):
    body = encode([Piece(key, 0, data) for key, data in pieces])
    return await pod.call_server("POST", "/files", status=status, data=body)


async def test_of_a_part_that_comes_twice_the_later_is_stored(pod, node):
    assert await upload(pod, (LOG, b"one"), (LOG, b"one two")) == {}
    assert await node.stored(pod.run, LOG) == b"one two"


async def test_one_bad_piece_refuses_the_whole_upload(pod, node):
    refused = {"attempt_2/run.log": 403, "plan.json": 403, "run.json": 400, "../run.log": 400}
    for key, status in refused.items():
        await upload(pod, (LOG, b"text"), (key, b"{}"), status=status)
    assert await node.stored(pod.run, LOG) == b""


async def test_a_sub_dag_inside_the_pod_has_attempts_of_its_own(pod, node):
    key = f"children/{'a' * 16}/attempt_7/run.log"
    await upload(pod, (key, b"text"))
    assert await node.stored(pod.run, key) == b"text"


async def test_an_upload_that_cannot_be_stored_is_not_acknowledged(pod, node, server):
    server.store.refuse("put", "/segments/")
    await upload(pod, (RECORD, b"{}"), (LOG, b"text"), status=503)
    assert await node.stored(pod.run, RECORD) == b""


async def test_nothing_is_stored_for_a_run_that_was_deleted_from_the_history(
    pod, server, admin, kubelet
):
    await kubelet.bind(pod.manifest)
    await upload(pod, (LOG, b"text"))
    folder = run_folder(DAGRun.for_cache(await pod.run.get()))
    await admin.delete(kinds.RUNS, pod.run.namespace, pod.run.name)
    await server.settle()
    history = server.backend.archiver.history(pod.run.namespace)
    await history.delete(await history.read_summary(folder))
    await upload(pod, (LOG, b"more text"), status=404)
    await pod.call_server("POST", "/pieces?sequence=1", status=409, data=encode([]))
    assert await server.store.list_sizes(folder) == {}


async def test_a_pod_finds_no_files_that_were_not_left_for_it(pod):
    assert await pod.call_server("GET", "/workspace") == {"digest": "", "note": "", "commits": {}}
    for path in ("/workspace/content", f"/synced/{'0' * 64}"):
        assert await pod.refusal("GET", path, 404) == "the store no longer has it"
    for path in ("/inheritance", "/inheritance/content"):
        assert await pod.refusal("GET", path, 404) == "No run called this one."


async def test_a_store_that_is_down_is_not_taken_for_empty(pod, server):
    await server.settle()
    server.store.refuse("get")
    for path in ("/workspace", "/workspace/content", f"/synced/{'0' * 64}"):
        assert "The run store is full or cannot be reached" in await pod.refusal("GET", path, 503)


async def start_second_attempt(first, node, kubelet):
    await kubelet.terminate(first.manifest, 1)
    await first.run.wait_until_finished("Failed")
    await first.run.annotate("retry")
    return await node.admit(first.run, attempt=2)


async def test_only_real_commits_are_passed_to_the_next_attempt(pod, node, kubelet):
    commits = {"a@v1": "c" * 40, "b@v1": "main"}
    record = {"namespace": "", "dag": "", "run_id": "", "commits": commits}
    await upload(pod, (RECORD, json.dumps(record).encode()))
    second = await start_second_attempt(pod, node, kubelet)
    assert (await second.call_server("GET", "/workspace"))["commits"] == {"a@v1": "c" * 40}


async def test_an_older_workspace_stays_while_no_newer_one_is_saved(pod, node, kubelet):
    archive = "attempt_1/workspace.tar.gz"
    await upload(pod, (archive, b"files"))
    second = await start_second_attempt(pod, node, kubelet)
    await upload(second, ("attempt_2/workspace.json", b'{"cause": "it is too large"}'))
    assert await node.stored(pod.run, archive) == b"files"
    await upload(second, ("attempt_2/workspace.json", b"{}"))
    assert await node.stored(pod.run, archive) == b""


def test_the_quota_counts_growth_and_keeps_room_for_records_and_workspaces():
    quota = UploadQuota(max_bytes=10)

    def charge(key, offset, size):
        with quota.charged([Piece(key, offset, bytes(size))]):
            pass

    for size in (6, 8, 8):
        charge(LOG, 0, size)
    charge(LOG, 6, 4)
    with pytest.raises(HttpError, match="as many logs as a run may") as refusal:
        charge(LOG, 10, 1)
    assert refusal.value.status_code == 413
    charge(RECORD, 0, 10)
    charge("attempt_1/workspace.tar.gz", 0, 10)


def test_pieces_with_gaps_count_as_files(monkeypatch):
    monkeypatch.setattr(upload_quota, "_MAX_FRAGMENTS_PER_POD", 3)
    quota = UploadQuota(max_bytes=100)
    with quota.charged([Piece(LOG, offset, b"x") for offset in range(10)]):
        pass
    with pytest.raises(HttpError, match="may store 3 files"):
        quota.charged([Piece(LOG, offset, b"x") for offset in (20, 30, 40)]).__enter__()


async def test_superseded_bytes_that_stay_in_large_segments_have_a_limit(pod, server):
    await upload(pod, (LOG, b"text"))
    [credential] = server.backend.pod_authenticator._credentials_by_pod_uid.values()
    credential.quota = UploadQuota(max_bytes=3_000_000)
    rng = random.Random(1)
    statuses = []
    for number in range(8):
        kept_log = Piece(f"attempt_1/steps/{number}-a.out", 0, rng.randbytes(300_000))
        body = encode([Piece(RECORD, 0, rng.randbytes(2_500_000)), kept_log])
        path = f"/pod/v1/runs/{pod.run.name}/pieces?sequence={number + 1}"
        statuses.append((await server.send("POST", path, pod.token, root="", data=body)).status)
    assert statuses == [200] * 4 + [413] * 4
