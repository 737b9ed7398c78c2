"""Converts Dagu's configuration and its users to a Namespace's spec and role bindings."""

import hashlib
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from kubedag.migration.definitions import MigratedDAG
from kubedag.migration.home import DaguHome, MigrationReport, read_json, to_snake_case_keys
from kubedag.resources.base import Manifest
from kubedag.resources.conversion import normalize_for_storage
from kubedag.resources.namespace import (
    ROLES,
    AutoSync,
    GitAuth,
    GitSync,
    NamespaceSpec,
    Queue,
    RoleBinding,
)
from kubedag.tenancy.rbac import RBAC_GROUP
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import load_base_file
from kubedag_runner.names import digest, to_resource_name
from kubedag_runner.system.git import strip_url_credentials
from kubedag_runner.workflow.origin import check_repository

_RENAMED_ROLES = {"developer": "manager"}
_MIGRATED_FOLDERS = {"dag-runs", "queue", "users", "gitsync", "agent", "suspend"}
_TRANSIENT_FOLDERS = {"proc", "service-registry", "scheduler", "tools", "cache"}
_ADVICE_BY_FOLDER = {
    "dag-run-work": "A run that moved cannot be retried. Start a new one.",
    "apikeys": "Use service account tokens.",
    "webhooks": "Make new ones with `kubedag webhook create`.",
    "secrets": "Use Kubernetes Secrets.",
}


def read_settings(home: DaguHome, namespace: str, report: MigrationReport) -> NamespaceSpec:
    """Convert the base config, queues, git sync and users, and report the settings left behind."""
    base_config = _read_base_config(home, report)
    queues = _read_queues(home, report)
    git_sync = _read_git_sync(home, namespace, report)
    _report_other_settings(home, report)
    role_bindings = _read_role_bindings(home, report)
    return NamespaceSpec(
        base_config=base_config, queues=queues, git_sync=git_sync, role_bindings=role_bindings
    )


def _read_base_config(home: DaguHome, report: MigrationReport) -> dict[str, Any] | None:
    if home.base_config.is_file():
        with report.record_errors(home.base_config):
            _, data = load_base_file(home.base_config)
            return normalize_for_storage(data) or None
    return None


def _read_queues(home: DaguHome, report: MigrationReport) -> list[Queue]:
    queues = []
    with report.record_errors("config.yaml: queues"):
        settings = home.config.get("queues") or {}
        if not settings.get("enabled", True):
            return []
        for entry in map(to_snake_case_keys, settings.get("config") or []):
            limit = entry.get("max_concurrency") or entry.get("max_active_runs") or 1
            queues.append(Queue(name=entry["name"], max_concurrency=limit))
    return queues


def _read_git_sync(home: DaguHome, namespace: str, report: MigrationReport) -> GitSync | None:
    with report.record_errors("config.yaml: git_sync"):
        settings = home.config.get("git_sync") or {}
        if settings.get("repository"):
            return _convert_git_sync(settings, namespace, report)
    return None


def _convert_git_sync(settings: dict[str, Any], namespace: str, report: MigrationReport) -> GitSync:
    auth = _convert_git_auth(settings.get("auth") or {})
    repository = settings["repository"]
    if repository.startswith("http"):
        repository = strip_url_credentials(repository)
    try:
        check_repository(repository)
    except ValueError as error:
        raise KubedagError(f"repository {error}.") from None
    if auth:
        command = _create_secret_command(auth, namespace)
        report.not_migrated.append(f"The credentials of git sync. Give them with `{command}`.")
    return GitSync(
        enabled=settings.get("enabled", False),
        repository=repository,
        branch=settings.get("branch") or "main",
        path=settings.get("path") or "",
        auth=auth,
        auto_sync=AutoSync.model_validate(settings.get("auto_sync") or {}),
        push_enabled=settings.get("push_enabled", True),
    )


def _convert_git_auth(settings: dict[str, Any]) -> GitAuth | None:
    """Return which kind of credentials git sync needs. The credentials are never copied."""
    if settings.get("type") == "ssh":
        return GitAuth(type="ssh")
    token = settings.get("token")
    if not token:
        return None
    variable = re.fullmatch(r"\$\{?(\w+)\}?", str(token))
    return GitAuth(token_env=variable[1] if variable else "token")


def _create_secret_command(auth: GitAuth, namespace: str) -> str:
    command = f"kubectl create secret generic git-sync -n {namespace}"
    if auth.type == "ssh":
        return f"{command} --from-file=ssh-privatekey=KEY --from-file=known_hosts=FILE"
    return f"{command} --from-literal={auth.token_env}=TOKEN"


