"""The audit records of changes that are made through Kubernetes."""

import pytest

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from tests.envtest.tenant import ONE_STEP
from tests.manifests import manifest

pytestmark = pytest.mark.usefixtures("server_stub")


async def test_each_change_is_recorded_with_its_user_and_its_outcome(
    admin, tenant, server_stub, clock
):
    await tenant.apply_dag(name="etl")
    run = await tenant.start("etl", "first")
    await run.annotate("stop")
    await run.annotate("retry")
    await tenant.configure(description="New")
    await admin.delete(kinds.DAGS, tenant.name, "etl")

    await clock.advance_until(lambda: len(server_stub.audit_records) == 7)
    assert sorted(server_stub.audit_log()) == [
        ("create_dag", "etl", "done"),
        ("create_namespace", "", "done"),
        ("create_run", "etl/first", "done"),
        ("delete_dag", "etl", "done"),
        ("retry_run", "etl/first", "done"),
        ("stop_run", "etl/first", "done"),
        ("update_namespace", "description", "done"),
    ]
    origins = {(item["namespace"], item["user"], item["via"]) for item in server_stub.audit_records}
    assert origins == {(tenant.name, "admin", "kubectl")}


async def test_a_request_counts_as_refused_only_once_the_api_server_confirms_it(
    admin, tenant, operator, server_stub, clock
):
    fault = operator.proxy.refuse("GET", "/dags/bad")
    with pytest.raises(ApiError):
        await admin.create(kinds.DAGS, manifest("DAG", "bad", tenant.name))
    await clock.advance_until(lambda: fault.hits)
    assert ("create_dag", "bad", "refused") not in server_stub.audit_log()

    fault.clear()
    await clock.advance_until(lambda: ("create_dag", "bad", "refused") in server_stub.audit_log())


async def test_a_change_in_a_namespace_that_is_not_enabled_goes_to_the_default_log(
    admin, operator, server_stub, clock
):
    await admin.create(kinds.CORE_NAMESPACES, {"metadata": {"name": "plain"}})
    await admin.create(kinds.DAGS, manifest("DAG", "etl", "plain", ONE_STEP))
    [record] = await clock.advance_until(lambda: server_stub.audit_records)
    assert (record["namespace"], record["object"]) == ("default", "plain/etl")


async def test_records_wait_for_a_server_that_is_down(tenant, server_stub, clock):
    server_stub.is_up = False
    await tenant.apply_dag(name="etl")
    await clock.advance_until(lambda: server_stub.refused_calls > 1)

    server_stub.is_up = True
    await clock.advance_until(lambda: ("create_dag", "etl", "done") in server_stub.audit_log())
    assert server_stub.audit_log().count(("create_dag", "etl", "done")) == 1
