"""Who may call the operator's webhooks, with what, and where the operator listens."""

import json
import socket
import ssl
from urllib.parse import urlsplit

import aiohttp
import pytest

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.controllers.main import HEALTH_URL
from kubedag.controllers.webhook_registration import WEBHOOK_CONFIGURATION
from tests.envtest.tenant import ONE_STEP
from tests.manifests import manifest

VALIDATING = kinds.WEBHOOK_CONFIGURATIONS[0]


async def audit_webhook(admin):
    configuration = await admin.get(VALIDATING, *WEBHOOK_CONFIGURATION)
    names = [webhook["name"] for webhook in configuration["webhooks"]]
    index = names.index("audit-log.kubedag.dev")
    return index, configuration["webhooks"][index]["clientConfig"]["service"]["path"]


async def post(apiserver, path, body):
    tls = ssl.create_default_context(cafile=apiserver.webhook_certificate.certificate_file)
    tls.check_hostname = False
    url = f"https://127.0.0.1:{apiserver.webhook_port}{path}"
    async with aiohttp.ClientSession() as session, session.post(url, data=body, ssl=tls) as answer:
        return answer.status


async def test_only_a_caller_with_the_secret_gets_into_the_audit_log(
    admin, apiserver, tenant, server_stub, clock
):
    request = {
        "uid": "1",
        "resource": {"group": "kubedag.dev", "version": "v1alpha1", "resource": "dags"},
        "operation": "DELETE",
        "userInfo": {"username": "made-up"},
        "oldObject": manifest("DAG", "etl", tenant.name, ONE_STEP),
    }
    body = json.dumps({"request": request})
    for path in ("/audit", "/audit/", f"/audit/{'0' * 48}", "/"):
        assert await post(apiserver, path, body) in (403, 404)
    _, secret_path = await audit_webhook(admin)
    assert await post(apiserver, secret_path, "not JSON") == 400
    assert await post(apiserver, secret_path, body.replace("made-up", "proven")) == 200
    await clock.advance_until(lambda: "proven" in str(server_stub.audit_records))
    assert "made-up" not in str(server_stub.audit_records)


async def test_a_secret_that_another_replica_has_written_is_taken_up(
    admin, apiserver, operator, clock
):
    index, _ = await audit_webhook(admin)
    path = f"/audit/{'7' * 48}"
    patch = [{"op": "add", "path": f"/webhooks/{index}/clientConfig/service/path", "value": path}]
    await admin.patch(VALIDATING, *WEBHOOK_CONFIGURATION, patch)
    clock.advance(1)
    assert await post(apiserver, path, "not JSON") == 400


async def test_an_update_of_a_large_dag_is_still_validated(admin, tenant):
    spec = {"steps": [{"run": "ls"}], "files": {"data": "x" * 700_000}}
    await admin.create(kinds.DAGS, manifest("DAG", "large", tenant.name, spec))
    with pytest.raises(ApiError, match="denied the request"):
        await admin.patch(kinds.DAGS, tenant.name, "large", {"spec": {"timeout_sec": "soon"}})


def test_the_health_endpoint_binds_both_address_families():
    host = urlsplit(HEALTH_URL).hostname
    addresses = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    assert {address[4][0] for address in addresses} == {"0.0.0.0", "::"}
