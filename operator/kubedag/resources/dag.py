"""Defines the DAG kind. Its spec is a workflow, which `kubedag_runner` validates."""

from typing import Any, Self

from pydantic import Field

from kubedag.resources.base import GROUP, ApiModel, Manifest, Resource, Status, Time
from kubedag_runner.loading.definition import DefinitionSource
from kubedag_runner.names import digest
from kubedag_runner.workflow.origin import SYNCED_ANNOTATION, SyncedSource

TEXT_ANNOTATION = f"{GROUP}/text"
"""The annotation with the YAML as its author wrote it. Kubernetes drops comments and sorts keys."""
MAX_TEXT_BYTES = 96 * 1024

# The tools that manage objects, by the prefix of their field manager's name.
_TOOL_BY_FIELD_MANAGER = {"argocd": "Argo CD", "helm": "Helm", "kustomize-controller": "Flux"}

RUN_REFUSED = "RunRefused"
"""The reason of `Ready` while the API server refuses the DAGRun of a slot."""


# Describes a DAG's `source` in the CRD.
class FileSource(ApiModel):
    repository: str = Field(description="As `host/org/repo`, or a URL over HTTPS or SSH.")
    ref: str = Field("HEAD", description="A branch, a tag or a commit. Each run pins it.")
    path: str = Field("", description="The folder that holds the files.")
    secret_name: str = Field("", description="A Secret with credentials for the repository.")


class DAGExtras(ApiModel):
    """Describes the fields that a DAG resource has beyond those of a Dagu file."""

    suspend: bool = Field(False, description="Pauses the schedule. Runs can still be started.")
    files: dict[str, str] = Field(
        {}, description="Files beside the workflow, by path. One that starts with `#!` can be run."
    )
    source: FileSource | None = Field(None, description="Files beside the workflow, from Git.")
    dags: list[dict[str, Any]] = Field(
        [], description="Further workflows that steps call by `name`."
    )


# Summarizes a DAG's most recently finished run.
class LastRun(ApiModel):
    name: str = Field(description="The DAGRun.")
    phase: str = Field(description="How it ended.")
    finished_at: Time = Field(description="When it ended.")


# Records a scheduled time at which no run was started, and why.
class SkippedSlot(ApiModel):
    time: Time = Field(description="The slot.")
    reason: str = Field(description="Missed, Overlap, Superseded or AlreadySucceeded.")


# Holds the scheduler's progress through a DAG's schedule.
class ScheduleStatus(ApiModel):
    summary: str = Field(description="The schedule in one line.")
    checked_until: Time = Field(description="Every slot up to this time has been dealt with.")
    next_run: Time | None = Field(None, description="The next slot.")
    held: Time | None = Field(
        None, description="The slot that waits under `overlap_policy: latest`."
    )
    last_skipped: SkippedSlot | None = Field(None, description="The last slot that did not run.")


# Holds what the operator has observed of a DAG.
class DAGStatus(Status):
    schedule: ScheduleStatus | None = Field(None, description="Where the scheduler stands.")
    last_run: LastRun | None = Field(None, description="The run that finished last.")


class DAG(Resource):
    """A workflow in Dagu's YAML format. A DAGRun or a schedule runs it."""

    spec: dict[str, Any] = {}
    status: DAGStatus = DAGStatus.model_construct()
    text_digest: str = ""
    """The digest of the YAML text's annotation, which the cache does not keep."""
    managed_by: str = ""
    """The tool that manages the DAG, and that would undo an edit."""

    @classmethod
    def for_cache(cls, manifest: Manifest) -> Self:
        """Parse a DAG for the cache, without the annotations that hold copies of its spec."""
        metadata = manifest["metadata"]
        annotations = metadata.get("annotations", {})
        kept_annotations = (
            {SYNCED_ANNOTATION: annotations[SYNCED_ANNOTATION]}
            if SYNCED_ANNOTATION in annotations
            else {}
        )
        derived = {
            "metadata": metadata | {"annotations": kept_annotations},
            "text_digest": text_digest(annotations[TEXT_ANNOTATION])
            if TEXT_ANNOTATION in annotations
            else "",
            "managed_by": _find_managing_tool(metadata),
        }
        return cls.model_validate(manifest | derived)

    @property
    def source(self) -> DefinitionSource:
        """The DAG in the form that the runner loads and that a run's plan stores."""
        return DefinitionSource(
            self.name, self.spec, synced=self.metadata.annotations.get(SYNCED_ANNOTATION, "")
        )

    @property
    def version(self) -> str:
        """A token that changes with the spec and the YAML text, but not with the status."""
        return f"{self.metadata.uid[:8]}.{self.metadata.generation}.{self.text_digest}".rstrip(".")

    @property
    def synced(self) -> SyncedSource | None:
        """The file and commit that git sync last pulled the DAG from, if it is synced."""
        return SyncedSource.parse(self.source.synced)

    @property
    def is_suspended(self) -> bool:
        """Whether `spec.suspend` pauses the schedule."""
        return self.spec.get("suspend") is True


def text_digest(text: str) -> str:
    """Return a short digest of a DAG's YAML text."""
    return digest(text)[:12]


def _find_managing_tool(metadata: Manifest) -> str:
    """Return the name of the tool that manages an object, or "" if none does.

    `kubectl edit` and `kubectl patch` make a single edit, so they do not count as managing it.
    """
    labels_and_annotations = metadata.get("labels", {}) | metadata.get("annotations", {})
    managers = {
        entry.get("manager", "")
        for entry in metadata.get("managedFields", [])
        if not entry.get("subresource")
    }
    if any(key.startswith("argocd.argoproj.io/") for key in labels_and_annotations):
        managers.add("argocd")
    if labels_and_annotations.get("app.kubernetes.io/managed-by") == "Helm":
        managers.add("helm")
    for prefix, tool in _TOOL_BY_FIELD_MANAGER.items():
        if any(manager.startswith(prefix) for manager in managers):
            return tool
    if SYNCED_ANNOTATION in labels_and_annotations:
        return ""
    was_applied = "kubectl.kubernetes.io/last-applied-configuration" in labels_and_annotations
    was_written_by_kubectl = "kubectl" in managers or "kubectl-create" in managers
    return "kubectl" if was_applied or was_written_by_kubectl else ""
