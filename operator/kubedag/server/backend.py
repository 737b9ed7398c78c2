"""The server's state and background work, which every route reaches through one `Backend`.

Nothing runs in the background unsupervised. The watches run under a `Supervisor`, which restarts
them. Each other job has a `WorkQueue` of its own, which retries it, so no job delays another.
"""

from datetime import timedelta
from functools import partial
from typing import Any, Self

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.dags import DAGClient
from kubedag.cluster.errors import ApiError
from kubedag.cluster.informer import Informer
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Reconcile, WorkQueue
from kubedag.resources.base import API_VERSION
from kubedag.resources.namespace import Namespace
from kubedag.server.audit.auditor import Auditor
from kubedag.server.auth.authenticator import Authenticator
from kubedag.server.auth.authorizer import Authorizer
from kubedag.server.auth.pods import PodAuthenticator
from kubedag.server.locking.locks import Locks
from kubedag.server.namespaces.cleanup import delete_namespace_data
from kubedag.server.namespaces.tenants import TenantLister
from kubedag.server.runs.archiver import RunArchiver
from kubedag.server.runs.compactor import RunCompactor
from kubedag.server.runs.creation import RunCreator
from kubedag.server.runs.previews import Previews
from kubedag.server.runs.quotas import StoreQuotas
from kubedag.server.runs.retention import HistoryRetention
from kubedag.server.runs.uploads import UploadReceiver
from kubedag.server.sync.service import GitSyncService
from kubedag.settings import Settings
from kubedag.store.objects import ObjectStore
from kubedag.store.pack_reader import PackReader
from kubedag.tenancy.validation import DefinitionCache
from kubedag_runner.clock import Clock
from kubedag_runner.names import DEFAULT_NAMESPACE
from kubedag_runner.system.supervisor import Supervisor

_ADMISSION_POLL_SECONDS = 0.5


class Backend:
    """The cluster, the caches of its objects, the store, and the services built on them.

    Entering it as a context manager fills the caches and starts the background work. Leaving it
    stops that work.
    """

    def __init__(
        self,
        cluster: KubernetesClient,
        objects: ObjectStore,
        settings: Settings,
        clock: Clock,
        own_address: str = "",
    ) -> None:
        """`own_address` is the `host:port` at which other replicas reach this one, if any do."""
        self.cluster = cluster
        self.objects = objects
        self.settings = settings
        self.clock = clock
        self.supervisor = Supervisor(clock)
        self._queues: list[WorkQueue] = []

        self.namespaces = Informer(kinds.NAMESPACES, Namespace.model_validate)
        self.dags = DAGClient(cluster)
        self.tenants = TenantLister(self.namespaces, settings)
        self.definitions = DefinitionCache()

        self.locks = Locks(cluster, settings, self.supervisor, clock)

        self.previews = Previews(
            objects, settings.runner.store, own_address, self._create_queue(), clock
        )
        self.archiver = RunArchiver(
            cluster, PackReader(objects), self.previews.find, self._create_queue, clock
        )
        self.compactor = RunCompactor(
            self.archiver, self.locks, self._create_queue(), is_shared=bool(settings.s3.bucket)
        )
        self.quotas = StoreQuotas(objects, self.namespaces, settings, self._create_queue(), clock)
        self.uploads = UploadReceiver(objects, self.previews, self.quotas, self.compactor)
        self.previews.stored_handlers.append(self.compactor.compact_or_discard_soon)
        self.archiver.history_deletion_handlers.append(self.quotas.note_deletion)
        self.run_creator = RunCreator(cluster, self.archiver)
        self.retention = HistoryRetention(
            self.archiver, self.dags, self.tenants, self.definitions, self._create_queue(), clock
        )
        self.auditor = Auditor(
            objects, self._create_queue(), timedelta(days=settings.audit.retention_days), clock
        )
        self.git_sync = GitSyncService(
            cluster=cluster,
            objects=objects,
            settings=settings,
            namespaces=self.namespaces,
            dags=self.dags,
            tenants=self.tenants,
            locks=self.locks,
            auditor=self.auditor,
            clock=clock,
        )

        self.authenticator = Authenticator(cluster, clock)
        self.authorizer = Authorizer(cluster)
        self.pod_authenticator = PodAuthenticator(
            self.authenticator, self.archiver, settings.runner.store, clock
        )

        self._sync_queue = self._create_queue()
        self.namespaces.add_handler(self._on_namespace_change)

    async def __aenter__(self) -> Self:
        try:
            await self._start()
        except BaseException:
            await self._stop()
            raise
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await self._stop()

    @property
    def informers(self) -> list[Informer[Any]]:
        return [self.namespaces, self.dags, self.archiver.runs]

    @property
    def is_idle(self) -> bool:
        """Whether no background job is queued or running. One that waits for a timer is neither."""
        return all(queue.is_idle for queue in self._queues)

    async def _start(self) -> None:
        await self.authenticator.wait_for_session_policy()
        await self._wait_until_runs_are_admitted()
        for informer in self.informers:
            await informer.relist(self.cluster)
            watch = partial(informer.watch, self.cluster, self.clock)
            self.supervisor.start(f"watch {informer.kind.plural}", watch)
        self._add_periodic_job(self.authenticator.delete_expired_sessions)
        self._add_periodic_job(self.pod_authenticator.forget_expired)
        self._add_periodic_job(self.auditor.delete_expired_records)
        for queue in self._queues:
            queue.start()

    async def _stop(self) -> None:
        for queue in self._queues:
            await queue.stop()
        await self.previews.store_all()
        await self.supervisor.stop()

    async def _wait_until_runs_are_admitted(self) -> None:
        """Wait until the API server can admit a DAGRun.

        It cannot for some seconds after an install. The server starts to listen only afterwards,
        so that `helm --wait` covers those seconds.
        """
        probe = {
            "apiVersion": API_VERSION,
            "kind": "DAGRun",
            "metadata": {"generateName": "probe-"},
            "spec": {"dag": "probe"},
        }
        path = kinds.RUNS.path(DEFAULT_NAMESPACE)
        while True:
            try:
                await self.cluster.request("POST", path, probe, dryRun="All")
                return
            except ApiError as error:
                if error.code != 503:
                    return
            await self.clock.sleep(_ADMISSION_POLL_SECONDS)

    def _create_queue(self) -> WorkQueue:
        queue = WorkQueue(self.clock)
        self._queues.append(queue)
        return queue

    def _add_periodic_job(self, job: Reconcile) -> None:
        """Run a job of no namespace at start-up, and then whenever it asks to be requeued."""
        self._create_queue().add(job, ObjectKey(namespace=""))

    def _on_namespace_change(
        self, key: ObjectKey, old: Namespace | None, new: Namespace | None
    ) -> None:
        # A Namespace is cluster-scoped, but the work for it goes into the queues under its name.
        work_key = ObjectKey(namespace=key.name)
        if not old:
            self.retention.start_sweeping(key.name)
        if new and (not old or old.spec != new.spec):
            self._sync_queue.add(self.git_sync.auto_sync, work_key)
        if old and not new:
            # It shares git sync's queue, so that no automatic pull stores its state afterwards.
            self._sync_queue.add(self._clean_up_namespace, work_key)

    async def _clean_up_namespace(self, key: ObjectKey) -> None:
        is_recreated = self.namespaces.get("", key.namespace) is not None
        if not is_recreated:
            await delete_namespace_data(self.objects, key.namespace)
