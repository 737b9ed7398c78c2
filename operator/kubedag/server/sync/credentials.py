"""Reads the credentials for a namespace's repository from its Secret."""

import base64

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.resources.namespace import GitAuth
from kubedag_runner.errors import KubedagError
from kubedag_runner.system.git import Credentials


async def load_credentials(
    cluster: KubernetesClient, namespace: str, auth: GitAuth | None
) -> Credentials:
    """Return what `gitSync.auth` names. Raises KubedagError if the Secret or a key is missing."""
    if not auth:
        return Credentials()
    secret = await cluster.get(kinds.SECRETS, namespace, auth.secret_name)
    if not secret:
        raise KubedagError(f'gitSync.auth: the namespace has no Secret "{auth.secret_name}".')
    values = {
        key: base64.b64decode(value).decode(errors="replace")
        for key, value in secret.get("data", {}).items()
    }
    if auth.type == "ssh":
        credentials = _parse_secret(values, "ssh-privatekey", auth.ssh_key)
        _require(auth, credentials.ssh_key, auth.ssh_key or "ssh-privatekey")
        _require(auth, credentials.known_hosts, "known_hosts")
    else:
        credentials = _parse_secret(values, "password", auth.token_env)
        _require(auth, credentials.password, auth.token_env or "password")
    return credentials


def _parse_secret(values: dict[str, str], standard_key: str, custom_key: str) -> Credentials:
    """Parse a Secret's values, taking a custom key in place of the standard one if it is set."""
    if custom_key:
        values = values | {standard_key: values.get(custom_key, "")}
    return Credentials.from_secret(values)


def _require(auth: GitAuth, value: str, key: str) -> None:
    if not value:
        raise KubedagError(f'gitSync.auth: the Secret "{auth.secret_name}" has no key "{key}".')
