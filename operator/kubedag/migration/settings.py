"""Dagu's configuration and its users, as a Namespace and role bindings."""

import hashlib
import re
from collections import defaultdict
from typing import Any

from kubedag.migration.definitions import MovedDAG
from kubedag.migration.home import Home, Report, in_snake_case, read_json
from kubedag.resources.base import Manifest
from kubedag.resources.conversion import storable
from kubedag.resources.namespace import (
    ROLES,
    AutoSync,
    GitAuth,
    GitSync,
    NamespaceSpec,
    Queue,
    RoleBinding,
)
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import load_base
from kubedag_runner.names import digest, resource_name
from kubedag_runner.system.git import without_login
from kubedag_runner.workflow.origin import check_repository

_RBAC = "rbac.authorization.k8s.io"
_READ = {"dag-runs", "queue", "users", "gitsync", "agent", "suspend"}
_TRANSIENT = {"proc", "service-registry", "scheduler", "tools", "cache"}
_INSTEAD = {
    "dag-run-work": "A run that moved cannot be retried. Start a new one.",
    "apikeys": "Use service account tokens.",
    "webhooks": "Make new ones with `kubedag webhook create`.",
    "secrets": "Use Kubernetes Secrets.",
}


def read_settings(home: Home, namespace: str, report: Report) -> NamespaceSpec:
    base, queues, sync = None, [], None
    if home.base_config.is_file():
        with report.item(home.base_config):
            base = storable(load_base(home.base_config)[1]) or None
    with report.item("config.yaml: queues"):
        settings = home.config.get("queues") or {}
        for each in map(
            in_snake_case, settings.get("config") or [] if settings.get("enabled", True) else []
        ):
            limit = each.get("max_concurrency") or each.get("max_active_runs") or 1
            queues.append(Queue(name=each["name"], max_concurrency=limit))
    with report.item("config.yaml: git_sync"):
        if (written := home.config.get("git_sync") or {}).get("repository"):
            sync = _git_sync(written, namespace, report)
    if rest := sorted(home.config.keys() - {"queues", "git_sync", "paths"}):
        report.left.append(
            f"config.yaml: {', '.join(rest)}: the chart's values set up the installation."
        )
    for folder in sorted(home.data.glob("*")):
        has_files = any(path.is_file() for path in folder.rglob("*"))
        if has_files and folder.name not in _READ | _TRANSIENT:
            report.left.append(
                f"{folder}: {_INSTEAD.get(folder.name, 'kubedag does not read it.')}"
            )
    return NamespaceSpec(
        base_config=base, queues=queues, git_sync=sync, role_bindings=_roles(home, report)
    )


def _git_sync(written: dict[str, Any], namespace: str, report: Report) -> GitSync:
    login, auth = written.get("auth") or {}, None
    create = f"kubectl create secret generic git-sync -n {namespace}"
    if login.get("type") == "ssh":
        auth = GitAuth(type="ssh")
        create += " --from-file=ssh-privatekey=KEY --from-file=known_hosts=FILE"
    elif token := login.get("token"):
        variable = re.fullmatch(r"\$\{?(\w+)\}?", str(token))
        auth = GitAuth(token_env=variable[1] if variable else "token")
        create += f" --from-literal={auth.token_env}=TOKEN"
    try:
        check_repository(
            repository := without_login(text)
            if (text := written["repository"]).startswith("http")
            else text
        )
    except ValueError as error:
        raise KubedagError(f"repository {error}.") from None
    if auth:
        report.left.append(f"The credentials of git sync. Give them with `{create}`.")
    return GitSync(
        enabled=written.get("enabled", False),
        repository=repository,
        branch=written.get("branch") or "main",
        path=written.get("path") or "",
        auth=auth,
        auto_sync=AutoSync.model_validate(written.get("auto_sync") or {}),
        push_enabled=written.get("push_enabled", True),
    )


def _roles(home: Home, report: Report) -> list[RoleBinding]:
    holders = defaultdict(list)
    for path in sorted(home.part("users").glob("*.json")):
        with report.item(path):
            user = in_snake_case(read_json(path))
            name, role = user["username"], {"developer": "manager"}.get(user["role"], user["role"])
            if user.get("is_disabled") or not (user.get("workspace_access") or {"all": True}).get(
                "all"
            ):
                raise KubedagError(f'"{name}" is disabled, or limited to some workspaces.')
            if role not in ROLES or name.startswith("system:"):
                raise KubedagError(
                    f'Kubernetes reserves the name "{name}", or there is no role "{role}".'
                )
            holders[role].append(name)
    if holders:
        report.left.append(
            "Passwords. Each role goes to the Kubernetes user of the same name, so check that "
            "those are the same people."
        )
    return [
        RoleBinding.model_validate({"role": r, "users": sorted(holders[r])})
        for r in ROLES
        if r in holders
    ]


def global_binding(binding: RoleBinding) -> Manifest:
    return {
        "apiVersion": f"{_RBAC}/v1",
        "kind": "ClusterRoleBinding",
        "metadata": {"name": f"kubedag-from-dagu-{binding.role}-{digest(*binding.users)[:8]}"},
        "roleRef": {"apiGroup": _RBAC, "kind": "ClusterRole", "name": f"kubedag-{binding.role}"},
        "subjects": [{"apiGroup": _RBAC, "kind": "User", "name": name} for name in binding.users],
    }


def merged(present: NamespaceSpec, dagus: NamespaceSpec, report: Report) -> NamespaceSpec:
    """What the namespace has already stays."""
    for name, field in (("base config", "base_config"), ("git sync settings", "git_sync")):
        if getattr(dagus, field) and getattr(present, field) not in (None, getattr(dagus, field)):
            report.left.append(f"The {name}: the namespace has its own, which stays.")
    known = {queue.name for queue in present.queues}
    return present.replace(
        base_config=present.base_config or dagus.base_config,
        git_sync=present.git_sync or dagus.git_sync,
        queues=[*present.queues, *(queue for queue in dagus.queues if queue.name not in known)],
        role_bindings=[
            *present.role_bindings,
            *(b for b in dagus.role_bindings if b not in present.role_bindings),
        ],
    )


def read_sync_items(home: Home, dags: list[MovedDAG], report: Report) -> list[Manifest]:
    """For each file that Dagu had synced: its digest then, and whether it was edited since."""
    path, items = home.data / "gitsync/state.json", []
    by_path = {dag.file.rpartition(".")[0]: dag for dag in dags}
    with report.item(path):
        for key, item in (read_json(path)["dags"] if path.is_file() else {}).items():
            if item.get("kind", "dag") == "dag" and (base := item.get("lastSyncedHash")):
                file = (
                    by_path[key].file
                    if key in by_path
                    else key + item.get("fileExtension", ".yaml")
                )
                now = (
                    hashlib.sha256((home.dags / file).read_bytes()).hexdigest()
                    if key in by_path
                    else ""
                )
                items.append(
                    {
                        "name": resource_name(file),
                        "file": file,
                        "base": base,
                        "isEdited": base != f"sha256:{now}",
                    }
                )
    return items
