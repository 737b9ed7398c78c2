"""Implements the `namespace` commands. `settings` is a namespace as the server's API shows it."""

import argparse
import asyncio
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from kubedag.cli import views
from kubedag.cli.namespace_options import apply_options, find_surprises, require_some_option
from kubedag.cli.server_client import ServerClient, ServerError
from kubedag.resources.base import Manifest
from kubedag.resources.conversion import normalize_for_storage
from kubedag.resources.store_usage import StoreUsage
from kubedag.resources.yaml_writer import to_yaml
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import load_base_file
from kubedag_runner.names import check_namespace

_SUBJECT_OPTIONS = {"users": "user", "groups": "group", "serviceAccounts": "service_account"}
"""The lists of subjects in a role binding, each with the option that names its members."""
_MAX_UPDATE_TRIES = 5
_MAX_READY_POLLS = 50
_READY_POLL_SECONDS = 0.2


class _Subject(NamedTuple):
    """A user, a group or a service account."""

    field: str
    """The list of a role binding that holds subjects of its kind."""
    name: str


async def list_namespaces(arguments: argparse.Namespace, client: ServerClient) -> None:
    """List the namespaces in which the user has a role."""
    namespaces = await client.list_all("/namespaces", "namespaces")
    headings = ("NAME", "STATUS", "DESCRIPTION", "CREATED")
    rows = [
        (settings["name"], _readiness(settings), settings["description"], _created(settings))
        for settings in namespaces
    ]
    if_empty = "You have no role in any namespace. Its admin can grant you one."
    views.print_list(namespaces, arguments.output, headings, rows, if_empty)


