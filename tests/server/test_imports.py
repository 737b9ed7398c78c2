"""The routes by which a migration uploads Dagu's data."""

import json

import pytest

from kubedag_runner.names import migrated_run_name

CREATED = "createdAt=2024-05-01T10:00:00Z"
CONVERSATION = "a" * 24


def pack_record(attempt=1, **fields):
    """Return an upload of one record: a line that lists the parts, and then their bytes."""
    record = {
        "version": 1,
        "steps": [],
        "namespace": "",
        "dag": "etl",
        "run_id": "old",
        "phase": "Succeeded",
    } | fields
    data = json.dumps(record).encode()
    return json.dumps([[f"attempt_{attempt}/status.json", 0, len(data)]]).encode() + b"\n" + data


async def test_a_run_is_imported_once_and_found_by_the_id_it_had_in_dagu(api):
    run = f"/imports/runs/etl/{migrated_run_name('etl', 'Old_ID')}"
    assert await api.get(run) == {"isNew": True}
    for upload in (pack_record(1, phase="Failed", trigger="scheduler"), pack_record(2)):
        await api.call("POST", f"{run}/files?{CREATED}", status=204, data=upload)
    assert await api.run_ids() == []
    await api.call("PUT", f"{run}?{CREATED}", {"attempts": 2}, 204)

    [listed] = (await api.get("/dag-runs"))["dagRuns"]
    expected = {"phase": "Succeeded", "attempt": 2, "triggerType": "scheduler"}
    assert listed.items() >= (expected | {"finishedAt": "2024-05-01T10:00:00Z"}).items()
    details = (await api.get("/dag-runs/etl/Old_ID"))["dagRunDetails"]
    assert details["notes"] == ["Moved from Dagu."]
    assert await api.get(run) == {"isNew": False}
    await api.refusal("POST", f"{run}/files?{CREATED}", 409, data=pack_record())


async def test_a_run_that_is_active_impossible_or_taken_is_not_imported(api, start_run):
    await api.call(
        "POST",
        f"/imports/runs/etl/old/files?{CREATED}",
        status=204,
        data=pack_record(phase="Running"),
    )
    body = {"attempts": 1}
    assert "has ended" in await api.refusal("PUT", f"/imports/runs/etl/old?{CREATED}", 400, body)
    too_early = "/imports/runs/etl/old?createdAt=1970-01-01T00:00:00Z"
    assert "time or its ID" in await api.refusal("PUT", too_early, 400, body)
    await start_run()
    await api.refusal("PUT", f"/imports/runs/etl/first?{CREATED}", 409, body)
    assert await api.run_ids() == ["first"]


async def test_a_conversation_is_imported_for_its_user_and_never_replaced(api):
    body = {
        "user": "system:serviceaccount:default:global-admin",
        "title": "First",
        "createdAt": "2024-05-01T10:00:00Z",
        "messages": [{"role": "user", "text": "Hello"}],
    }
    path = f"/imports/conversations/{CONVERSATION}"
    assert await api.call("PUT", path, body) == {"isNew": True}
    assert await api.call("PUT", path, body | {"title": "Second"}) == {"isNew": False}
    assert (await api.get(f"/agent/conversations/{CONVERSATION}"))["title"] == "First"


async def test_a_migration_is_marked_as_finished(api):
    assert await api.get("/imports") == {"isFinished": False}
    await api.call("PUT", "/imports")
    assert await api.get("/imports") == {"isFinished": True}


@pytest.mark.parametrize("refused_method", ["get", "put"])
async def test_an_import_that_the_store_refuses_fails_and_can_be_repeated(
    api, server, refused_method
):
    conversation = {"user": "u", "title": "", "createdAt": "2024-05-01T10:00:00Z", "messages": []}
    requests = [
        ("POST", f"/imports/runs/etl/old/files?{CREATED}", {"data": pack_record()}),
        ("PUT", f"/imports/runs/etl/old?{CREATED}", {"body": {"attempts": 1}}),
        ("PUT", f"/imports/conversations/{CONVERSATION}", {"body": conversation}),
        ("PUT", "/imports/sync", {"body": {"items": []}}),
        (refused_method.upper(), "/imports", {}),
    ]
    for method, path, options in requests:
        outage = server.store.refuse(refused_method)
        await api.refusal(method, path, 503, **options)
        outage.clear()
        assert (await api.send(method, path, **options)).status in (200, 204)
    assert await api.run_ids() == ["old"]
