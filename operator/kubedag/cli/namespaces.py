"""The `namespace` commands."""

import asyncio
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from kubedag.cli import views
from kubedag.cli.server_client import ServerClient, ServerError
from kubedag.resources.base import Manifest
from kubedag.resources.conversion import storable
from kubedag.resources.manifests import to_yaml
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import load_base
from kubedag_runner.names import check_namespace

_KINDS = {"users": "user", "groups": "group", "serviceAccounts": "service_account"}
_TRIES = 5
_READY_CHECKS = 50


def _path(arguments: Namespace) -> str:
    return f"/namespaces/{check_namespace(arguments.name)}"


def _report(arguments: Namespace, view: Manifest, done: str) -> None:
    if arguments.output == "table":
        print(f"namespace {arguments.name} {done}")
    else:
        views.dump(view, arguments.output)


async def list_namespaces(arguments: Namespace, remote: ServerClient) -> None:
    found = await remote.pages("/namespaces", "namespaces")
    rows = [(n["name"], "Ready" if n["isReady"] else n["message"], n["description"]) for n in found]
    empty = "You have no role in any namespace. Its admin can grant you one."
    views.show_list(found, arguments.output, ("NAME", "STATUS", "DESCRIPTION"), rows, empty)


async def get(arguments: Namespace, remote: ServerClient) -> None:
    view = await remote.call("GET", _path(arguments))
    if arguments.output != "table":
        return views.dump(view, arguments.output)
    facts = {
        "Name": view["name"],
        "Status": "Ready" if view["isReady"] else view["message"],
        "Description": view["description"],
        "Default queue": view["defaults"]["queue"],
        "Default directory": view["defaults"]["workingDir"],
        "Queues": ", ".join(
            f"{each['name']} ({each['maxConcurrency']})" for each in view["queues"]
        ),
    }
    views.show_facts(facts)
    if holders := (await remote.call("GET", f"{_path(arguments)}/permissions"))["holders"]:
        print()
        rows = [
            (each["role"] + " (global)" * each["isGlobal"], each["kind"], each["name"])
            for each in holders
        ]
        views.table(("ROLE", "KIND", "NAME"), rows)
    if view["baseConfig"] is not None:
        print(f"\n{to_yaml({'baseConfig': view['baseConfig']})}", end="")
    return None


def _with_options(arguments: Namespace, view: Manifest) -> None:
    if arguments.description is not None:
        view["description"] = arguments.description
    for field, value in (
        ("queue", arguments.default_queue),
        ("workingDir", arguments.default_working_dir),
    ):
        if value is not None:
            view.setdefault("defaults", {})[field] = value


async def create(arguments: Namespace, remote: ServerClient) -> None:
    """It waits a little for the namespace, so that the next command of a script can use it."""
    view: Manifest = {"name": check_namespace(arguments.name)}
    _with_options(arguments, view)
    await remote.call("POST", "/namespaces", view)
    for _ in range(_READY_CHECKS):
        if (view := await remote.call("GET", _path(arguments)))["isReady"]:
            break
        await asyncio.sleep(0.2)
    else:
        print(f"warning: it is not ready yet. {view['message']}", file=sys.stderr)
    _report(arguments, view, "created")


async def _change(
    arguments: Namespace, remote: ServerClient, change: Callable[[Manifest], None]
) -> None:
    """Made again where someone else changed the namespace in between."""
    for tries_left in reversed(range(_TRIES)):
        change(view := await remote.call("GET", _path(arguments)))
        try:
            return _report(arguments, await remote.call("PUT", _path(arguments), view), "updated")
        except ServerError as error:
            if error.code != "conflict" or not tries_left:
                raise
    return None


async def update(arguments: Namespace, remote: ServerClient) -> None:
    if {arguments.description, arguments.default_queue, arguments.default_working_dir} == {None}:
        raise KubedagError(
            "Say what to change: --description, --default-queue or --default-working-dir."
        )
    await _change(arguments, remote, lambda view: _with_options(arguments, view))


async def set_base_config(arguments: Namespace, remote: ServerClient) -> None:
    data = None if arguments.unset else storable(load_base(Path(arguments.from_file))[1])
    await _change(arguments, remote, lambda view: view.update(baseConfig=data))


async def delete(arguments: Namespace, remote: ServerClient) -> None:
    await remote.call("DELETE", _path(arguments))
    _report(arguments, {"name": arguments.name}, "deleted")


def _subjects(arguments: Namespace) -> list[tuple[str, str]]:
    named = [(kind, name) for kind, option in _KINDS.items() for name in getattr(arguments, option)]
    if not named:
        raise KubedagError("Say whom: --user, --group or --service-account.")
    return named


def _bindings(arguments: Namespace, view: Manifest) -> list[Manifest]:
    role = arguments.role.replace("editor", "manager")
    return [b for b in view["roleBindings"] if b["role"].replace("editor", "manager") == role]


async def grant(arguments: Namespace, remote: ServerClient) -> None:
    subjects = _subjects(arguments)

    def add(view: Manifest) -> None:
        if not _bindings(arguments, view):
            view["roleBindings"].append({"role": arguments.role} | {kind: [] for kind in _KINDS})
        bindings = _bindings(arguments, view)
        for kind, name in subjects:
            if not any(name in binding[kind] for binding in bindings):
                bindings[0][kind].append(name)

    await _change(arguments, remote, add)


async def revoke(arguments: Namespace, remote: ServerClient) -> None:
    subjects = _subjects(arguments)

    def remove(view: Manifest) -> None:
        for kind, name in subjects:
            holding = [binding for binding in _bindings(arguments, view) if name in binding[kind]]
            if not holding:
                raise KubedagError(
                    f'"{name}" does not have the role {arguments.role} in "{arguments.name}".'
                )
            for binding in holding:
                binding[kind] = [each for each in binding[kind] if each != name]
        view["roleBindings"] = [b for b in view["roleBindings"] if any(b[kind] for kind in _KINDS)]

    await _change(arguments, remote, remove)
