"""Defines the Session kind, with which a user who has only a kubeconfig logs in to the server.

A client certificate cannot be forwarded. So the client creates a Session that states its identity,
and an admission policy admits it only if that is true. The Session is named after the hash of a
secret, and whoever presents that secret to the server is that user until the Session expires.
"""

import hashlib
from datetime import timedelta

from kubedag.resources.base import API_VERSION, ApiModel, Manifest

HEADER = "X-Kubedag-Session"
LIFETIME = timedelta(minutes=10)


class User(ApiModel):
    """Holds an identity as the API server reports it, in the form of Kubernetes' UserInfo."""

    username: str
    uid: str = ""
    groups: list[str] = []
    extra: dict[str, list[str]] = {}


def session_name(secret: str) -> str:
    """Return the name of the Session that a secret unlocks."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()[:48]


def session_manifest(user: User, secret: str) -> Manifest:
    """Return the manifest of the Session that ties a secret to a user."""

    return {
        "apiVersion": API_VERSION,
        "kind": "Session",
        "metadata": {"name": session_name(secret)},
        "spec": {"user": user.to_manifest()},
    }
