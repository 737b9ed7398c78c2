"""Sends a Dagu installation to the cluster.

Every write can be repeated, so a migration can be stopped at any point and run again.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from kubedag.cli.migrate.installation import DaguInstallation
from kubedag.cli.migrate.progress import Progress
from kubedag.cli.server_client import ServerClient, ServerError
from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.migration import history, settings
from kubedag.migration.history import MigratedRun
from kubedag.resources.base import Manifest
from kubedag.resources.namespace import NamespaceSpec
from kubedag.resources.spec_text import render_spec
from kubedag_runner.protocol import uploads

_BATCH_BYTES = 2 * uploads.PART_BYTES
_ERRORS_OF_ONE_ITEM = ("bad_request", "payload_too_large", "not_found")
_ALREADY_THERE = "there already"


class ClusterImporter:
    """Imports one installation into one namespace, through the server's API."""

    def __init__(
        self, installation: DaguInstallation, client: ServerClient, progress: Progress
    ) -> None:
        self._installation = installation
        self._client = client
        self._progress = progress
        self._report = installation.report
        self._namespace_path = f"/namespaces/{installation.namespace}"
        self._imports_path = f"{self._namespace_path}/imports"
        self._conflicting_dags: set[str] = set()
        """DAGs that the namespace already had, with the name of one of Dagu's but other content."""

    async def ensure_namespace(self) -> None:
        """Create the namespace, unless it exists."""
        try:
            await self._client.request("GET", self._namespace_path)
        except ServerError as error:
            if error.code != "not_found":
                raise
            body = {"name": self._installation.namespace}
            await self._client.request("POST", "/namespaces", body)

    async def has_finished_before(self) -> bool:
        """Return whether a migration into this namespace has run to its end."""
        state = await self._client.request("GET", self._imports_path)
        return bool(state["isFinished"])

    async def import_all(self) -> None:
        """Import everything, and then mark the migration as finished."""
        for field in ("base_config", "queues", "role_bindings"):
            await self._import_setting(field)
        await self._import_dags()
        await self._import_sync_state()
        # Git sync is turned on only now, or its first pull would take the DAGs for untracked ones.
        await self._import_setting("git_sync")
        await self._create_cluster_role_bindings()
        await self._import_runs()
        await self._import_conversations()
        await self._client.request("PUT", self._imports_path)

    @contextmanager
    def _reporting_failure(self, item: str) -> Iterator[None]:
        """Report an error that concerns only this item, and let the migration continue.

        Any other error is the cluster's. It ends the migration, which can then be run again.
        """
        try:
            yield
        except ServerError as error:
            if error.code not in _ERRORS_OF_ONE_ITEM:
                raise
            self._report.not_migrated.append(f"{item}: {error}")
        except OSError as error:
            self._report.not_migrated.append(f"{item}: {error}")

    async def _import_setting(self, field: str) -> None:
        """Merge one field into the Namespace. One at a time, so a refusal costs only that field."""
        imported = self._installation.namespace_spec
        if not getattr(imported, field):
            return
        response = await self._client.request("GET", self._namespace_path)
        current = NamespaceSpec.model_validate(response)
        merged = settings.merge_settings(current, imported, self._report)
        desired = current.replace(**{field: getattr(merged, field)})
        if desired == current:
            return
        with self._reporting_failure(f"The setting {field}"):
            body = desired.to_manifest() | {"version": response["version"]}
            await self._client.request("PUT", self._namespace_path, body)

    async def _import_dags(self) -> None:
        for dag in self._installation.dags:
            spec = dag.resource["spec"]
            with self._reporting_failure(dag.file):
                body = {"name": dag.name, "spec": render_spec(spec, dag.text)}
                is_new = await self._create(f"{self._namespace_path}/dags", body)
                if not is_new and not await self._has_same_content(dag.name, spec):
                    self._conflicting_dags.add(dag.name)
                    self._report.not_migrated.append(
                        f'{dag.file}: the DAG "{dag.name}" is there with other content, and stays.'
                    )
                self._progress.record("DAG", dag.name, "moved" if is_new else _ALREADY_THERE)

    async def _has_same_content(self, dag_name: str, spec: Manifest) -> bool:
        """Return whether the cluster's DAG has this spec, whether or not either is suspended."""
        existing = await self._client.request("GET", f"{self._namespace_path}/dags/{dag_name}")
        existing_text: str = existing["spec"]
        without_suspend = {field: value for field, value in spec.items() if field != "suspend"}
        # The text comes back unchanged only if it already says what the spec says.
        return render_spec(without_suspend, existing_text) == existing_text

    async def _import_sync_state(self) -> None:
        installation = self._installation
        items = settings.read_sync_items(installation.home, installation.dags, self._report)
        if not items:
            return
        items = [
            item | {"isEdited": item["isEdited"] or item["name"] in self._conflicting_dags}
            for item in items
        ]
        with self._reporting_failure("The state of git sync"):
            await self._client.request("PUT", f"{self._imports_path}/sync", {"items": items})

    async def _create_cluster_role_bindings(self) -> None:
        for binding in self._installation.cluster_role_bindings:
            try:
                await self._client.cluster.create(kinds.RBAC["ClusterRoleBinding"], binding)
            except ApiError as error:
                if not error.is_already_exists:
                    role = binding["roleRef"]["name"]
                    self._report.not_migrated.append(
                        f"{role} holds in `default` alone, and not globally: {error.message}"
                    )

    async def _import_runs(self) -> None:
        for label, run in self._installation.read_runs():
            with self._reporting_failure(f"The run {run.name}"):
                if run.is_queued:
                    outcome = await self._enqueue_run(run)
                else:
                    outcome = await self._upload_run(run)
                self._progress.record("run", label, outcome)

    async def _enqueue_run(self, run: MigratedRun) -> str:
        """Queue a run that was waiting in Dagu, and return the outcome."""
        if run.dag in self._conflicting_dags:
            self._report.not_migrated.append(
                f"The queued run {run.name}: it would start that other DAG."
            )
            return "left"
        body = {
            "dagRunId": run.name,
            "params": run.last_record.params if run.last_record else {},
            "queue": run.queue,
        }
        is_new = await self._create(f"{self._namespace_path}/dags/{run.dag}/runs", body)
        return "queued" if is_new else _ALREADY_THERE

    async def _upload_run(self, run: MigratedRun) -> str:
        """Upload a run's files, add it to the history, and return the outcome."""
        record = run.last_record
        if not record:
            return _ALREADY_THERE
        path = f"{self._imports_path}/runs/{run.dag}/{run.name}"
        state = await self._client.request("GET", path)
        if not state["isNew"]:
            return _ALREADY_THERE
        created_at = run.created_at.isoformat()
        for batch in _in_batches(run.pieces()):
            body = uploads.encode(batch, uploads.PART_BYTES)
            await self._client.request("POST", f"{path}/files", body, createdAt=created_at)
        await self._client.request("PUT", path, {"attempts": record.attempt}, createdAt=created_at)
        return "moved"

    async def _import_conversations(self) -> None:
        for conversation in history.read_conversations(self._installation.home, self._report):
            conversation_id = conversation.pop("id")
            path = f"{self._imports_path}/conversations/{conversation_id}"
            with self._reporting_failure(conversation_id):
                response = await self._client.request("PUT", path, conversation)
                outcome = "moved" if response["isNew"] else _ALREADY_THERE
                self._progress.record("conversation", conversation_id, outcome)

    async def _create(self, path: str, body: Manifest) -> bool:
        """Create an object, and return False if it exists already."""
        try:
            await self._client.request("POST", path, body)
        except ServerError as error:
            if error.code != "already_exists":
                raise
            return False
        return True


def _in_batches(pieces: Iterable[uploads.Piece]) -> Iterator[list[uploads.Piece]]:
    """Group the pieces of files into batches that each fit one request. The last may be empty."""
    batch: list[uploads.Piece] = []
    batch_bytes = 0
    for piece in pieces:
        batch.append(piece)
        batch_bytes += len(piece.data)
        if len(batch) == uploads.MAX_PIECES or batch_bytes > _BATCH_BYTES:
            yield batch
            batch = []
            batch_bytes = 0
    yield batch
