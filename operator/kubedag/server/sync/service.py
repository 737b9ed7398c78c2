"""Runs git sync: one operation at a time in each namespace, and namespaces side by side."""

import base64
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kubedag.cluster import kinds
from kubedag.gitsync import repository
from kubedag.gitsync.pulling import Pull, SyncContext
from kubedag.gitsync.state import SyncRecord
from kubedag.resources.audit import AuditRecord
from kubedag.resources.namespace import GitAuth, GitSyncStatus
from kubedag.server.http.errors import HttpError
from kubedag.store.objects import each
from kubedag.tenancy.config import tenant_of
from kubedag.tenancy.repositories import sync_repository, sync_settings
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import short_id
from kubedag_runner.system.git import Credentials

if TYPE_CHECKING:
    from kubedag.server.backend import Backend

_AFTER_A_FAULT = 30
_BY_ITSELF = "kubedag:git-sync"


class GitSyncService:
    def __init__(self, backend: "Backend") -> None:
        self._backend = backend

    async def state(self, namespace: str) -> SyncRecord:
        return SyncRecord.read(await self._backend.objects.get(_key(namespace)))

    @asynccontextmanager
    async def changing(self, namespace: str) -> AsyncIterator[SyncRecord]:
        """What was done before a fault is remembered too."""
        async with self._backend.locks.holding(
            f"sync/{namespace}", patience=2 * repository.SECONDS
        ):
            state = await self.state(namespace)
            try:
                yield state
            finally:
                await self._backend.objects.put(_key(namespace), state.model_dump_json().encode())
                await self._report(namespace, state)

    @asynccontextmanager
    async def working(
        self, namespace: str, user: str, *, is_pull: bool = False
    ) -> AsyncIterator[SyncContext]:
        backend = self._backend
        backend.namespaces.update(
            await backend.cluster.request("GET", kinds.NAMESPACES.path("", namespace))
        )
        resource = backend.namespaces.get("", namespace)
        if not resource or not sync_settings(resource, backend.settings):
            raise HttpError(
                409,
                f'Git sync is off in "{namespace}". Set gitSync in its Namespace.',
                "sync_disabled",
            )
        changes: dict[str, str] = {}
        async with self.changing(namespace) as state:
            try:
                remote, tenant = (
                    sync_repository(resource, backend.settings),
                    tenant_of(resource, backend.settings),
                )
                assert remote is not None
                login = await self._credentials(namespace, remote.settings.auth)
                folder = Path(tempfile.gettempdir(), "git", namespace)
                async with repository.opened(folder, remote, login) as copy:
                    yield SyncContext(
                        tenant, remote, copy, state, backend.dags, backend.objects, changes
                    )
            except KubedagError as error:
                state.error = str(error) if is_pull else state.error
                raise
            finally:
                await each(
                    lambda name: self._audit(
                        namespace, user, f"{changes[name][:-1]}_dag", object=name
                    ),
                    changes,
                )

    async def pull(self, namespace: str, user: str, discarding: str = "") -> dict[str, str]:
        async with self.working(namespace, user, is_pull=True) as work:
            commit = await work.repository.fetch()
            await Pull(work, commit, await work.repository.entries(commit)).run([discarding])
            return work.changes

    async def _audit(self, namespace: str, user: str, action: str, **facts: Any) -> None:
        record = AuditRecord(namespace=namespace, user=user, via="git-sync", action=action, **facts)
        await self._backend.auditor.note(record)

    async def when_due(self, lane: str, _name: str) -> datetime | None:
        resource = self._backend.namespaces.get("", namespace := lane.partition("/")[0])
        settings = sync_settings(resource, self._backend.settings) if resource else None
        if not settings or not settings.auto_sync.enabled:
            return None
        seconds = min(settings.auto_sync.interval, _AFTER_A_FAULT)
        before = (await self.state(namespace)).error
        try:
            await self.pull(namespace, _BY_ITSELF)
            seconds = settings.auto_sync.interval
        except KubedagError as error:
            # The cause is in the Namespace's status.
            if str(error) != before:
                await self._audit(namespace, _BY_ITSELF, "pull", outcome="failed")
        return datetime.now(UTC) + timedelta(seconds=seconds)

    async def _credentials(self, namespace: str, auth: GitAuth | None) -> Credentials:
        if not auth:
            return Credentials()
        if not (
            secret := await self._backend.cluster.get(kinds.SECRETS, namespace, auth.secret_name)
        ):
            raise KubedagError(f'gitSync.auth: the namespace has no Secret "{auth.secret_name}".')
        values = {
            k: base64.b64decode(v).decode(errors="replace")
            for k, v in secret.get("data", {}).items()
        }
        usual, chosen = (
            ("ssh-privatekey", auth.ssh_key) if auth.type == "ssh" else ("password", auth.token_env)
        )
        login = Credentials.from_secret(
            values | ({usual: values.get(chosen, "")} if chosen else {})
        )
        lacking = (
            "" if (login.ssh_key if auth.type == "ssh" else login.password) else chosen or usual
        )
        lacking = lacking or ("known_hosts" if auth.type == "ssh" and not login.known_hosts else "")
        if lacking:
            raise KubedagError(
                f'gitSync.auth: the Secret "{auth.secret_name}" has no key "{lacking}".'
            )
        return login

    async def _report(self, namespace: str, state: SyncRecord) -> None:
        """Only a change is written, so an idle namespace costs Kubernetes no writes."""
        problems = [state.error] if state.error else state.problems
        more = f" (and {len(problems) - 1} more: see `kubedag sync status`)" if problems[1:] else ""
        status = GitSyncStatus(commit=state.commit, error="".join(problems[:1])[:1000] + more)
        resource = self._backend.namespaces.get("", namespace)
        if resource and resource.status.git_sync != status:
            patch = {"status": {"gitSync": {k: v or None for k, v in status}}}
            saved = await self._backend.cluster.patch(
                kinds.NAMESPACES, "", namespace, patch, "status"
            )
            self._backend.namespaces.update(saved)


def _key(namespace: str) -> str:
    return f"{short_id(namespace)}/gitsync/state.json"
