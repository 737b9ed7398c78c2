"""Routes that read the audit log, and that take the operator's records for it."""

from typing import Annotated

from fastapi import Query
from pydantic import Field

from kubedag.resources.audit import AuditRecord
from kubedag.resources.base import ApiModel
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Access, Call, RequestBody, Routes
from kubedag.store.audit import CURSOR_PATTERN, AuditLog
from kubedag.store.objects import map_concurrently
from kubedag.tenancy.permissions import Permission

route = Routes("audit")
operator_route = Routes("operator", "/operator/v1")

Cursor = Annotated[str, Query(pattern=f"{CURSOR_PATTERN}|^$", description="From the page before.")]


class AuditPage(ApiModel):
    """A page of a namespace's audit log."""

    records: list[AuditRecord]
    next_cursor: str = Field(description="Empty after the last page.")


class AuditBatch(RequestBody):
    """The records that the operator delivers in one request."""

    records: list[AuditRecord]


@route("GET", "/audit", Permission.READ_AUDIT)
async def list_audit_records(
    call: Call, limit: Annotated[int, Query(ge=1, le=500)] = 50, cursor: Cursor = ""
) -> AuditPage:
    """List the namespace's audit records, newest first."""
    audit_log = AuditLog(call.backend.objects, call.namespace)
    records, next_cursor = await audit_log.list_page(limit, cursor)
    return AuditPage(records=records, next_cursor=next_cursor)


@operator_route("POST", "/audit", Access.ANY_USER, include_in_schema=False)
async def receive_audit_records(call: Call, body: AuditBatch) -> dict[str, str]:
    """Store what the operator has seen people do through Kubernetes."""
    operator = f"system:serviceaccount:{call.backend.settings.namespace}:kubedag-operator"
    if call.user.username != operator:
        raise HttpError(403, "Only the operator may do this.")
    await map_concurrently(call.backend.auditor.record, body.records)
    return {}
