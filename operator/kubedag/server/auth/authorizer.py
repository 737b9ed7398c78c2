"""Who is calling, and what they may do. Kubernetes is asked both, for each request."""

import asyncio
import logging
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError, KubernetesClient
from kubedag.resources import session
from kubedag.resources.base import GROUP, Manifest, Metadata
from kubedag.resources.session import User
from kubedag.server.http.errors import HttpError
from kubedag.settings import API_AUDIENCE
from kubedag.tenancy.permissions import Permission

_SWEEP = timedelta(minutes=1)
_log = logging.getLogger(__name__)


def bearer(headers: Mapping[str, str]) -> str:
    scheme, _, token = headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise HttpError(401, "Send a token, as `Authorization: Bearer TOKEN`.")
    return token.strip()


class Authorizer:
    def __init__(self, cluster: KubernetesClient) -> None:
        self._cluster = cluster
        self._trusted_after = 0

    async def open(self) -> None:
        """A Session counts only if it was made after the policy was seen to refuse a false one."""
        forged = session.session_for(User(username="somebody-else"), "")
        while True:
            try:
                await self._cluster.request("POST", kinds.SESSIONS.path(), forged, dryRun="All")
            except ApiError as error:
                if "kubedag-session" in error.message:
                    break
            _log.info("Waiting for the admission policy kubedag-session.")
            await asyncio.sleep(1)
        listing = await self._cluster.request("GET", kinds.SESSIONS.path(), limit=1)
        self._trusted_after = int(listing["metadata"]["resourceVersion"])

    async def identify(self, headers: Mapping[str, str]) -> User:
        if secret := headers.get(session.HEADER):
            found = await self._cluster.get(kinds.SESSIONS, "", session.session_name(secret))
            if not found or not self._is_valid(found):
                raise HttpError(401, "The session has expired.")
            return User.model_validate(found["spec"]["user"])
        token = bearer(headers)
        if user := await self.review(token) or await self.review(token, API_AUDIENCE):
            return user
        raise HttpError(401, "Kubernetes does not accept this token. It may have expired.")

    async def review(self, token: str, audience: str = "") -> User | None:
        audiences = [audience] if audience else []
        review = {"metadata": {}, "spec": {"token": token, "audiences": audiences}}
        status = (await self._cluster.create(kinds.TOKEN_REVIEWS, review))["status"]
        is_meant = not audience or audience in status.get("audiences", [])
        return (
            User.model_validate(status["user"])
            if status.get("authenticated") and is_meant
            else None
        )

    async def allows(self, user: User, permission: Permission, namespace: str) -> bool:
        """With no namespace, whether it holds in all."""
        place = "name" if permission.resource == kinds.NAMESPACES.plural else "namespace"
        action = {"group": GROUP, "resource": permission.resource, "verb": permission.verb}
        action[place] = "" if permission is Permission.CREATE_NAMESPACES else namespace
        who = {"user": user.username, "uid": user.uid, "groups": user.groups, "extra": user.extra}
        review = {"metadata": {}, "spec": who | {"resourceAttributes": action}}
        return bool((await self._cluster.create(kinds.ACCESS_REVIEWS, review))["status"]["allowed"])

    async def require(self, user: User, permission: Permission, namespace: str) -> None:
        """The answer is the same whether or not the namespace exists."""
        if not await self.allows(user, permission, namespace):
            place = "" if permission is Permission.CREATE_NAMESPACES else f' in "{namespace}"'
            raise HttpError(
                403,
                f"{user.username} may not {permission.action}{place}. That takes the role "
                f"{permission.role}.",
            )

    async def sweep(self, _lane: str, _name: str) -> datetime:
        async for page in self._cluster.list_pages(kinds.SESSIONS):
            for found in page["items"] or []:
                if _has_expired(found):
                    await self._cluster.delete(kinds.SESSIONS, "", found["metadata"]["name"])
        return datetime.now(UTC) + _SWEEP

    def _is_valid(self, found: Manifest) -> bool:
        version = int(found["metadata"]["resourceVersion"])
        return version > self._trusted_after and not _has_expired(found)


def _has_expired(found: Manifest) -> bool:
    created = Metadata.model_validate(found["metadata"]).creation_timestamp
    return created + session.LIFETIME < datetime.now(UTC)
