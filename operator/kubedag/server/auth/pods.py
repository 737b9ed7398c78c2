"""Authenticates a run's pod. Its token opens only the run whose status names that pod."""

import asyncio
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.resources.dagrun import DAGRun
from kubedag.server.auth.authenticator import Authenticator
from kubedag.server.auth.upload_quota import UploadQuota
from kubedag.server.http.errors import HttpError
from kubedag.server.runs.archiver import RunArchiver
from kubedag.settings import ServerAccess
from kubedag_runner.clock import Clock
from kubedag_runner.names import digest
from kubedag_runner.protocol.endpoints import TOKEN_AUDIENCE
from kubedag_runner.protocol.uploads import MAX_BODY_BYTES

_POD_UID_CLAIM = "authentication.kubernetes.io/pod-uid"
_REVIEW_TTL_SECONDS = 30
_IDLE_SECONDS_AFTER_DELETION = 600
_SWEEP_INTERVAL = timedelta(minutes=1)


@dataclass(slots=True)
class PodCredential:
    """An authenticated pod, and what the server remembers of it between its requests."""

    run: DAGRun
    quota: UploadQuota
    last_used_at: float = 0
    stored_uploads: int = 0
    upload_lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Allows one upload at a time, so that they keep their order and a pod takes little memory."""
    waiting_since: dict[str, datetime] = field(default_factory=dict)
    """When the pod first asked for the state of each of its containers and Jobs."""


class _ReviewedPod(NamedTuple):
    namespace: str
    uid: str
    expires_at: float
    """When Kubernetes must be asked about the token again."""


class PodAuthenticator:
    """Turns the token of a run's pod into its `PodCredential`."""

    def __init__(
        self,
        authenticator: Authenticator,
        archiver: RunArchiver,
        limits: ServerAccess,
        clock: Clock,
    ) -> None:
        self._authenticator = authenticator
        self._archiver = archiver
        self._clock = clock
        self._quota_bytes = limits.max_run_size + limits.max_workspace_size + MAX_BODY_BYTES
        self._pods_by_token_digest: dict[str, _ReviewedPod] = {}
        self._credentials_by_pod_uid: dict[str, PodCredential] = {}

    async def authenticate(self, token: str, run_name: str) -> PodCredential:
        """Return the credential of the run's own pod, or refuse the request with 401 or 403."""
        pod = await self._review_token(token)
        run = await self._find_run(pod, run_name)
        credential = self._credentials_by_pod_uid.get(pod.uid)
        # A pod whose DAGRun was deleted may still say how it ended.
        is_pod_of_deleted_run = (
            credential and credential.run.name == run_name and not self._exists(credential.run)
        )
        if run and _accepts_requests_from(run, pod.uid):
            credential = credential or PodCredential(run, UploadQuota(self._quota_bytes))
            credential.run = run
            self._credentials_by_pod_uid[pod.uid] = credential
        elif not credential or not is_pod_of_deleted_run:
            raise HttpError(
                403, "Only the run's own pod may do this, and only until the run is stored."
            )
        credential.last_used_at = self._clock.monotonic()
        return credential

    async def forget_expired(self, _key: ObjectKey) -> Requeue:
        """Drop old token reviews, and the credentials of pods that can make no more requests."""
        now = self._clock.monotonic()
        for token_digest, pod in list(self._pods_by_token_digest.items()):
            if pod.expires_at <= now:
                del self._pods_by_token_digest[token_digest]
        for pod_uid, credential in list(self._credentials_by_pod_uid.items()):
            run = self._archiver.runs.get_whole(credential.run.namespace, credential.run.name)
            if self._exists(credential.run):
                has_expired = not run or not _accepts_requests_from(run, pod_uid)
            else:
                has_expired = credential.last_used_at + _IDLE_SECONDS_AFTER_DELETION < now
            if has_expired:
                del self._credentials_by_pod_uid[pod_uid]
        return Requeue(self._clock.now() + _SWEEP_INTERVAL)

    async def _review_token(self, token: str) -> _ReviewedPod:
        token_digest = digest(token)
        pod = self._pods_by_token_digest.get(token_digest)
        if pod and pod.expires_at >= self._clock.monotonic():
            return pod
        user = await self._authenticator.review_token(token, TOKEN_AUDIENCE)
        is_service_account = user and user.username.startswith("system:serviceaccount:")
        if not (user and is_service_account and user.extra.get(_POD_UID_CLAIM)):
            raise HttpError(401, "This is not a pod's token for the run store.")
        pod = _ReviewedPod(
            namespace=user.username.split(":")[2],
            uid=user.extra[_POD_UID_CLAIM][0],
            expires_at=self._clock.monotonic() + _REVIEW_TTL_SECONDS,
        )
        self._pods_by_token_digest[token_digest] = pod
        return pod

    async def _find_run(self, pod: _ReviewedPod, name: str) -> DAGRun | None:
        run = self._archiver.runs.get_whole(pod.namespace, name)
        if run and run.status.pod_uid == pod.uid:
            return run
        # The cache may lag, so ask the API server before refusing the pod.
        await self._archiver.sync_from_cluster(pod.namespace, name)
        return self._archiver.runs.get_whole(pod.namespace, name)

    def _exists(self, run: DAGRun) -> bool:
        """A run that was deleted and created again has the same name, and is another run."""
        current = self._archiver.runs.get_identity(run.namespace, run.name)
        return current is not None and current.uid == run.metadata.uid


def _accepts_requests_from(run: DAGRun, pod_uid: str) -> bool:
    is_open = not run.is_finished or run.status.is_uploading
    return is_open and run.status.pod_uid == pod_uid
