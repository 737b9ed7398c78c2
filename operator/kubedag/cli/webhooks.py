"""The `webhook` commands."""

import sys
from argparse import Namespace

from kubedag.cli import views
from kubedag.cli.server_client import ServerClient, dag_of


def _path(arguments: Namespace) -> str:
    return "/namespaces/{}/dags/{}/webhook".format(*dag_of(arguments))


def _address(arguments: Namespace) -> str:
    return "/api/v1/namespaces/{}/webhooks/{}".format(*dag_of(arguments))


async def _issue(arguments: Namespace, remote: ServerClient, path: str) -> None:
    """The token alone goes to stdout, for a script to take."""
    issued = await remote.call("POST", path)
    if arguments.output != "table":
        return views.dump(issued | {"path": _address(arguments)}, arguments.output)
    print(issued["token"], flush=True)
    print(
        "This token is not shown again. To start a run:\n"
        f'  curl -H "Authorization: Bearer $TOKEN" --json \'{{"any": "payload"}}\' '
        f'"$SERVER{_address(arguments)}"',
        file=sys.stderr,
    )
    return None


async def create(arguments: Namespace, remote: ServerClient) -> None:
    await _issue(arguments, remote, _path(arguments))


async def rotate(arguments: Namespace, remote: ServerClient) -> None:
    await _issue(arguments, remote, f"{_path(arguments)}/regenerate")


async def get(arguments: Namespace, remote: ServerClient) -> None:
    webhook = await remote.call("GET", _path(arguments)) | {"path": _address(arguments)}
    row = (
        webhook["path"],
        f"{webhook['tokenPrefix']}...",
        views.local_time(webhook["createdAt"]),
        webhook["createdBy"],
    )
    views.show_list(webhook, arguments.output, ("PATH", "TOKEN", "CREATED", "BY"), [row], "")


async def delete(arguments: Namespace, remote: ServerClient) -> None:
    await remote.call("DELETE", _path(arguments))
    print(f"{'/'.join(dag_of(arguments))} has no webhook now")
