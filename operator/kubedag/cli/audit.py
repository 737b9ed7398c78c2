"""Implements the `audit` command."""

import argparse

from kubedag.cli import views
from kubedag.cli.server_client import MAX_PAGE_SIZE, ServerClient
from kubedag.cli.targets import target_namespace
from kubedag.resources.base import Manifest


async def audit(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Print the latest records of a namespace's audit log."""
    records = await _list_records(client, target_namespace(arguments), arguments.limit)
    headings = ("TIME", "USER", "VIA", "ACTION", "OBJECT", "OUTCOME")
    rows = [
        (
            views.local_time(record["time"]),
            record["user"] or "-",
            record["via"],
            record["action"],
            record["object"] or "-",
            f"{record['outcome']} {record['code']}".strip(),
        )
        for record in records
    ]
    views.print_list(records, arguments.output, headings, rows, if_empty="No records.")


async def _list_records(client: ServerClient, namespace: str, limit: int) -> list[Manifest]:
    path = f"/namespaces/{namespace}/audit"
    records: list[Manifest] = []
    cursor = ""
    while len(records) < limit:
        page_size = min(limit - len(records), MAX_PAGE_SIZE)
        page = await client.request("GET", path, limit=page_size, cursor=cursor)
        records += page["records"]
        cursor = page["nextCursor"]
        if not cursor:
            break
    return records
