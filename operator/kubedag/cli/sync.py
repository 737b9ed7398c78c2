"""Implements the `sync` commands, which keep a namespace's DAGs in step with a Git repository."""

import argparse
import asyncio
import sys

from kubedag.cli import views
from kubedag.cli.server_client import ServerClient, ServerError
from kubedag.cli.targets import DAGReference, target_dag, target_namespace
from kubedag.resources.base import Manifest
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import DEFAULT_NAMESPACE, to_resource_name
from kubedag_runner.records.console import printable


async def status(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Print the repository, the last pull, and how each DAG compares with its file."""
    namespace = target_namespace(arguments)
    sync_status = await client.request("GET", f"/namespaces/{namespace}/sync/status")
    if arguments.output != "table":
        views.print_data(sync_status, arguments.output)
        return
    if not sync_status["enabled"]:
        raise KubedagError(f'Git sync is off in "{namespace}". Set gitSync in its Namespace.')

    commit = _short_commit(sync_status["lastSyncCommit"])
    last_pull = f"{commit}, {views.local_time(sync_status['lastSyncAt'])}".strip(", ")
    fields = {
        "Repository": sync_status["repository"],
        "Branch": sync_status["branch"],
        "Path": sync_status["path"],
        "Pulled": last_pull or "never",
        "Error": sync_status["lastError"],
    }
    views.print_fields(fields)
    print()
    items = sync_status["items"]
    rows = [
        (item["itemId"], item["status"], item["file"] or "-", item["message"].partition("\n")[0])
        for item in items
    ]
    headings = ("DAG", "STATUS", "FILE", "MESSAGE")
    views.print_list(items, "table", headings, rows, if_empty="No DAGs.")
    _print_problems(sync_status["problems"])


async def pull(arguments: argparse.Namespace, client: ServerClient) -> int:
    """Pull one namespace, or all that the user may sync.

    A file that is left out is only a warning. A namespace that cannot be pulled is a failure.
    """
    namespaces = await _namespaces_to_pull(arguments, client)
    pulls = [_pull_namespace(arguments, client, namespace) for namespace in namespaces]
    results = [result for result in await asyncio.gather(*pulls) if result]
    if not results:
        raise KubedagError(
            "No namespace that you may sync has git sync. Set gitSync in its Namespace."
        )
    if arguments.output != "table":
        views.print_data(results, arguments.output)
    has_failed = any("error" in result for result in results)
    return 1 if has_failed else 0


async def _namespaces_to_pull(arguments: argparse.Namespace, client: ServerClient) -> list[str]:
    if arguments.namespace:
        return [target_namespace(arguments)]
    # The default namespace can get its repository from the chart, with no `gitSync` of its own.
    return [
        namespace["name"]
        for namespace in await client.list_all("/namespaces", "namespaces")
        if namespace["gitSync"] or namespace["name"] == DEFAULT_NAMESPACE
    ]


async def _pull_namespace(
    arguments: argparse.Namespace, client: ServerClient, namespace: str
) -> Manifest | None:
    """Return a pull's result or its error, or None for a namespace that is passed over."""
    try:
        result = await client.request("POST", f"/namespaces/{namespace}/sync/pull")
    except ServerError as error:
        is_pulling_all = not arguments.namespace
        if is_pulling_all and error.code in ("forbidden", "sync_disabled"):
            return None
        print(f"{namespace}: {printable(str(error))}", file=sys.stderr)
        return {"namespace": namespace, "error": str(error)}
    if arguments.output == "table":
        _print_pull(namespace, result)
    return {"namespace": namespace} | result


async def diff(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Print what publishing a DAG would change in the repository."""
    response = await client.request("GET", f"{_item_path(_synced_dag(arguments))}/diff")
    for line in response["diff"].splitlines():
        print(printable(line))


async def publish(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Commit and push one DAG, or all that are modified or untracked."""
    if bool(arguments.target) == arguments.all:
        raise KubedagError("Name one DAG, or give --all.")
    if arguments.all:
        path = f"/namespaces/{target_namespace(arguments)}/sync/publish-all"
    else:
        path = f"{_item_path(_synced_dag(arguments))}/publish"
    body = {"message": arguments.message, "force": arguments.force}
    result = await client.request("POST", path, body)
    if result["published"]:
        print(f"Published {', '.join(result['published'])} as {_short_commit(result['commit'])}.")
    else:
        print("Nothing to publish.")


async def discard(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Put a DAG back to the repository's version."""
    dag = _synced_dag(arguments)
    result = await client.request("POST", f"{_item_path(dag)}/discard")
    _print_pull(dag.namespace, result)


def _synced_dag(arguments: argparse.Namespace) -> DAGReference:
    """Return the command's DAG, which can also be named by its file's path in the repository."""
    if arguments.target.lower().endswith((".yaml", ".yml")):
        arguments.target = to_resource_name(arguments.target)
    return target_dag(arguments)


def _item_path(dag: DAGReference) -> str:
    return f"/namespaces/{dag.namespace}/sync/items/{dag.name}"


def _print_pull(namespace: str, result: Manifest) -> None:
    for dag, change in sorted(result["changes"].items()):
        print(f"{namespace}/{dag} {change}")
    commit = _short_commit(result["lastSyncCommit"])
    counts = [f"{count} {state}" for state, count in result["counts"].items() if count]
    print(f"{namespace} is at {commit}: {', '.join(counts) or 'no DAGs'}", flush=True)
    _print_problems(result["problems"])


def _print_problems(problems: list[str]) -> None:
    for problem in problems:
        for line in problem.splitlines():
            views.print_warning(printable(line))


def _short_commit(commit: str) -> str:
    return commit[: views.SHORT_COMMIT_CHARS]
