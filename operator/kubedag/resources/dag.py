"""The DAG kind. Its spec is a workflow, which `kubedag_runner` checks."""

from typing import Any, Self

from pydantic import Field

from kubedag.resources.base import GROUP, ApiModel, Manifest, Resource, Status, Time
from kubedag_runner.loading.definition import Source
from kubedag_runner.names import digest
from kubedag_runner.workflow.origin import SYNCED, Synced

TEXT = f"{GROUP}/text"
"""The annotation with the YAML as its author wrote it. Kubernetes drops comments and sorts keys."""
MAX_TEXT = 96 * 1024

_TOOLS = {"argocd": "Argo CD", "helm": "Helm", "kustomize-controller": "Flux"}


class FileSource(ApiModel):
    repository: str = Field(description="As `host/org/repo`, or a URL over HTTPS or SSH.")
    ref: str = Field("HEAD", description="A branch, a tag or a commit. Each run pins it.")
    path: str = Field("", description="The folder that holds the files.")
    secret_name: str = Field("", description="A Secret with credentials for the repository.")


class DAGExtras(ApiModel):
    """The fields that a DAG resource has beyond a Dagu file."""

    suspend: bool = Field(False, description="Pauses the schedule. Runs can still be started.")
    files: dict[str, str] = Field(
        {}, description="Files beside the workflow, by path. One that starts with `#!` can be run."
    )
    source: FileSource | None = Field(None, description="Files beside the workflow, from Git.")
    dags: list[dict[str, Any]] = Field(
        [], description="Further workflows that steps call by `name`."
    )


class LastRun(ApiModel):
    name: str = Field(description="The DAGRun.")
    phase: str = Field(description="How it ended.")
    finished_at: Time = Field(description="When it ended.")


class SkippedSlot(ApiModel):
    time: Time = Field(description="The slot.")
    reason: str = Field(description="Missed, Overlap, Superseded or AlreadySucceeded.")


class ScheduleStatus(ApiModel):
    summary: str = Field(description="The schedule in one line.")
    checked_until: Time = Field(description="Every slot up to this time has been dealt with.")
    next_run: Time | None = Field(None, description="The next slot.")
    held: Time | None = Field(
        None, description="The slot that waits under `overlap_policy: latest`."
    )
    last_skipped: SkippedSlot | None = Field(None, description="The last slot that did not run.")


class DAGStatus(Status):
    schedule: ScheduleStatus | None = Field(None, description="Where the scheduler stands.")
    last_run: LastRun | None = Field(None, description="The run that finished last.")


class DAG(Resource):
    """A workflow in Dagu's YAML format. A DAGRun or a schedule runs it."""

    spec: dict[str, Any] = {}
    status: DAGStatus = DAGStatus.model_construct()
    text_digest: str = ""
    managed_by: str = ""
    """The tool that would undo an edit."""

    @classmethod
    def for_cache(cls, manifest: Manifest) -> Self:
        """Without the annotations that hold further copies of the spec."""
        metadata = manifest["metadata"]
        annotations = metadata.get("annotations", {})
        kept = {SYNCED: annotations[SYNCED]} if SYNCED in annotations else {}
        derived = {
            "metadata": metadata | {"annotations": kept},
            "text_digest": text_digest(annotations[TEXT]) if TEXT in annotations else "",
            "managed_by": _manager(metadata),
        }
        return cls.model_validate(manifest | derived)

    @property
    def source(self) -> Source:
        return Source(self.name, self.spec, synced=self.metadata.annotations.get(SYNCED, ""))

    @property
    def version(self) -> str:
        """It moves with the spec and the text, and not with the status."""
        return f"{self.metadata.uid[:8]}.{self.metadata.generation}.{self.text_digest}".rstrip(".")

    @property
    def synced(self) -> Synced | None:
        return Synced.parse(self.source.synced)

    @property
    def is_suspended(self) -> bool:
        return self.spec.get("suspend") is True


def text_digest(text: str) -> str:
    return digest(text)[:12]


def _manager(metadata: Manifest) -> str:
    """`kubectl edit` and `kubectl patch` make an edit, and claim nothing."""
    marks = metadata.get("labels", {}) | metadata.get("annotations", {})
    writers = [
        e.get("manager", "") for e in metadata.get("managedFields", []) if not e.get("subresource")
    ]
    writers += ["argocd" for key in marks if key.startswith("argocd.argoproj.io/")]
    writers += ["helm"] if marks.get("app.kubernetes.io/managed-by") == "Helm" else []
    for prefix, tool in _TOOLS.items():
        if any(writer.startswith(prefix) for writer in writers):
            return tool
    is_applied = "kubectl.kubernetes.io/last-applied-configuration" in marks
    is_made = is_applied or {"kubectl", "kubectl-create"} & set(writers)
    return "kubectl" if is_made and SYNCED not in marks else ""
