"""Runs git sync: one operation at a time in each namespace, and namespaces concurrently."""

import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import timedelta
from pathlib import Path

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.dags import DAGClient
from kubedag.cluster.informer import Informer
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.gitsync.context import SyncContext
from kubedag.gitsync.pulling import Pull
from kubedag.gitsync.repository import GIT_TIMEOUT_SECONDS, open_repository
from kubedag.gitsync.state import SyncRecord
from kubedag.resources.audit import AuditRecord, Outcome
from kubedag.resources.namespace import GitSyncStatus, Namespace
from kubedag.server.audit.auditor import Auditor
from kubedag.server.http.errors import HttpError
from kubedag.server.locking.locks import Locks
from kubedag.server.namespaces.tenants import TenantLister
from kubedag.server.sync.credentials import load_credentials
from kubedag.settings import Settings
from kubedag.store.objects import ObjectStore, map_concurrently
from kubedag.tenancy.repositories import sync_repository, sync_settings
from kubedag_runner.clock import Clock
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import namespace_short_id

_RETRY_SECONDS = 30
"""An automatic pull that failed is repeated after this long, if its interval is longer."""
_LOCK_TIMEOUT_SECONDS = 2 * GIT_TIMEOUT_SECONDS
_MAX_STATUS_ERROR_CHARS = 1000
_AUTO_SYNC_USER = "kubedag:git-sync"
_AUDIT_ACTIONS = {"created": "create_dag", "updated": "update_dag", "deleted": "delete_dag"}


class GitSyncService:
    """Gives a pull or a publication its lock, repository and state, and reports its result."""

    def __init__(
        self,
        *,
        cluster: KubernetesClient,
        objects: ObjectStore,
        settings: Settings,
        namespaces: Informer[Namespace],
        dags: DAGClient,
        tenants: TenantLister,
        locks: Locks,
        auditor: Auditor,
        clock: Clock,
    ) -> None:
        self._cluster = cluster
        self._objects = objects
        self._settings = settings
        self._namespaces = namespaces
        self._dags = dags
        self._tenants = tenants
        self._locks = locks
        self._auditor = auditor
        self._clock = clock

    async def auto_sync(self, key: ObjectKey) -> Requeue | None:
        """Pull a namespace that has `autoSync`, and say when its next pull is due."""
        namespace = self._namespaces.get("", key.namespace)
        settings = sync_settings(namespace, self._settings) if namespace else None
        if not settings or not settings.auto_sync.enabled:
            return None
        delay_seconds = settings.auto_sync.interval
        previous_error = (await self.read_record(key.namespace)).error
        try:
            await self.pull(key.namespace, _AUTO_SYNC_USER)
        except KubedagError as error:
            delay_seconds = min(delay_seconds, _RETRY_SECONDS)
            # The cause is in the Namespace's status. The audit log gets each new failure once.
            if str(error) != previous_error:
                await self._audit(key.namespace, _AUTO_SYNC_USER, "pull", outcome="failed")
        return Requeue(self._clock.now() + timedelta(seconds=delay_seconds))

    async def pull(self, namespace: str, user: str, discarded_dag: str = "") -> dict[str, str]:
        """Pull the branch, and return for each changed DAG what was done to it.

        The edit of `discarded_dag` is overwritten. Every other edit stays.
        """
        async with self.open_context(namespace, user, is_pull=True) as context:
            commit = await context.repository.fetch()
            entries = await context.repository.list_entries(commit)
            await Pull(context, commit, entries).run([discarded_dag])
            return context.changes

    async def read_record(self, namespace: str) -> SyncRecord:
        return SyncRecord.from_json(await self._objects.get(_record_key(namespace)))

    @asynccontextmanager
    async def edit_record(self, namespace: str) -> AsyncIterator[SyncRecord]:
        """Lock a namespace's sync record for a block, then store it and update the status.

        The record is stored after an error too, so that what was done before it is remembered.
        """
        async with self._locks.hold(f"sync/{namespace}", _LOCK_TIMEOUT_SECONDS):
            record = await self.read_record(namespace)
            try:
                yield record
            finally:
                await self._objects.put(_record_key(namespace), record.model_dump_json().encode())
                await self._patch_status(namespace, record)

    @asynccontextmanager
    async def open_context(
        self, name: str, user: str, *, is_pull: bool = False
    ) -> AsyncIterator[SyncContext]:
        """Open a namespace's repository for one operation, and audit the DAGs that it changes."""
        namespace = await self._get_syncing_namespace(name)
        changes: dict[str, str] = {}
        async with self.edit_record(name) as record:
            try:
                upstream = sync_repository(namespace, self._settings)
                assert upstream is not None
                tenant = await self._tenants.validate(namespace)
                credentials = await load_credentials(self._cluster, name, upstream.settings.auth)
                folder = Path(tempfile.gettempdir(), "git", name)
                async with open_repository(
                    folder, upstream, credentials, self._clock
                ) as repository:
                    yield SyncContext(
                        tenant=tenant,
                        upstream=upstream,
                        repository=repository,
                        record=record,
                        dags=self._dags,
                        objects=self._objects,
                        clock=self._clock,
                        changes=changes,
                    )
            except KubedagError as error:
                if is_pull:
                    record.error = str(error)
                raise
            finally:
                await self._audit_changes(name, user, changes)

    async def _get_syncing_namespace(self, name: str) -> Namespace:
        """Return a Namespace as the API server has it, or refuse with 409 if its sync is off."""
        self._namespaces.update(await self._cluster.request("GET", kinds.NAMESPACES.path("", name)))
        namespace = self._namespaces.get("", name)
        if not namespace or not sync_settings(namespace, self._settings):
            raise HttpError(
                409, f'Git sync is off in "{name}". Set gitSync in its Namespace.', "sync_disabled"
            )
        return namespace

    async def _patch_status(self, name: str, record: SyncRecord) -> None:
        """Write `status.gitSync` if it has changed, so that an idle namespace costs no writes."""
        status = GitSyncStatus(commit=record.commit, error=_status_error(record))
        namespace = self._namespaces.get("", name)
        if not namespace or namespace.status.git_sync == status:
            return
        # In a merge patch, null removes a field.
        fields = {"commit": status.commit or None, "error": status.error or None}
        patch = {"status": {"gitSync": fields}}
        patched = await self._cluster.patch(kinds.NAMESPACES, "", name, patch, "status")
        self._namespaces.update(patched)

    async def _audit_changes(self, namespace: str, user: str, changes: dict[str, str]) -> None:
        async def audit_change(dag_name: str) -> None:
            await self._audit(namespace, user, _AUDIT_ACTIONS[changes[dag_name]], dag_name)

        await map_concurrently(audit_change, changes)

    async def _audit(
        self, namespace: str, user: str, action: str, dag_name: str = "", outcome: Outcome = "done"
    ) -> None:
        record = AuditRecord(
            time=self._clock.now(),
            namespace=namespace,
            user=user,
            via="git-sync",
            action=action,
            object=dag_name,
            outcome=outcome,
        )
        await self._auditor.record(record)


def _record_key(namespace: str) -> str:
    return f"{namespace_short_id(namespace)}/gitsync/state.json"


def _status_error(record: SyncRecord) -> str:
    """Return the first problem and the number of the others, because a status is bounded."""
    problems = [record.error] if record.error else record.problems
    if not problems:
        return ""
    message = problems[0][:_MAX_STATUS_ERROR_CHARS]
    if len(problems) > 1:
        message += f" (and {len(problems) - 1} more: see `kubedag sync status`)"
    return message
