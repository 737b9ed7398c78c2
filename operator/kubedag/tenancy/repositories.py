"""Which repositories a tenant may name."""

from dataclasses import dataclass

from kubedag.resources.namespace import GitSync, Namespace
from kubedag.settings import Settings
from kubedag_runner.names import DEFAULT_NAMESPACE
from kubedag_runner.workflow.origin import check_folder, check_repository
from kubedag_runner.workflow.packages import check_version
from kubedag_runner.workflow.problems import Invalid, Problem

PLAIN_HTTP = "plain HTTP is refused. Use HTTPS or SSH, or set the chart's allowPlainHttpGit"


@dataclass(frozen=True, slots=True)
class SyncRepository:
    """A namespace's git sync, checked."""

    settings: GitSync
    url: str
    name: str
    """As `host/path`."""
    folder: str


def sync_settings(namespace: Namespace, settings: Settings) -> GitSync | None:
    """None where git sync is off."""
    found = namespace.spec.git_sync
    if not found and namespace.name == DEFAULT_NAMESPACE and settings.git_sync.repository:
        found = settings.git_sync
    return found if found and found.enabled else None


def sync_repository(namespace: Namespace, settings: Settings) -> SyncRepository | None:
    """Raises Invalid."""
    if not (sync := sync_settings(namespace, settings)):
        return None
    allowed = namespace.spec.allowed_secrets
    try:
        field = "repository"
        url, name = check_repository(sync.repository)
        if url.startswith("http://") and not settings.allow_plain_http_git:
            raise ValueError(PLAIN_HTTP)
        field = "branch"
        check_version(sync.branch)
        field = "auth"
        # The server sends it to the repository, which a namespace's admin chooses.
        if sync.auth and allowed is not None and sync.auth.secret_name not in allowed:
            raise ValueError(f'"{sync.auth.secret_name}" is not in allowedSecrets')
        if sync.auth and sync.auth.type == "ssh" and url.startswith("http"):
            if "://" in sync.repository:
                raise ValueError("an SSH key needs an SSH URL, such as git@host:org/repo")
            url = f"ssh://git@{sync.repository}"
        field = "path"
        return SyncRepository(sync, url, name, check_folder(sync.path))
    except ValueError as error:
        raise Invalid([Problem(("spec", "gitSync", field), f"{error}.")]) from None
