"""The route that reads the audit log."""

from typing import Annotated

from fastapi import Query
from pydantic import Field

from kubedag.resources.audit import AuditRecord
from kubedag.resources.base import ApiModel
from kubedag.server.routing.registry import Call, Routes
from kubedag.store.audit import CURSOR_PATTERN, AuditLog
from kubedag.tenancy.permissions import Permission

route = Routes("audit")

Cursor = Annotated[str, Query(pattern=f"{CURSOR_PATTERN}|^$", description="From the page before.")]


class AuditPage(ApiModel):
    """A page of a namespace's audit log."""

    records: list[AuditRecord]
    next_cursor: str = Field(description="Empty after the last page.")


@route("GET", "/audit", Permission.READ_AUDIT)
async def list_audit_records(
    call: Call, limit: Annotated[int, Query(ge=1, le=500)] = 50, cursor: Cursor = ""
) -> AuditPage:
    """List the namespace's audit records, newest first."""
    audit_log = AuditLog(call.backend.objects, call.namespace)
    records, next_cursor = await audit_log.list_page(limit, cursor)
    return AuditPage(records=records, next_cursor=next_cursor)
