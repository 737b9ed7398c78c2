"""The `sync` commands."""

import asyncio
import sys
from argparse import Namespace

from kubedag.cli import views
from kubedag.cli.server_client import ServerClient, ServerError, dag_of, namespace_of
from kubedag.resources.base import Manifest
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import DEFAULT_NAMESPACE, resource_name
from kubedag_runner.records.console import printable


def _item(arguments: Namespace) -> str:
    """A file's path names its DAG too."""
    if arguments.target.lower().endswith((".yaml", ".yml")):
        arguments.target = resource_name(arguments.target)
    return "/namespaces/{}/sync/items/{}".format(*dag_of(arguments))


async def status(arguments: Namespace, remote: ServerClient) -> None:
    found = await remote.call("GET", f"/namespaces/{namespace_of(arguments)}/sync/status")
    if arguments.output != "table":
        return views.dump(found, arguments.output)
    if not found["enabled"]:
        raise KubedagError(
            f'Git sync is off in "{namespace_of(arguments)}". Set gitSync in its Namespace.'
        )
    pulled = f"{found['lastSyncCommit'][:12]}, {views.local_time(found['lastSyncAt'])}"
    facts = {"Repository": found["repository"], "Branch": found["branch"], "Path": found["path"]}
    views.show_facts(facts | {"Pulled": pulled.strip(", ") or "never", "Error": found["lastError"]})
    print()
    rows = [
        (i["itemId"], i["status"], i["file"] or "-", i["message"].partition("\n")[0])
        for i in found["items"]
    ]
    views.show_list(None, "table", ("DAG", "STATUS", "FILE", "MESSAGE"), rows, "No DAGs.")
    return _warn(found["problems"])


def _warn(problems: list[str]) -> None:
    for line in (line for problem in problems for line in problem.splitlines()):
        print(f"warning: {printable(line)}", file=sys.stderr)


async def pull(arguments: Namespace, remote: ServerClient) -> int:
    """A file that is left out is a warning. A namespace that cannot be pulled is a failure."""
    names = [arguments.namespace and namespace_of(arguments)]
    if not arguments.namespace:
        listed = await remote.pages("/namespaces", "namespaces")
        names = [n["name"] for n in listed if n["gitSync"] or n["name"] == DEFAULT_NAMESPACE]

    async def one(name: str) -> Manifest | None:
        try:
            result = await remote.call("POST", f"/namespaces/{name}/sync/pull")
        except ServerError as error:
            if not arguments.namespace and error.code in ("forbidden", "sync_disabled"):
                return None
            print(f"{name}: {printable(str(error))}", file=sys.stderr)
            return {"namespace": name, "error": str(error)}
        if arguments.output == "table":
            _show_pull(name, result)
        return {"namespace": name} | result

    results = list(filter(None, await asyncio.gather(*map(one, names))))
    if not results:
        raise KubedagError(
            "No namespace that you may sync has git sync. Set gitSync in its Namespace."
        )
    if arguments.output != "table":
        views.dump(results, arguments.output)
    return int(any("error" in result for result in results))


def _show_pull(namespace: str, result: Manifest) -> None:
    for name, change in sorted(result["changes"].items()):
        print(f"{namespace}/{name} {change}")
    counts = ", ".join(f"{count} {word}" for word, count in result["counts"].items() if count)
    print(f"{namespace} is at {result['lastSyncCommit'][:12]}: {counts or 'no DAGs'}", flush=True)
    _warn(result["problems"])


async def diff(arguments: Namespace, remote: ServerClient) -> None:
    for line in (await remote.call("GET", f"{_item(arguments)}/diff"))["diff"].splitlines():
        print(printable(line))


async def publish(arguments: Namespace, remote: ServerClient) -> None:
    if bool(arguments.target) == arguments.all:
        raise KubedagError("Name one DAG, or give --all.")
    path = (
        f"/namespaces/{namespace_of(arguments)}/sync/publish-all"
        if arguments.all
        else f"{_item(arguments)}/publish"
    )
    result = await remote.call(
        "POST", path, {"message": arguments.message, "force": arguments.force}
    )
    names = ", ".join(result["published"])
    print(f"Published {names} as {result['commit'][:12]}." if names else "Nothing to publish.")


async def discard(arguments: Namespace, remote: ServerClient) -> None:
    result = await remote.call("POST", f"{_item(arguments)}/discard")
    _show_pull(dag_of(arguments)[0], result)
