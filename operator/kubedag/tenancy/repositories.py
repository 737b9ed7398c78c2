"""Checks a namespace's git sync settings, including which repositories a tenant may name."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from kubedag.resources.namespace import GitAuth, GitSync, Namespace
from kubedag.settings import Settings
from kubedag_runner.names import DEFAULT_NAMESPACE
from kubedag_runner.workflow.origin import check_folder, check_repository
from kubedag_runner.workflow.packages import check_version
from kubedag_runner.workflow.problems import InvalidWorkflowError, Problem

PLAIN_HTTP_REFUSED = "plain HTTP is refused. Use HTTPS or SSH, or set the chart's allowPlainHttpGit"


@dataclass(frozen=True, slots=True)
class SyncRepository:
    """The repository and folder that a namespace syncs with, validated."""

    settings: GitSync
    url: str
    name: str
    """The repository as `host/path`."""
    folder: str


def sync_settings(namespace: Namespace, settings: Settings) -> GitSync | None:
    """Return a namespace's git sync settings, or None if it is off. `default` has the chart's."""
    sync = namespace.spec.git_sync
    if not sync and namespace.name == DEFAULT_NAMESPACE and settings.git_sync.repository:
        sync = settings.git_sync
    return sync if sync and sync.enabled else None


def sync_repository(namespace: Namespace, settings: Settings) -> SyncRepository | None:
    """Validate a namespace's git sync settings, or return None if it is off.

    Raises InvalidWorkflowError.
    """
    sync = sync_settings(namespace, settings)
    if not sync:
        return None
    with _checking("repository"):
        url, name = check_repository(sync.repository)
        if url.startswith("http://") and not settings.allow_plain_http_git:
            raise ValueError(PLAIN_HTTP_REFUSED)
    with _checking("branch"):
        check_version(sync.branch)
    if sync.auth:
        with _checking("auth"):
            _check_secret_is_allowed(sync.auth, namespace)
            if sync.auth.type == "ssh" and url.startswith("http"):
                url = _as_ssh_url(sync.repository)
    with _checking("path"):
        folder = check_folder(sync.path)
    return SyncRepository(sync, url, name, folder)


@contextmanager
def _checking(field: str) -> Iterator[None]:
    """Report a ValueError as a problem of this field of `spec.gitSync`."""
    try:
        yield
    except ValueError as error:
        raise InvalidWorkflowError([Problem(("spec", "gitSync", field), f"{error}.")]) from None


def _check_secret_is_allowed(auth: GitAuth, namespace: Namespace) -> None:
    """The server sends this Secret to the repository, which a namespace's admin chooses."""
    allowed = namespace.spec.allowed_secrets
    if allowed is not None and auth.secret_name not in allowed:
        raise ValueError(f'"{auth.secret_name}" is not in allowedSecrets')


def _as_ssh_url(repository: str) -> str:
    """Turn `host/org/repo` into an SSH URL. One that names another scheme is an error."""
    if "://" in repository:
        raise ValueError("an SSH key needs an SSH URL, such as git@host:org/repo")
    return f"ssh://git@{repository}"
