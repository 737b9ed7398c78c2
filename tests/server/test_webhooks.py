"""Webhooks: tokens that start one DAG and can do nothing else."""

import asyncio
import json

import pytest

from kubedag.cluster import kinds

ONE_KEY = {"Idempotency-Key": "k"}


@pytest.fixture
async def sender(api):
    """A client that has the token of the DAG etl's webhook."""
    await api.create_dag("etl")
    issued = await api.call("POST", "/dags/etl/webhook", status=201)
    return api.with_token(issued["token"])


async def test_one_key_starts_one_run_even_after_its_dagrun_is_gone(sender, server, admin, tenant):
    body = {"text": "$(echo ran);'"}
    deliveries = [sender.call("POST", "/webhooks/etl", body, headers=ONE_KEY) for _ in range(4)]
    [name] = {answer["dagRunId"] for answer in await asyncio.gather(*deliveries)}
    [manifest] = await admin.list(kinds.RUNS, tenant.name)
    assert manifest["spec"]["params"] == {"WEBHOOK_PAYLOAD": json.dumps(body)}

    await server.settle()
    await admin.delete(kinds.RUNS, tenant.name, name)
    assert (await sender.call("POST", "/webhooks/etl", body, headers=ONE_KEY))["dagRunId"] == name
    assert await tenant.runs() == []


async def test_a_token_opens_its_own_webhook_and_nothing_else(api, sender, tenant):
    await api.create_dag("other")
    await api.call("POST", "/dags/other/webhook", status=201)
    assert sender.token not in (await api.send("GET", "/dags/etl/webhook")).text
    for_other = await sender.refusal("POST", "/webhooks/other", 401)
    assert for_other == await sender.refusal("POST", "/webhooks/absent", 401)
    await sender.refusal("GET", "/dags", 401)
    assert await tenant.runs() == []


async def test_the_body_is_checked_and_may_choose_the_id_and_the_payload(sender, admin, tenant):
    assert "not valid JSON" in await sender.refusal("POST", "/webhooks/etl", 400, data="a=b")
    assert "256 KiB" in await sender.refusal("POST", "/webhooks/etl", 413, ["x" * 300_000])
    assert "dagRunId" in await sender.refusal("POST", "/webhooks/etl", 400, {"dagRunId": "A B"})
    await sender.call("POST", "/webhooks/etl", {"dagRunId": "chosen", "payload": [1]})
    await sender.refusal("POST", "/webhooks/etl", 409, {"dagRunId": "chosen"})
    [manifest] = await admin.list(kinds.RUNS, tenant.name)
    assert manifest["metadata"]["name"] == "chosen"
    assert manifest["spec"]["params"] == {"WEBHOOK_PAYLOAD": "[1]"}


async def test_a_token_ends_when_it_is_rotated_or_deleted(api, sender):
    assert "Rotate its token" in await api.refusal("POST", "/dags/etl/webhook", 409)
    rotated = api.with_token((await api.call("POST", "/dags/etl/webhook/regenerate"))["token"])
    await sender.refusal("POST", "/webhooks/etl", 401)
    await rotated.call("POST", "/webhooks/etl")
    await api.call("DELETE", "/dags/etl/webhook", status=204)
    await rotated.refusal("POST", "/webhooks/etl", 401)
    assert "has no webhook" in await api.refusal("GET", "/dags/etl/webhook", 404)


async def test_a_token_does_not_pass_to_a_later_dag_of_the_same_name(sender, server, admin, tenant):
    await admin.delete(kinds.DAGS, tenant.name, "etl")
    await tenant.apply_dag(name="etl")
    await server.settle()
    await sender.refusal("POST", "/webhooks/etl", 401)


async def test_a_delivery_whose_answer_from_kubernetes_is_lost_can_be_repeated(
    sender, server, tenant
):
    server.proxy.drop("POST", "dagruns", times=1, after_upstream=True)
    await sender.refusal("POST", "/webhooks/etl", 503, headers=ONE_KEY)
    run_id = (await sender.call("POST", "/webhooks/etl", headers=ONE_KEY))["dagRunId"]
    assert [run.name for run in await tenant.runs()] == [run_id]


async def test_a_failure_of_the_store_starts_no_run_and_changes_no_token(
    api, sender, server, tenant
):
    server.store.refuse("get", "webhooks", times=1)
    await sender.refusal("POST", "/webhooks/etl", 503)
    assert await tenant.runs() == []
    server.store.refuse("put|delete", "webhooks")
    await api.refusal("POST", "/dags/etl/webhook/regenerate", 503)
    await api.refusal("DELETE", "/dags/etl/webhook", 503)
    await sender.call("POST", "/webhooks/etl")


@pytest.mark.parametrize("payload", [{"id": 7}, None])
async def test_a_body_with_further_fields_is_no_envelope(sender, admin, tenant, payload):
    body = {"event": "paid", "payload": payload}
    await sender.call("POST", "/webhooks/etl", body)
    [manifest] = await admin.list(kinds.RUNS, tenant.name)
    assert json.loads(manifest["spec"]["params"]["WEBHOOK_PAYLOAD"]) == body
