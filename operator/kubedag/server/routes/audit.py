"""The audit log."""

from typing import Annotated

from fastapi import Query
from pydantic import Field

from kubedag.resources.audit import AuditRecord
from kubedag.resources.base import ApiModel
from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import Access, Call, Input, Routes
from kubedag.store.audit import CURSOR, AuditLog
from kubedag.store.objects import each
from kubedag.tenancy.permissions import Permission

route, internal = Routes("audit"), Routes("operator", "/operator/v1")


class AuditPage(ApiModel):
    records: list[AuditRecord]
    next_cursor: str = Field(description="Empty after the last page.")


class Delivery(Input):
    records: list[AuditRecord]


@route("GET", "/audit", Permission.READ_AUDIT)
async def list_audit_records(
    call: Call,
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    cursor: Annotated[str, Query(pattern=f"{CURSOR}|^$", description="From the page before.")] = "",
) -> AuditPage:
    """Newest first."""
    records, cursor = await AuditLog(call.backend.objects, call.namespace).page(limit, cursor)
    return AuditPage(records=records, next_cursor=cursor)


@internal("POST", "/audit", Access.ANY_USER, include_in_schema=False)
async def receive_audit_records(call: Call, body: Delivery) -> dict[str, str]:
    """What the operator has seen people do through Kubernetes."""
    if (
        call.user.username
        != f"system:serviceaccount:{call.backend.settings.namespace}:kubedag-operator"
    ):
        raise HttpError(403, "Only the operator may do this.")
    await each(call.backend.auditor.record, body.records)
    return {}
