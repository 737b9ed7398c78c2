"""Assembles one replica of the operator, and configures Kopf for it."""

import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from itertools import repeat
from typing import Any, Protocol

import kopf

from kubedag.controllers.context import OperatorContext
from kubedag.controllers.dag import DAGReconciler
from kubedag.controllers.dagrun import DAGRunReconciler
from kubedag.controllers.finished_run_limits import FinishedRunLimiter
from kubedag.controllers.leader import LeaderElector
from kubedag.controllers.namespace import NamespaceReconciler
from kubedag.controllers.plan_collector import PlanCollector
from kubedag.controllers.pod import PodReconciler
from kubedag.controllers.store_usage import StoreUsagePoller
from kubedag.controllers.volume_claim import VolumeClaimReconciler
from kubedag.controllers.webhook_registration import WEBHOOK_CONFIGURATION, WebhookRegistration
from kubedag.controllers.webhook_server import WebhookServer
from kubedag_runner.system import tls

_KOPF_RETRY_SECONDS = 2
_WATCH_SECONDS = 600
_KOPF_PAGE_SIZE = 500


class Reconciler(Protocol):
    """What the operator needs from the reconciler of each kind."""

    def watch(self) -> None:
        """Subscribe to the changes that wake this reconciler."""

    def resync(self) -> None:
        """Enqueue every object, because a new leader cannot know what is left to do."""


@asynccontextmanager
async def run_controllers(
    context: OperatorContext, registration: WebhookRegistration
) -> AsyncIterator[None]:
    """Fill the cache, and run the reconcilers and the background tasks. Start Kopf inside this."""
    run_limiter = FinishedRunLimiter(context)
    # A change enqueues work in this order. RBAC comes before the runs that need it, and those
    # before DAGs, of which thousands may have nothing to do.
    reconcilers: list[Reconciler] = [
        NamespaceReconciler(context),
        DAGRunReconciler(context),
        PodReconciler(context),
        DAGReconciler(context, run_limiter),
        VolumeClaimReconciler(context),
        run_limiter,
        PlanCollector(context),
        StoreUsagePoller(context),
    ]
    for reconciler in reconcilers:
        reconciler.watch()

    def resync() -> None:
        for reconciler in reconcilers:
            reconciler.resync()

    # Until this replica leads, changes only update the cache.
    await context.queue.stop()
    await context.cache_sync.relist()
    finished_runs = context.cache.runs.finished
    await finished_runs.relist(context.cluster)
    await registration.publish(WEBHOOK_CONFIGURATION)
    context.new_replica_queue().add(registration.publish, WEBHOOK_CONFIGURATION)
    try:
        for queue in context.replica_queues:
            queue.start()
        watch_finished_runs = partial(finished_runs.watch, context.cluster, context.clock)
        context.supervisor.start("watch finished runs", watch_finished_runs)
        context.supervisor.start("leader election", LeaderElector(context, resync).run)
        yield
    finally:
        await context.supervisor.stop()
        for queue in context.replica_queues:
            await queue.stop()


class _ConnectionInfo(kopf.ConnectionInfo):
    """Checks the API server's certificate as kubectl does."""

    def as_ssl_context(self) -> ssl.SSLContext:
        return tls.relax(super().as_ssl_context())


@kopf.on.login()
def log_in(**arguments: Any) -> kopf.ConnectionInfo | None:
    """Give Kopf the credentials that `kubedag.cluster.client.connect` uses, in the same order."""
    login = kopf.login_with_kubeconfig(**arguments) or kopf.login_with_service_account(**arguments)
    return _ConnectionInfo(**vars(login)) if login else None


@kopf.on.probe(id="tasks", errors=kopf.ErrorsMode.PERMANENT)
async def check_background_tasks(memo: OperatorContext, **_: Any) -> str:
    """Fail the health check while a background task keeps crashing, so the pod is restarted."""
    crash_looping = memo.supervisor.crash_looping()
    if crash_looping:
        raise kopf.PermanentError(f"These tasks keep crashing: {', '.join(crash_looping)}.")
    return "ok"


def kopf_arguments(
    context: OperatorContext, webhook_server: WebhookServer, health_url: str
) -> dict[str, Any]:
    """Return the arguments of `kopf.operator`, which runs watches, webhooks and the probe."""
    settings = kopf.OperatorSettings()
    settings.posting.enabled = False
    settings.scanning.disabled = True
    settings.persistence.diffbase_storage = _NoDiffBase()
    # By default Kopf ends the process after the API server has been down for a minute.
    settings.networking.error_backoffs = repeat(_KOPF_RETRY_SECONDS)
    settings.watching.server_timeout = _WATCH_SECONDS
    settings.watching.client_timeout = _WATCH_SECONDS + 60
    settings.watching.chunk_size = _KOPF_PAGE_SIZE
    settings.admission.server = webhook_server
    for informer in context.cache.informers():
        # Always with the group, because two kinds are called Namespace.
        selector = (informer.kind.group, informer.kind.version, informer.kind.plural)
        if informer.label_selector:
            settings.watching.label_selectors[selector] = informer.label_selector
        if informer.field_selector:
            settings.watching.field_selectors[selector] = informer.field_selector
    return {
        "memo": context,
        "settings": settings,
        "clusterwide": True,
        # LeaderElector replaces Kopf's peering, which would also pause the webhooks' caches.
        "standalone": True,
        "liveness_endpoint": health_url,
    }


class _NoDiffBase(kopf.DiffBaseStorage):
    """Keeps Kopf from copying each object at each event, which only change handlers need."""

    def build(self, **_: Any) -> kopf.BodyEssence:
        return {}

    def fetch(self, **_: Any) -> None:
        return None

    def store(self, **_: Any) -> None:
        return None
