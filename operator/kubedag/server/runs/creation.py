"""Creates DAGRuns on behalf of a person, a webhook or another run."""

from typing import Any

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.errors import ApiError
from kubedag.resources.base import API_VERSION, DAG_LABEL, Manifest
from kubedag.resources.dagrun import (
    RESUMES_ANNOTATION,
    SCHEDULED_AT_ANNOTATION,
    STARTED_BY_ANNOTATION,
    STORED_AT_ANNOTATION,
    TRIGGER_ANNOTATION,
    DAGRun,
)
from kubedag.runs import freezing
from kubedag.server.http.errors import HttpError
from kubedag.server.runs.archiver import RunArchiver
from kubedag.store.summary import Summary
from kubedag.tenancy.threads import run_off_loop
from kubedag_runner.loading.plan import Plan
from kubedag_runner.protocol import uploads


def run_manifest(namespace: str, name: str, annotations: dict[str, str], **spec: Any) -> Manifest:
    """Build a DAGRun. Without a name Kubernetes makes one up. Empty fields are left out."""
    metadata = {
        "name": name,
        # This is set beside a name too, because it lets retention delete the run.
        "generateName": f"{spec['dag']}-",
        "namespace": namespace,
        "labels": {DAG_LABEL: spec["dag"]},
        "annotations": annotations,
    }
    spec = {key: value for key, value in spec.items() if value}
    return {"apiVersion": API_VERSION, "kind": "DAGRun", "metadata": metadata, "spec": spec}


class RunCreator:
    """Creates top-level DAGRuns, and adds them to the cache so that they can be read at once."""

    def __init__(self, cluster: KubernetesClient, archiver: RunArchiver) -> None:
        self._cluster = cluster
        self._archiver = archiver

    async def create(self, manifest: Manifest) -> str:
        """Create a new run, and return its ID. An ID that the history still has is refused."""
        name = manifest["metadata"]["name"]
        history = self._archiver.history(manifest["metadata"]["namespace"])
        if name == "latest":
            raise HttpError(400, '"latest" means the newest run, so no run can have that ID.')
        if name and await history.find_summary(name):
            raise HttpError(409, f'The namespace already has a run "{name}".', "already_exists")
        created = await self._cluster.create(kinds.RUNS, manifest)
        self._archiver.runs.update(created)
        return str(created["metadata"]["name"])

    async def recreate_for_retry(self, summary: Summary) -> None:
        """Start the next attempt of a run whose DAGRun is gone, from its stored definition."""
        files = self._archiver.history(summary.namespace).files(summary.folder)
        plan_json = await files.file(uploads.PLAN_FILE).read_all()
        if not plan_json or freezing.plan_digest(plan_json) != summary.plan_digest:
            raise HttpError(
                409, "The DAGRun is gone, and the run stored no definition. Start a new run."
            )
        plan = await run_off_loop(summary.namespace, Plan.from_json, plan_json)
        created = await self._cluster.create(kinds.RUNS, _retry_manifest(summary, plan))
        await self.restore_config_map(DAGRun.model_validate(created), plan_json)
        self._archiver.runs.update(created)

    async def restore_config_map(self, run: DAGRun, plan_json: bytes) -> None:
        """Give a recreated DAGRun the frozen definition of its earlier attempts."""
        try:
            await self._cluster.create(kinds.CONFIG_MAPS, freezing.to_config_map(run, plan_json))
        except ApiError as error:
            if not error.is_already_exists:
                raise


def _retry_manifest(summary: Summary, plan: Plan) -> Manifest:
    annotations = {
        TRIGGER_ANNOTATION: summary.trigger,
        STARTED_BY_ANNOTATION: summary.started_by,
        STORED_AT_ANNOTATION: summary.folder,
        RESUMES_ANNOTATION: str(summary.attempt),
    }
    if plan.scheduled_at:
        annotations[SCHEDULED_AT_ANNOTATION] = plan.scheduled_at
    return run_manifest(
        summary.namespace,
        summary.run_id,
        annotations,
        dag=summary.dag,
        document=plan.document,
        params=plan.params,
        queue=summary.queue,
    )
