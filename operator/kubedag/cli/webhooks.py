"""Implements the `webhook` commands."""

import argparse
import sys

from kubedag.cli import views
from kubedag.cli.server_client import ServerClient
from kubedag.cli.targets import DAGReference, target_dag
from kubedag.resources.base import Manifest


async def create(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Create a DAG's webhook, and print its token."""
    dag = target_dag(arguments)
    webhook = await client.request("POST", f"{dag.path}/webhook")
    _print_token(dag, webhook, arguments.output)


async def rotate(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Replace the token of a DAG's webhook, and print the new one."""
    dag = target_dag(arguments)
    webhook = await client.request("POST", f"{dag.path}/webhook/regenerate")
    _print_token(dag, webhook, arguments.output)


async def get(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Print a DAG's webhook, with only the start of its token."""
    dag = target_dag(arguments)
    webhook = await client.request("GET", f"{dag.path}/webhook")
    webhook["path"] = _trigger_path(dag)
    if arguments.output != "table":
        views.print_data(webhook, arguments.output)
        return
    row = (
        webhook["path"],
        f"{webhook['tokenPrefix']}...",
        views.local_time(webhook["createdAt"]),
        webhook["createdBy"],
    )
    views.print_table(("PATH", "TOKEN", "CREATED", "BY"), [row])


async def delete(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Remove a DAG's webhook."""
    dag = target_dag(arguments)
    await client.request("DELETE", f"{dag.path}/webhook")
    print(f"{dag} has no webhook now")


def _print_token(dag: DAGReference, webhook: Manifest, output_format: str) -> None:
    if output_format != "table":
        views.print_data(webhook | {"path": _trigger_path(dag)}, output_format)
        return
    # Only the token goes to stdout, so that a script can take it.
    print(webhook["token"], flush=True)
    print(
        "This token is not shown again. To start a run:\n"
        f'  curl -H "Authorization: Bearer $TOKEN" --json \'{{"any": "payload"}}\' '
        f'"$SERVER{_trigger_path(dag)}"',
        file=sys.stderr,
    )


def _trigger_path(dag: DAGReference) -> str:
    """Return the path to which another system posts to start the DAG."""
    return f"/api/v1/namespaces/{dag.namespace}/webhooks/{dag.name}"