async def get(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Print a namespace's settings, who has a role in it, and its base config."""
    path = _namespace_path(arguments)
    settings = await client.request("GET", path)
    if arguments.output != "table":
        views.print_data(settings, arguments.output)
        return
    queues = [f"{queue['name']} ({queue['maxConcurrency']})" for queue in settings["queues"]]
    fields = {
        "Name": settings["name"],
        "Status": _readiness(settings),
        "Created": _created(settings),
        "Description": settings["description"],
        "Default queue": settings["defaults"]["queue"],
        "Default directory": settings["defaults"]["workingDir"],
        "Its volume claim": settings["defaults"].get("workingDirClaim", ""),
        "Queues": ", ".join(queues),
        "Finished DAGRuns": _describe_run_limit(settings.get("maxFinishedRuns")),
        "Store": await _describe_store_usage(client, path, settings["name"]),
    }
    views.print_fields(fields)

    permissions = await client.request("GET", f"{path}/permissions")
    if permissions["holders"]:
        print()
        rows = [_role_holder_row(holder) for holder in permissions["holders"]]
        views.print_table(("ROLE", "KIND", "NAME"), rows)
    if settings["baseConfig"] is not None:
        print()
        print(to_yaml({"baseConfig": settings["baseConfig"]}), end="")


def _describe_run_limit(limit: int | None) -> str:
    return "" if limit is None else f"at most {limit:,}"


async def _describe_store_usage(client: ServerClient, path: str, name: str) -> str:
    try:
        store = StoreUsage.model_validate(await client.request("GET", f"{path}/store-usage"))
    except ServerError:
        # The settings can be shown while the store is down, and by a server of release 0.1.0.
        return ""
    usage = store.namespaces.get(name)
    return usage.describe() if usage else "not measured yet"


def _created(settings: Manifest) -> str:
    # The server of release 0.1.0 does not say.
    return views.local_time(settings.get("createdAt", ""))


def _readiness(settings: Manifest) -> str:
    return "Ready" if settings["isReady"] else str(settings["message"])


def _role_holder_row(holder: Manifest) -> views.Row:
    role = f"{holder['role']} (global)" if holder["isGlobal"] else holder["role"]
    return role, holder["kind"], holder["name"]


async def create(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Create a namespace, and wait a little for it, so that a script's next command can use it."""
    settings: Manifest = {"name": check_namespace(arguments.name)}
    apply_options(arguments, settings)
    await client.request("POST", "/namespaces", settings)
    for _ in range(_MAX_READY_POLLS):
        settings = await client.request("GET", _namespace_path(arguments))
        if settings["isReady"]:
            break
        await asyncio.sleep(_READY_POLL_SECONDS)
    if not settings["isReady"]:
        views.print_warning(f"it is not ready yet. {settings['message']}")
    _print_result(arguments, settings, "created")
    _warn_of_surprises(arguments, settings)


async def update(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Change a namespace's description, its defaults or a queue's concurrency."""
    require_some_option(arguments)
    updated = await _update_settings(arguments, client, partial(apply_options, arguments))
    _warn_of_surprises(arguments, updated)


def _warn_of_surprises(arguments: argparse.Namespace, settings: Manifest) -> None:
    for warning in find_surprises(arguments, settings):
        views.print_warning(warning)


async def set_base_config(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Set a namespace's base config from a file, or remove it."""
    config = None
    if not arguments.unset:
        _, data = load_base_file(Path(arguments.from_file))
        config = normalize_for_storage(data)
    await _update_settings(arguments, client, lambda settings: settings.update(baseConfig=config))


async def delete(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Delete a namespace. The server refuses if it has DAGs or history."""
    await client.request("DELETE", _namespace_path(arguments))
    _print_result(arguments, {"name": arguments.name}, "deleted")


async def grant(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Give a role to each subject that does not have it yet."""
    subjects = _parse_subjects(arguments)

    def add_subjects(settings: Manifest) -> None:
        bindings = _bindings_for_role(settings, arguments.role)
        if not bindings:
            no_subjects: Manifest = {field: [] for field in _SUBJECT_OPTIONS}
            bindings = [{"role": arguments.role, **no_subjects}]
            settings["roleBindings"] += bindings
        for subject in subjects:
            if not any(subject.name in binding[subject.field] for binding in bindings):
                bindings[0][subject.field].append(subject.name)

    await _update_settings(arguments, client, add_subjects)


async def revoke(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Take a role from each subject. If one does not have it, nothing changes."""
    subjects = _parse_subjects(arguments)

    def remove_subjects(settings: Manifest) -> None:
        bindings = _bindings_for_role(settings, arguments.role)
        for field, name in subjects:
            if not any(name in binding[field] for binding in bindings):
                raise KubedagError(
                    f'"{name}" does not have the role {arguments.role} in "{arguments.name}".'
                )
            for binding in bindings:
                binding[field] = [other for other in binding[field] if other != name]
        settings["roleBindings"] = [
            binding for binding in settings["roleBindings"] if _has_subjects(binding)
        ]

    await _update_settings(arguments, client, remove_subjects)


def _parse_subjects(arguments: argparse.Namespace) -> list[_Subject]:
    subjects = []
    for field, option in _SUBJECT_OPTIONS.items():
        subjects += [_Subject(field, name) for name in getattr(arguments, option)]
    if not subjects:
        raise KubedagError("Say whom: --user, --group or --service-account.")
    return subjects


def _bindings_for_role(settings: Manifest, role: str) -> list[Manifest]:
    return [
        binding
        for binding in settings["roleBindings"]
        if _canonical_role(binding["role"]) == _canonical_role(role)
    ]


def _canonical_role(role: str) -> str:
    return "manager" if role == "editor" else role


def _has_subjects(binding: Manifest) -> bool:
    return any(binding[field] for field in _SUBJECT_OPTIONS)


async def _update_settings(
    arguments: argparse.Namespace, client: ServerClient, modify: Callable[[Manifest], None]
) -> Manifest:
    """Read, modify and write a namespace. Start again if someone else changed it in between."""
    path = _namespace_path(arguments)
    tries_left = _MAX_UPDATE_TRIES
    while True:
        tries_left -= 1
        settings = await client.request("GET", path)
        modify(settings)
        try:
            updated = await client.request("PUT", path, settings)
        except ServerError as error:
            if error.code == "conflict" and tries_left:
                continue
            raise
        _print_result(arguments, updated, "updated")
        return dict(updated)


def _namespace_path(arguments: argparse.Namespace) -> str:
    return f"/namespaces/{check_namespace(arguments.name)}"


def _print_result(arguments: argparse.Namespace, settings: Manifest, result: str) -> None:
    if arguments.output == "table":
        print(f"namespace {arguments.name} {result}")
    else:
        views.print_data(settings, arguments.output)
