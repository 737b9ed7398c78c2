"""The commands that manage DAGs on the cluster."""

import sys
from argparse import Namespace
from pathlib import Path

from kubedag.cli import views
from kubedag.cli.server_client import ServerClient, ServerError, dag_of, namespace_of
from kubedag.resources.base import Manifest
from kubedag.resources.conversion import Conversion, convert_files
from kubedag.resources.texts import text_of
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import MAX_FILE_SIZE
from kubedag_runner.names import check_namespace, is_file_name
from kubedag_runner.records.record import Phase
from kubedag_runner.system.files import read_text


def _files(paths: list[str]) -> list[Path]:
    """A folder's own files. Those further down are more often data than workflows."""
    if not paths:
        raise KubedagError("Name a workflow file, or a folder of them.")
    files = []
    for path in map(Path, paths):
        listed = sorted(path.iterdir()) if path.is_dir() else []
        found = [each for each in listed if is_file_name(each.name) and each.name[0] != "."]
        if path.is_dir() and not found:
            raise KubedagError(f"{path}: has no .yaml or .yml file.")
        files += found or [path]
    return files


async def apply(arguments: Namespace, remote: ServerClient) -> int:
    """One bad file holds up no other."""
    conversion = convert_files(_files([*arguments.files, *arguments.filename]))
    for line in (*(f"warning: {note}" for note in conversion.notes), *conversion.errors):
        print(line, file=sys.stderr)
    results, has_failed = [], bool(conversion.errors)
    for resource in conversion.resources:
        try:
            results.append(result := await _save(arguments, remote, resource, conversion))
        except KubedagError as error:
            if isinstance(error, ServerError) and error.code not in (
                "bad_request",
                "payload_too_large",
                "conflict",
            ):
                raise
            print(f"{resource['metadata']['name']}: {error}", file=sys.stderr)
            has_failed = True
            continue
        if arguments.output == "table":
            print(f"{result['namespace']}/{result['name']} {result['result']}")
    if arguments.output != "table":
        views.dump(results, arguments.output)
    return int(has_failed)


async def _save(
    arguments: Namespace, remote: ServerClient, resource: Manifest, conversion: Conversion
) -> dict[str, str]:
    name, own = resource["metadata"]["name"], resource["metadata"].get("namespace")
    if own and arguments.namespace not in (None, own):
        raise KubedagError(
            f'The resource names the namespace "{own}", and not "{arguments.namespace}".'
        )
    namespace = check_namespace(own) if own else namespace_of(arguments)
    written = read_text(conversion.paths[name], MAX_FILE_SIZE) if name in conversion.paths else ""
    path, body = f"/namespaces/{namespace}/dags", {"spec": text_of(resource["spec"], written)}
    try:
        saved, result = await remote.call("POST", path, body | {"name": name}), "created"
    except ServerError as error:
        if error.code != "already_exists":
            raise
        saved = await remote.call("PUT", f"{path}/{name}/spec", body)
        result = "configured" if saved["isChanged"] else "unchanged"
    for warning in saved["warnings"]:
        # Its line is that of the converted text, which nobody has in front of them.
        print(f"warning: {name}: {warning.partition(': ')[2]}", file=sys.stderr)
    return {"namespace": namespace, "name": name, "result": result}


async def list_dags(arguments: Namespace, remote: ServerClient) -> None:
    namespaces = [namespace_of(arguments)]
    if arguments.all_namespaces:
        namespaces = [each["name"] for each in await remote.pages("/namespaces", "namespaces")]
    dags: list[Manifest] = [
        {"namespace": namespace} | dag
        for namespace in namespaces
        for dag in await remote.pages(
            f"/namespaces/{namespace}/dags", "dags", labels=arguments.labels
        )
    ]
    rows = [
        (
            (f"{dag['namespace']}/" if arguments.all_namespaces else "") + dag["fileName"],
            ", ".join(each["expression"] for each in dag["dag"]["schedule"]) or "-",
            "suspended" if dag["suspended"] else views.local_time(dag["nextRun"]) or "-",
            Phase(run["phase"]) if (run := dag["latestDAGRun"]) else "-",
            "".join(dag["errors"][:1]) or dag["dag"]["description"].strip().partition("\n")[0],
        )
        for dag in dags
    ]
    headings = ("NAME", "SCHEDULE", "NEXT RUN", "LAST RUN", "ABOUT")
    place = "" if arguments.all_namespaces else f' in "{namespaces[0]}"'
    views.show_list(
        dags, arguments.output, headings, rows, f"No DAGs{place}. `kubedag apply FILE` makes one."
    )


async def _change(
    arguments: Namespace, remote: ServerClient, done: str, *request: str, **body: bool
) -> None:
    (namespace, dag), (method, suffix) = dag_of(arguments), request
    await remote.call(method, f"/namespaces/{namespace}/dags/{dag}{suffix}", body or None)
    print(f"{namespace}/{dag} {done}")


async def suspend(arguments: Namespace, remote: ServerClient) -> None:
    await _change(arguments, remote, "suspended", "POST", "/suspend", suspend=True)


async def resume(arguments: Namespace, remote: ServerClient) -> None:
    await _change(arguments, remote, "resumed", "POST", "/suspend", suspend=False)


async def delete(arguments: Namespace, remote: ServerClient) -> None:
    await _change(arguments, remote, "deleted", "DELETE", "")
