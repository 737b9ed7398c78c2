"""Everything that one pull or publication works with."""

from dataclasses import dataclass

from kubedag.cluster.dags import DAGClient
from kubedag.gitsync.repository import Repository
from kubedag.gitsync.state import SyncRecord
from kubedag.store.objects import ObjectStore
from kubedag.tenancy.config import Tenant
from kubedag.tenancy.repositories import SyncRepository
from kubedag_runner.clock import Clock


@dataclass(frozen=True, slots=True)
class SyncContext:
    """One operation in one namespace. Its creator holds the lock, and stores the record."""

    tenant: Tenant
    upstream: SyncRepository
    repository: Repository
    record: SyncRecord
    dags: DAGClient
    objects: ObjectStore
    clock: Clock
    changes: dict[str, str]
    """Filled with each DAG that the operation writes: created, updated or deleted."""

    @property
    def namespace(self) -> str:
        return self.tenant.resource.name
