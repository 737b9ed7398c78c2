"""The routes that only the operator may call, since it cannot reach the store itself."""

from typing import Annotated

from fastapi import Depends, Response

from kubedag.resources.audit import AuditRecord
from kubedag.resources.store_usage import StoreUsage
from kubedag.runs.freezing import MAX_PLAN_BYTES, plan_digest
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Access, Call, RequestBody, Routes, read_limited_body
from kubedag.store.objects import map_concurrently
from kubedag.store.runs import StoredRun
from kubedag_runner.protocol.uploads import PLAN_FILE, Piece

route = Routes("operator", "/operator/v1")

_RUN_PATH = "/namespaces/{ns}/runs/{dagRunId}"


class AuditBatch(RequestBody):
    """The records that the operator delivers in one request."""

    records: list[AuditRecord]


async def _require_operator(call: Call) -> Call:
    operator = f"system:serviceaccount:{call.backend.settings.namespace}:kubedag-operator"
    if call.user.username != operator:
        raise HttpError(403, "Only the operator may do this.")
    return call


OperatorCall = Annotated[Call, Depends(_require_operator)]


@route("POST", "/audit", Access.ANY_USER, include_in_schema=False)
async def receive_audit_records(call: OperatorCall, body: AuditBatch) -> dict[str, str]:
    """Store what the operator has seen people do through Kubernetes."""
    await map_concurrently(call.backend.auditor.record, body.records)
    return {}


@route("GET", "/store-usage", Access.ANY_USER, include_in_schema=False)
async def get_all_store_usage(call: OperatorCall) -> StoreUsage:
    names = [namespace.name for namespace in call.backend.namespaces.list_in("")]
    return await call.backend.quotas.report(names)


@route("GET", _RUN_PATH, Access.ANY_USER, include_in_schema=False)
async def describe_stored_run(call: OperatorCall) -> dict[str, str | bool]:
    """Bring a run's summary up to date, and say what the store has of it."""
    run = await _find_run(call)
    has_plan = bool(await run.file(PLAN_FILE).size())
    return {"uid": run.summary.uid, "isSettled": run.summary.is_settled, "hasPlan": has_plan}


@route("GET", f"{_RUN_PATH}/plan", Access.ANY_USER, include_in_schema=False)
async def get_plan(call: OperatorCall) -> Response:
    """Return the run's frozen definition, which is empty if the store has none."""
    run = await _find_run(call)
    return Response(await run.file(PLAN_FILE).read_all())


@route("PUT", f"{_RUN_PATH}/plan", Access.ANY_USER, include_in_schema=False)
async def store_plan(call: OperatorCall) -> dict[str, str]:
    """Store the frozen definition of a run whose pod did not."""
    run = await _find_run(call)
    text = await read_limited_body(call.request, MAX_PLAN_BYTES)
    if plan_digest(text) != run.summary.plan_digest:
        raise HttpError(409, "This is not the run's frozen definition.")
    await call.backend.uploads.store_unnumbered(run.summary, [Piece(PLAN_FILE, 0, text)])
    return {}


async def _find_run(call: Call) -> StoredRun:
    archiver = call.backend.archiver
    summary = await archiver.sync_from_cluster(call.namespace, call.path_param("dagRunId"))
    if not summary:
        raise HttpError(404, "There is no such DAGRun.")
    return StoredRun.open(archiver.history(call.namespace), summary)
