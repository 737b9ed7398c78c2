"""The `audit` command."""

from argparse import Namespace

from kubedag.cli import views
from kubedag.cli.server_client import ServerClient, namespace_of
from kubedag.resources.base import Manifest


async def audit(arguments: Namespace, remote: ServerClient) -> None:
    records: list[Manifest] = []
    path, cursor = f"/namespaces/{namespace_of(arguments)}/audit", ""
    while len(records) < arguments.limit:
        page = await remote.call(
            "GET", path, limit=min(arguments.limit - len(records), 500), cursor=cursor
        )
        records += page["records"]
        if not (cursor := page["nextCursor"]):
            break
    rows = [
        (
            views.local_time(r["time"]),
            r["user"] or "-",
            r["via"],
            r["action"],
            r["object"] or "-",
            f"{r['outcome']} {r['code']}".strip(),
        )
        for r in records
    ]
    views.show_list(
        records,
        arguments.output,
        ("TIME", "USER", "VIA", "ACTION", "OBJECT", "OUTCOME"),
        rows,
        "No records.",
    )
