"""What a pod's token opens: the folder of the one run whose status names that pod."""

import asyncio
import time
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from kubedag.resources.dagrun import DAGRun
from kubedag.server.auth.authorizer import Authorizer
from kubedag.server.http.errors import HttpError
from kubedag.server.runs.archiver import RunArchiver
from kubedag.settings import ServerAccess
from kubedag_runner.names import digest
from kubedag_runner.records.shipment import AUDIENCE, MAX_BATCH, WORKSPACE, Piece

_POD_UID = "authentication.kubernetes.io/pod-uid"
_REVIEW_SECONDS = 30
_IDLE_SECONDS = 600
_MOST_PIECES = 1_000_000


@dataclass(slots=True)
class PodCredential:
    run: DAGRun
    allowance: int
    used_at: float = 0
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    """One shipment at a time: they keep their order, and one pod takes little memory."""
    first_asked: dict[str, datetime] = field(default_factory=dict)
    """Since when each of its containers has been waited for."""
    _sizes: dict[int, int] = field(default_factory=dict)
    _used: Counter[str] = field(default_factory=Counter)

    def charge(self, piece: Piece) -> None:
        """A runner keeps to the limits by itself, and says so. This is for a step with its
        token."""
        is_bundle = piece.key.startswith("bundles/") or piece.key.endswith(WORKSPACE)
        kind = "records" if piece.is_document else "workspaces" if is_bundle else "logs"
        more = len(piece.data) - self._sizes.get(key := hash((piece.key, piece.part)), 0)
        if self._used[kind] + more > self.allowance or len(self._sizes) >= _MOST_PIECES:
            raise HttpError(413, f"The run has stored as many {kind} as a run may.")
        self._sizes[key] = len(piece.data)
        self._used[kind] += more


class PodAuthenticator:
    def __init__(self, gate: Authorizer, archive: RunArchiver, limits: ServerAccess) -> None:
        self._gate, self._archive = gate, archive
        self._allowance = limits.max_run_size + limits.max_workspace_size + MAX_BATCH
        self._pods: dict[str, tuple[str, str, float]] = {}
        """By token: the namespace, the pod, and when Kubernetes said so."""
        self._grants: dict[str, PodCredential] = {}

    async def of(self, token: str, name: str) -> PodCredential:
        namespace, pod = await self._pod(token)
        run = self._archive.runs.get(namespace, name)
        if not run or run.status.pod_uid != pod:
            await self._archive.refresh(namespace, name)
            run = self._archive.runs.get(namespace, name)
        grant = self._grants.get(pod)
        if run and _is_open_to(run, pod):
            grant = self._grants.setdefault(pod, PodCredential(run, self._allowance))
            grant.run = run
        # A pod whose DAGRun was deleted may still say how it ended.
        elif run or not grant or grant.run.name != name:
            raise HttpError(
                403, "Only the run's own pod may do this, and only until the run is stored."
            )
        grant.used_at = time.monotonic()
        return grant

    async def _pod(self, token: str) -> tuple[str, str]:
        known = self._pods.get(key := digest(token))
        if not known or known[2] + _REVIEW_SECONDS < time.monotonic():
            user = await self._gate.review(token, AUDIENCE)
            if (
                not user
                or not user.extra.get(_POD_UID)
                or not user.username.startswith("system:serviceaccount:")
            ):
                raise HttpError(401, "This is not a pod's token for the run store.")
            known = user.username.split(":")[2], user.extra[_POD_UID][0], time.monotonic()
            self._pods[key] = known
        return known[:2]

    async def sweep(self, _lane: str, _name: str) -> datetime:
        moment = time.monotonic()
        self._pods = {k: v for k, v in self._pods.items() if v[2] + _REVIEW_SECONDS > moment}
        for pod, grant in list(self._grants.items()):
            run = self._archive.runs.get(grant.run.namespace, grant.run.name)
            if not _is_open_to(run, pod) if run else grant.used_at + _IDLE_SECONDS < moment:
                del self._grants[pod]
        return datetime.now(UTC) + timedelta(minutes=1)


def _is_open_to(run: DAGRun, pod: str) -> bool:
    return run.status.pod_uid == pod and (not run.is_finished or run.status.is_delivering)
