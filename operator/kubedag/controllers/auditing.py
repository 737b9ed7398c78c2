"""Tells the audit log what people change through Kubernetes.

Only admission knows who asked, and it comes before the outcome. So a request is held until its
effect shows in the cluster, and counts as refused if none does.
"""

from collections import deque
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.informer import Informer
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue, WorkQueue
from kubedag.controllers.cache import ClusterCache, RunInformer
from kubedag.controllers.server_client import ServerClient
from kubedag.resources.audit import AuditRecord, changed_fields
from kubedag.resources.base import Manifest, Metadata
from kubedag.resources.dagrun import RETRY_ANNOTATION, STOP_ANNOTATION
from kubedag_runner.clock import Clock
from kubedag_runner.names import DEFAULT_NAMESPACE

_SECONDS_TO_TAKE_EFFECT = 5
_FLUSH_INTERVAL = timedelta(seconds=1)
_MAX_UNSENT_RECORDS = 50_000
_BATCH_SIZE = 500
_ACTION_NOUNS = {kinds.DAGS: "dag", kinds.RUNS: "run", kinds.NAMESPACES: "namespace"}


@dataclass(frozen=True, slots=True)
class _PendingRequest:
    """A request that passed through admission, and whose outcome is not known yet."""

    informer: Informer[Any]
    operation: str
    metadata: Metadata
    record: AuditRecord
    deadline: float

    def has_taken_effect(self, current: Metadata | None) -> bool:
        """Whether the object's current metadata shows that the request was carried out."""
        requested = self.metadata
        if not current or current.uid != requested.uid:
            return self.operation == "DELETE" or self.informer.was_deleted(requested.uid)
        if self.operation == "DELETE":
            return current.deletion_timestamp is not None
        is_newer = int(current.resource_version) > int(requested.resource_version or 0)
        return is_newer and current.generation >= requested.generation


class AdmissionAuditor:
    """Turns admission requests into audit records, and sends them to the server in batches."""

    def __init__(
        self,
        cache: ClusterCache,
        cluster: KubernetesClient,
        server: ServerClient,
        queue: WorkQueue,
        clock: Clock,
    ) -> None:
        self._cache = cache
        self._cluster = cluster
        self._server = server
        self._queue = queue
        self._clock = clock
        self._pending: dict[Hashable, _PendingRequest] = {}
        self._unsent: deque[AuditRecord] = deque(maxlen=_MAX_UNSENT_RECORDS)

    def record(self, informer: Informer[Any], request: Mapping[str, Any]) -> None:
        """Hold a request until its outcome is known. `request` is a Kopf handler's arguments."""
        old = dict(request["old"] or {})
        new = dict(request["new"] or {})
        user = request["userinfo"]["username"]
        metadata = Metadata.model_validate((new or old)["metadata"])
        action = f"{_verb(request['operation'], old, new)}_{_ACTION_NOUNS[informer.kind]}"
        record = AuditRecord(
            namespace=metadata.namespace or metadata.name,
            user=user,
            via="kubectl",
            action=action,
            object=_describe_object(informer.kind, old, new),
        )
        # For a Namespace, which log takes the record depends on the outcome, so that waits.
        if metadata.namespace:
            record = self._in_existing_log(record)
        # The API server asks again when it repeats a write after a conflict.
        request_key = (metadata.uid, metadata.generation, user, action)
        self._pending[request_key] = _PendingRequest(
            informer,
            request["operation"],
            metadata.replace(annotations={}, labels={}),
            record,
            deadline=self._clock.monotonic() + _SECONDS_TO_TAKE_EFFECT,
        )
        if len(self._pending) == 1:
            self._queue.add(self._flush, ObjectKey(""))

    async def _flush(self, _key: ObjectKey) -> Requeue:
        await self._resolve_pending_requests()
        await self._send_records()
        if self._pending or self._unsent:
            return Requeue(self._clock.now() + _FLUSH_INTERVAL)
        return Requeue()

    async def _resolve_pending_requests(self) -> None:
        for request_key, request in list(self._pending.items()):
            outcome = await self._find_outcome(request)
            if not outcome:
                continue
            record = request.record
            if not request.metadata.namespace:
                record = self._in_existing_log(record)
            self._unsent.append(record.replace(outcome=outcome))
            del self._pending[request_key]

    async def _find_outcome(self, request: _PendingRequest) -> str | None:
        """Return "done" or "refused", or None while the request may still take effect."""
        key = ObjectKey(request.metadata.namespace, request.metadata.name)
        informer = request.informer
        cached = informer.get_any(*key) if isinstance(informer, RunInformer) else informer.get(*key)
        if request.has_taken_effect(cached.metadata if cached else None):
            return "done"
        if self._clock.monotonic() < request.deadline:
            return None
        # The cache may lag, so ask the API server before calling the request refused.
        manifest = await self._cluster.get(request.informer.kind, *key)
        current = Metadata.model_validate(manifest["metadata"]) if manifest else None
        return "done" if request.has_taken_effect(current) else "refused"

    async def _send_records(self) -> None:
        while self._unsent:
            size = min(_BATCH_SIZE, len(self._unsent))
            batch = [self._unsent.popleft() for _ in range(size)]
            if not await self._server.add_to_audit_log(batch):
                self._unsent.extendleft(reversed(batch))
                return

    def _in_existing_log(self, record: AuditRecord) -> AuditRecord:
        """Move a record to the log of `default` if its namespace is not enabled for kubedag."""
        if self._cache.namespaces.get("", record.namespace):
            return record
        qualified_name = f"{record.namespace}/{record.object}".strip("/")
        return record.replace(namespace=DEFAULT_NAMESPACE, object=qualified_name)


def _verb(operation: str, old: Manifest, new: Manifest) -> str:
    """Name the change. An update that sets a request annotation is a stop or a retry."""
    if old and new:
        changed = changed_fields(
            old["metadata"].get("annotations", {}), new["metadata"].get("annotations", {})
        )
        if STOP_ANNOTATION in changed:
            return "stop"
        if RETRY_ANNOTATION in changed:
            return "retry"
    return operation.lower()


def _describe_object(kind: kinds.Kind, old: Manifest, new: Manifest) -> str:
    """Return a DAG's name, a run's DAG and name, or the fields of a Namespace that changed."""
    manifest = new or old
    name: str = manifest["metadata"]["name"]
    if kind == kinds.RUNS:
        return f"{manifest['spec']['dag']}/{name}"
    if kind == kinds.DAGS:
        return name
    if old and new:
        return ", ".join(changed_fields(old.get("spec", {}), new.get("spec", {})))
    return ""
