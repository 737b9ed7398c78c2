"""Keeps two new Namespaces whose short IDs collide from both passing admission.

A short ID names a namespace's folder in the run store. The cache cannot show a Namespace that is
still in admission, perhaps at another replica. So admission reserves the ID with a Lease, and holds
it until the object has had time to appear.
"""

from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.lease import Lease
from kubedag.cluster.workqueue import WorkQueue
from kubedag.settings import Settings
from kubedag.tenancy import naming
from kubedag_runner.clock import Clock
from kubedag_runner.names import namespace_short_id

_RESERVATION_SECONDS = 5


class ShortIdReservations:
    """The short IDs that this replica has reserved for Namespaces that are being created."""

    def __init__(
        self, cluster: KubernetesClient, settings: Settings, queue: WorkQueue, clock: Clock
    ) -> None:
        self._cluster = cluster
        self._settings = settings
        self._queue = queue
        self._clock = clock
        self._leases: dict[str, Lease] = {}

    def is_reserved_for(self, name: str) -> bool:
        return name in self._leases

    async def reserve(self, name: str) -> None:
        """Reserve a new Namespace's short ID. Raises KubedagError if another name holds it."""
        lease_key = ObjectKey(self._settings.namespace, f"kubedag-id-{namespace_short_id(name)}")
        lease = Lease(self._cluster, lease_key, identity=name, clock=self._clock)
        if not await lease.acquire_or_renew():
            naming.check_name(name, self._settings, taken=[lease.holder])
        self._leases[name] = lease
        self._queue.add_after(_RESERVATION_SECONDS, self._release, ObjectKey("", name))

    async def _release(self, key: ObjectKey) -> None:
        lease = self._leases.pop(key.name, None)
        if lease:
            await lease.release()
