"""Finds out who is calling, from a token or a Session. Kubernetes is asked for each request."""

import logging
from collections.abc import Mapping
from datetime import timedelta

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.errors import ApiError
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.resources import session
from kubedag.resources.base import Manifest, Metadata
from kubedag.resources.session import User
from kubedag.server.http.errors import HttpError
from kubedag.settings import API_AUDIENCE
from kubedag_runner.clock import Clock

_SESSION_POLICY = "kubedag-session"
_POLICY_POLL_SECONDS = 1
_SWEEP_INTERVAL = timedelta(minutes=1)
_log = logging.getLogger(__name__)


def bearer_token(headers: Mapping[str, str]) -> str:
    """Return the token in the Authorization header, or refuse the request with 401."""
    scheme, _, token = headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise HttpError(401, "Send a token, as `Authorization: Bearer TOKEN`.")
    return token.strip()


class Authenticator:
    """Identifies the callers of the REST API, and deletes their Sessions when those expire."""

    def __init__(self, cluster: KubernetesClient, clock: Clock) -> None:
        self._cluster = cluster
        self._clock = clock
        self._trusted_after_version = 0

    async def wait_for_session_policy(self) -> None:
        """Wait until the admission policy refuses a Session that states a false identity.

        Only a Session that is created after that is trusted, since an older one may be forged.
        """
        while not await self._is_forged_session_refused():
            _log.info("Waiting for the admission policy %s.", _SESSION_POLICY)
            await self._clock.sleep(_POLICY_POLL_SECONDS)
        listing = await self._cluster.request("GET", kinds.SESSIONS.path(), limit=1)
        self._trusted_after_version = int(listing["metadata"]["resourceVersion"])

    async def authenticate(self, headers: Mapping[str, str]) -> User:
        """Return the user whom a request's headers identify, or refuse it with 401."""
        session_secret = headers.get(session.HEADER)
        if session_secret:
            return await self._authenticate_session(session_secret)
        token = bearer_token(headers)
        user = await self.review_token(token) or await self.review_token(token, API_AUDIENCE)
        if not user:
            raise HttpError(401, "Kubernetes does not accept this token. It may have expired.")
        return user

    async def review_token(self, token: str, audience: str = "") -> User | None:
        """Return the token's user, or None if Kubernetes does not accept it for this audience.

        Without an audience, the token must be one for the API server.
        """
        audiences = [audience] if audience else []
        review = {"metadata": {}, "spec": {"token": token, "audiences": audiences}}
        status = (await self._cluster.create(kinds.TOKEN_REVIEWS, review))["status"]
        has_audience = not audience or audience in status.get("audiences", [])
        if status.get("authenticated") and has_audience:
            return User.model_validate(status["user"])
        return None

    async def delete_expired_sessions(self, _key: ObjectKey) -> Requeue:
        async for page in self._cluster.list_pages(kinds.SESSIONS):
            for manifest in page["items"] or []:
                if self._has_expired(manifest):
                    await self._cluster.delete(kinds.SESSIONS, "", manifest["metadata"]["name"])
        return Requeue(self._clock.now() + _SWEEP_INTERVAL)

    async def _is_forged_session_refused(self) -> bool:
        forged = session.session_manifest(User(username="somebody-else"), "")
        try:
            await self._cluster.request("POST", kinds.SESSIONS.path(), forged, dryRun="All")
        except ApiError as error:
            return _SESSION_POLICY in error.message
        return False

    async def _authenticate_session(self, secret: str) -> User:
        manifest = await self._cluster.get(kinds.SESSIONS, "", session.session_name(secret))
        if not manifest or not self._is_trusted(manifest) or self._has_expired(manifest):
            raise HttpError(401, "The session has expired.")
        return User.model_validate(manifest["spec"]["user"])

    def _is_trusted(self, manifest: Manifest) -> bool:
        return int(manifest["metadata"]["resourceVersion"]) > self._trusted_after_version

    def _has_expired(self, manifest: Manifest) -> bool:
        created_at = Metadata.model_validate(manifest["metadata"]).creation_timestamp
        return created_at + session.LIFETIME < self._clock.now()
