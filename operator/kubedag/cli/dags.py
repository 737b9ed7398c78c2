"""Implements the commands that manage DAGs on the cluster."""

import argparse
import sys
from pathlib import Path

from kubedag.cli import views
from kubedag.cli.server_client import ServerClient, ServerError
from kubedag.cli.targets import target_dag, target_namespace
from kubedag.resources.base import Manifest
from kubedag.resources.conversion import Conversion, convert_files
from kubedag.resources.spec_text import render_spec
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import MAX_FILE_BYTES
from kubedag_runner.names import check_namespace, has_yaml_suffix
from kubedag_runner.records.record import Phase
from kubedag_runner.system.files import read_text

_ERRORS_OF_ONE_DAG = ("bad_request", "payload_too_large", "conflict")
"""After any other error from the server, `apply` stops, because the next DAG would fail too."""


async def apply(arguments: argparse.Namespace, client: ServerClient) -> int:
    """Create or update a DAG for each file. One bad file does not hold up the others."""
    conversion = convert_files(_workflow_files([*arguments.files, *arguments.filename]))
    for note in conversion.notes:
        views.print_warning(note)
    for message in conversion.errors:
        print(message, file=sys.stderr)

    has_failed = bool(conversion.errors)
    results = []
    for resource in conversion.resources:
        try:
            result = await _apply_dag(arguments, client, resource, conversion)
        except KubedagError as error:
            if isinstance(error, ServerError) and error.code not in _ERRORS_OF_ONE_DAG:
                raise
            print(f"{resource['metadata']['name']}: {error}", file=sys.stderr)
            has_failed = True
            continue
        results.append(result)
        if arguments.output == "table":
            print(f"{result['namespace']}/{result['name']} {result['result']}")
    if arguments.output != "table":
        views.print_data(results, arguments.output)
    return 1 if has_failed else 0


def _workflow_files(paths: list[str]) -> list[Path]:
    if not paths:
        raise KubedagError("Name a workflow file, or a folder of them.")
    files = []
    for path in map(Path, paths):
        if path.is_dir():
            files += _workflow_files_in(path)
        else:
            files.append(path)
    return files


def _workflow_files_in(folder: Path) -> list[Path]:
    """Return a folder's own YAML files. Those in subfolders are more often data than workflows."""
    files = [
        path
        for path in sorted(folder.iterdir())
        if has_yaml_suffix(path.name) and not path.name.startswith(".")
    ]
    if not files:
        raise KubedagError(f"{folder}: has no .yaml or .yml file.")
    return files


async def _apply_dag(
    arguments: argparse.Namespace, client: ServerClient, resource: Manifest, conversion: Conversion
) -> dict[str, str]:
    """Create one DAG, or update it if it exists. Return its namespace, its name and the result."""
    name = resource["metadata"]["name"]
    namespace = _namespace_for(resource, arguments)
    original_text = ""
    if name in conversion.paths:
        original_text = read_text(conversion.paths[name], MAX_FILE_BYTES)
    spec = render_spec(resource["spec"], original_text)

    dags_path = f"/namespaces/{namespace}/dags"
    try:
        response = await client.request("POST", dags_path, {"spec": spec, "name": name})
        result = "created"
    except ServerError as error:
        if error.code != "already_exists":
            raise
        response = await client.request("PUT", f"{dags_path}/{name}/spec", {"spec": spec})
        result = "configured" if response["isChanged"] else "unchanged"

    for warning in response["warnings"]:
        # The location is a line of the converted text, which the user does not have.
        _location, _, message = warning.partition(": ")
        views.print_warning(f"{name}: {message}")
    return {"namespace": namespace, "name": name, "result": result}


def _namespace_for(resource: Manifest, arguments: argparse.Namespace) -> str:
    manifest_namespace = resource["metadata"].get("namespace")
    if not manifest_namespace:
        return target_namespace(arguments)
    if arguments.namespace not in (None, manifest_namespace):
        raise KubedagError(
            f'The resource names the namespace "{manifest_namespace}", '
            f'and not "{arguments.namespace}".'
        )
    return check_namespace(manifest_namespace)


async def list_dags(arguments: argparse.Namespace, client: ServerClient) -> None:
    """List the DAGs of one namespace, or of all that the user may see."""
    namespaces = [target_namespace(arguments)]
    if arguments.all_namespaces:
        visible = await client.list_all("/namespaces", "namespaces")
        namespaces = [namespace["name"] for namespace in visible]

    dags: list[Manifest] = []
    for namespace in namespaces:
        path = f"/namespaces/{namespace}/dags"
        for dag in await client.list_all(path, "dags", labels=arguments.labels):
            dags.append({"namespace": namespace} | dag)

    headings = ("NAME", "SCHEDULE", "NEXT RUN", "LAST RUN", "ABOUT")
    rows = [_dag_row(dag, with_namespace=arguments.all_namespaces) for dag in dags]
    where = "" if arguments.all_namespaces else f' in "{namespaces[0]}"'
    if_empty = f"No DAGs{where}. `kubedag apply FILE` makes one."
    views.print_list(dags, arguments.output, headings, rows, if_empty)


def _dag_row(dag: Manifest, *, with_namespace: bool) -> views.Row:
    name = f"{dag['namespace']}/{dag['fileName']}" if with_namespace else dag["fileName"]
    schedule = ", ".join(entry["expression"] for entry in dag["dag"]["schedule"])
    next_run = "suspended" if dag["suspended"] else views.local_time(dag["nextRun"])
    last_run = dag["latestDAGRun"]
    last_phase = Phase(last_run["phase"]) if last_run else "-"
    first_error = dag["errors"][0] if dag["errors"] else ""
    description, _, _ = dag["dag"]["description"].strip().partition("\n")
    return name, schedule or "-", next_run or "-", last_phase, first_error or description


async def suspend(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Pause a DAG's schedule."""
    dag = target_dag(arguments)
    await client.request("POST", f"{dag.path}/suspend", {"suspend": True})
    print(f"{dag} suspended")


async def resume(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Let a DAG's schedule start runs again."""
    dag = target_dag(arguments)
    await client.request("POST", f"{dag.path}/suspend", {"suspend": False})
    print(f"{dag} resumed")


async def delete(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Delete a DAG. Its history stays."""
    dag = target_dag(arguments)
    await client.request("DELETE", dag.path)
    print(f"{dag} deleted")
