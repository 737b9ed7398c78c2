"""Makes DAGRuns on behalf of a person, a webhook or a run."""

from typing import Any

from kubedag.cluster import kinds
from kubedag.resources.base import API_VERSION, DAG_LABEL, Manifest
from kubedag.resources.dagrun import RESUMES, SCHEDULED_AT, STARTED_BY, STORED_AT, TRIGGER, DAGRun
from kubedag.runs import freezing
from kubedag.server.backend import Backend
from kubedag.server.http.errors import HttpError
from kubedag.store.summary import Summary
from kubedag_runner.loading.plan import Plan
from kubedag_runner.records import shipment


def run_manifest(namespace: str, name: str, annotations: dict[str, str], **spec: Any) -> Manifest:
    """`generateName` is there beside a name too, because it lets retention delete the run."""
    metadata = {
        "name": name,
        "generateName": f"{spec['dag']}-",
        "namespace": namespace,
        "labels": {DAG_LABEL: spec["dag"]},
        "annotations": annotations,
    }
    spec = {key: value for key, value in spec.items() if value}
    return {"apiVersion": API_VERSION, "kind": "DAGRun", "metadata": metadata, "spec": spec}


async def start(backend: Backend, manifest: Manifest) -> str:
    """Returns the run's ID. One that the history still has is taken."""
    namespace, name = manifest["metadata"]["namespace"], manifest["metadata"]["name"]
    if name == "latest":
        raise HttpError(400, '"latest" means the newest run, so no run can have that ID.')
    if name and await backend.archive.history(namespace).find(name):
        raise HttpError(409, f'The namespace already has a run "{name}".', "already_exists")
    created = await backend.cluster.create(kinds.RUNS, manifest)
    backend.archive.runs.update(created)
    return str(created["metadata"]["name"])


async def revive(backend: Backend, summary: Summary) -> None:
    """A further attempt of a run whose DAGRun is gone, from the definition that the store has."""
    text = await backend.objects.get(f"{summary.folder}/{shipment.PLAN}")
    if not text or freezing.plan_digest(text) != summary.plan_digest:
        raise HttpError(
            409, "The DAGRun is gone, and the run stored no definition. Start a new run."
        )
    annotations = {
        TRIGGER: summary.trigger,
        STARTED_BY: summary.started_by,
        STORED_AT: summary.folder,
        RESUMES: str(summary.attempt),
    }
    plan = Plan.from_json(text)
    annotations |= {SCHEDULED_AT: plan.scheduled_at} if plan.scheduled_at else {}
    spec = {
        "dag": summary.dag,
        "document": plan.document,
        "params": plan.params,
        "queue": summary.queue,
    }
    created = await backend.cluster.create(
        kinds.RUNS, run_manifest(summary.namespace, summary.run_id, annotations, **spec)
    )
    await backend.cluster.create(
        kinds.CONFIG_MAPS, freezing.to_config_map(DAGRun.model_validate(created), text)
    )
    backend.archive.runs.update(created)
