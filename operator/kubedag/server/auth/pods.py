"""Authenticates a run's pod. Its token opens only the run whose status names that pod."""

import asyncio
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.resources.dagrun import DAGRun
from kubedag.server.auth.authenticator import Authenticator
from kubedag.server.http.errors import HttpError
from kubedag.server.runs.archiver import RunArchiver
from kubedag.settings import ServerAccess
from kubedag_runner.clock import Clock
from kubedag_runner.names import digest
from kubedag_runner.protocol.endpoints import TOKEN_AUDIENCE
from kubedag_runner.protocol.uploads import MAX_BODY_BYTES, WORKSPACE_ARCHIVE, Piece

_POD_UID_CLAIM = "authentication.kubernetes.io/pod-uid"
_REVIEW_TTL_SECONDS = 30
_IDLE_SECONDS_AFTER_DELETION = 600
_SWEEP_INTERVAL = timedelta(minutes=1)
_MAX_PIECES_PER_POD = 1_000_000


class UploadQuota:
    """Limits what one pod stores, for records, workspaces and logs separately.

    A runner keeps to the limits by itself, and says so. This is for a step that uses its token.
    """

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._used_bytes: Counter[str] = Counter()
        # By the hash of key and part, which takes less memory than they do.
        self._piece_sizes: dict[int, int] = {}

    def charge(self, piece: Piece) -> None:
        """Count a piece, or refuse it with 413. One that is sent again counts only its growth."""
        category = _category_of(piece)
        piece_id = hash((piece.key, piece.part))
        growth = len(piece.data) - self._piece_sizes.get(piece_id, 0)
        is_too_large = self._used_bytes[category] + growth > self._max_bytes
        if is_too_large or len(self._piece_sizes) >= _MAX_PIECES_PER_POD:
            raise HttpError(413, f"The run has stored as many {category} as a run may.")
        self._piece_sizes[piece_id] = len(piece.data)
        self._used_bytes[category] += growth


def _category_of(piece: Piece) -> str:
    if piece.is_document:
        return "records"
    if piece.key.startswith("bundles/") or piece.key.endswith(WORKSPACE_ARCHIVE):
        return "workspaces"
    return "logs"


@dataclass(slots=True)
class PodCredential:
    """An authenticated pod, and what the server remembers of it between its requests."""

    run: DAGRun
    quota: UploadQuota
    last_used_at: float = 0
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
            credential and credential.run.name == run_name and not _is_same(run, credential.run)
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
            run = self._archiver.runs.get(credential.run.namespace, credential.run.name)
            if run and _is_same(run, credential.run):
                has_expired = not _accepts_requests_from(run, pod_uid)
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
        run = self._archiver.runs.get(pod.namespace, name)
        if run and run.status.pod_uid == pod.uid:
            return run
        # The cache may lag, so ask the API server before refusing the pod.
        await self._archiver.sync_from_cluster(pod.namespace, name)
        return self._archiver.runs.get(pod.namespace, name)


def _is_same(current: DAGRun | None, known: DAGRun) -> bool:
    """A run that was deleted and created again has the same name, and is another run."""
    return current is not None and current.metadata.uid == known.metadata.uid


def _accepts_requests_from(run: DAGRun, pod_uid: str) -> bool:
    is_open = not run.is_finished or run.status.is_uploading
    return is_open and run.status.pod_uid == pod_uid
