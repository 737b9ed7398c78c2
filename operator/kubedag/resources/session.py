"""The Session kind: how someone who has only a kubeconfig proves to the server who they are.

A client certificate cannot be handed on. So the client creates a Session that states its identity,
and an admission policy lets through only a true statement. The Session is named after the hash of
a secret, and whoever shows that secret to the server is that user until it expires.
"""

import hashlib
from datetime import timedelta

from kubedag.resources.base import API_VERSION, ApiModel, Manifest

HEADER = "X-Kubedag-Session"
LIFETIME = timedelta(minutes=10)


class User(ApiModel):
    username: str
    uid: str = ""
    groups: list[str] = []
    extra: dict[str, list[str]] = {}


def session_name(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()[:48]


def session_for(user: User, secret: str) -> Manifest:
    metadata = {"name": session_name(secret)}
    return {
        "apiVersion": API_VERSION,
        "kind": "Session",
        "metadata": metadata,
        "spec": {"user": user.to_manifest()},
    }