def _report_other_settings(home: DaguHome, report: MigrationReport) -> None:
    """Report the keys of `config.yaml` and the folders of state that are not migrated."""
    other_keys = sorted(home.config.keys() - {"queues", "git_sync", "paths"})
    if other_keys:
        report.not_migrated.append(
            f"config.yaml: {', '.join(other_keys)}: the chart's values set up the installation."
        )
    for folder in sorted(home.data.glob("*")):
        if folder.name in _MIGRATED_FOLDERS | _TRANSIENT_FOLDERS:
            continue
        if any(path.is_file() for path in folder.rglob("*")):
            advice = _ADVICE_BY_FOLDER.get(folder.name, "kubedag does not read it.")
            report.not_migrated.append(f"{folder}: {advice}")


def _read_role_bindings(home: DaguHome, report: MigrationReport) -> list[RoleBinding]:
    users_by_role = defaultdict(list)
    for path in sorted(home.data_folder("users").glob("*.json")):
        with report.record_errors(path):
            name, role = _read_user(path)
            users_by_role[role].append(name)
    if users_by_role:
        report.not_migrated.append(
            "Passwords. Each role goes to the Kubernetes user of the same name, so check that "
            "those are the same people."
        )
    return [
        RoleBinding.model_validate({"role": role, "users": sorted(users_by_role[role])})
        for role in ROLES
        if role in users_by_role
    ]


def _read_user(path: Path) -> tuple[str, str]:
    """Return a user's name and role, or raise KubedagError if the user must not get the role."""
    user = to_snake_case_keys(read_json(path))
    name = user["username"]
    role = _RENAMED_ROLES.get(user["role"], user["role"])
    workspace_access = user.get("workspace_access") or {"all": True}
    if user.get("is_disabled") or not workspace_access.get("all"):
        raise KubedagError(f'"{name}" is disabled, or limited to some workspaces.')
    if role not in ROLES or name.startswith("system:"):
        raise KubedagError(f'Kubernetes reserves the name "{name}", or there is no role "{role}".')
    return name, role


def to_cluster_role_binding(binding: RoleBinding) -> Manifest:
    """Return the ClusterRoleBinding that gives a binding's users their role everywhere."""
    return {
        "apiVersion": f"{RBAC_GROUP}/v1",
        "kind": "ClusterRoleBinding",
        "metadata": {"name": f"kubedag-from-dagu-{binding.role}-{digest(*binding.users)[:8]}"},
        "roleRef": {
            "apiGroup": RBAC_GROUP,
            "kind": "ClusterRole",
            "name": f"kubedag-{binding.role}",
        },
        "subjects": [
            {"apiGroup": RBAC_GROUP, "kind": "User", "name": name} for name in binding.users
        ],
    }


def merge_settings(
    existing: NamespaceSpec, imported: NamespaceSpec, report: MigrationReport
) -> NamespaceSpec:
    """Add Dagu's settings to a namespace's. Where the two conflict, the namespace keeps its own."""
    if _conflicts(existing.base_config, imported.base_config):
        report.not_migrated.append("The base config: the namespace has its own, which stays.")
    if _conflicts(existing.git_sync, imported.git_sync):
        report.not_migrated.append("The git sync settings: the namespace has its own, which stays.")
    existing_queue_names = {queue.name for queue in existing.queues}
    new_queues = [queue for queue in imported.queues if queue.name not in existing_queue_names]
    new_bindings = [
        binding for binding in imported.role_bindings if binding not in existing.role_bindings
    ]
    return existing.replace(
        base_config=existing.base_config or imported.base_config,
        git_sync=existing.git_sync or imported.git_sync,
        queues=[*existing.queues, *new_queues],
        role_bindings=[*existing.role_bindings, *new_bindings],
    )


def _conflicts(existing: object, imported: object) -> bool:
    return bool(imported) and existing is not None and existing != imported


def read_sync_items(
    home: DaguHome, dags: list[MigratedDAG], report: MigrationReport
) -> list[Manifest]:
    """Return each file that Dagu had synced, with its digest then and whether it has changed."""
    path = home.data / "gitsync/state.json"
    files_by_key = {dag.file.rpartition(".")[0]: dag.file for dag in dags}
    items = []
    with report.record_errors(path):
        entries = read_json(path)["dags"] if path.is_file() else {}
        for key, entry in entries.items():
            synced_digest = entry.get("lastSyncedHash")
            if entry.get("kind", "dag") != "dag" or not synced_digest:
                continue
            if key in files_by_key:
                file = files_by_key[key]
                current_digest = hashlib.sha256((home.dags / file).read_bytes()).hexdigest()
            else:
                file = key + entry.get("fileExtension", ".yaml")
                current_digest = ""
            items.append(
                {
                    "name": to_resource_name(file),
                    "file": file,
                    "base": synced_digest,
                    "isEdited": synced_digest != f"sha256:{current_digest}",
                }
            )
    return items
