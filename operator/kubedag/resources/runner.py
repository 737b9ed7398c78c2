"""Defines `runner`: the pod settings that a workflow may choose.

This is an allow-list of leaf fields. Nothing from a workflow is copied into a pod unless it is
named here, so host paths and privileges have no way in.
"""

import posixpath
import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, ValidationError, model_validator

from kubedag.resources.base import ApiModel
from kubedag_runner.loading.definition import Definition
from kubedag_runner.pod.layout import RESERVED, WORKSPACE
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.fields import Text, require_pattern
from kubedag_runner.workflow.problems import FieldPath, Problem, to_problems

_LABEL_VALUE = r"([A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?)?"
_LABEL_KEY = r"([a-z0-9][-a-z0-9.]{0,252}/)?[A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?"

ObjectName = Annotated[
    str,
    AfterValidator(require_pattern(r"[a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?", "a Kubernetes name")),
]
Quantity = Annotated[
    Text, AfterValidator(require_pattern(r"\d+(\.\d+)?([eE]\d+|[mkMGTP]|[KMGTP]i)?", "a quantity"))
]


class _StrictModel(ApiModel):
    """Rejects unknown fields, so that no pod setting is silently ignored."""

    model_config = ConfigDict(extra="forbid")


# Mirrors Kubernetes' ResourceRequirements.
class Resources(_StrictModel):
    requests: dict[str, Quantity] = Field({}, description="What the pod is sure to get.")
    limits: dict[str, Quantity] = Field({}, description="What it may use at most.")


# Mirrors a volume's `persistentVolumeClaim`.
class Claim(_StrictModel):
    claim_name: ObjectName = Field(description="A PersistentVolumeClaim in the namespace.")


# Mirrors a volume's `configMap`.
class ConfigMapSource(_StrictModel):
    name: ObjectName = Field(description="A ConfigMap in the namespace.")


# Mirrors a volume's `secret`.
class SecretSource(_StrictModel):
    secret_name: ObjectName = Field(description="A Secret in the namespace.")


# Mirrors a volume's `emptyDir`.
class Scratch(_StrictModel):
    medium: Literal["", "Memory"] = Field("", description="`Memory` makes it a tmpfs.")
    size_limit: Quantity | None = Field(None, description="The pod is evicted beyond this size.")


def _normalize_mount_path(path: str) -> str:
    if not path.startswith("/") or ":" in path:
        raise ValueError('must be an absolute path without ":"')
    path = "/" + posixpath.normpath(path).lstrip("/")
    for reserved in RESERVED:
        covers_reserved = f"{reserved}/".startswith(path.rstrip("/") + "/")
        is_inside_reserved = path.startswith(f"{reserved}/")
        if covers_reserved or is_inside_reserved:
            raise ValueError(f"would cover or lie in {reserved}, which the runner needs")
    return path


def _validate_sub_path(path: str) -> str:
    if path.startswith("/") or ".." in path.split("/"):
        raise ValueError('must be a relative path without ".."')
    return path


# Combines a pod's volume and its mount in one entry.
class Volume(_StrictModel):
    name: str = Field("", description="A name for readers. Nothing refers to it.")
    mount_path: Annotated[str, AfterValidator(_normalize_mount_path)] = Field(
        description="Where steps see it."
    )
    sub_path: Annotated[str, AfterValidator(_validate_sub_path)] = Field(
        "", description="A folder in it."
    )
    read_only: bool = Field(False, description="Steps cannot write to it.")
    persistent_volume_claim: Claim | None = Field(
        None, description="Storage that outlives the run."
    )
    config_map: ConfigMapSource | None = Field(None, description="A ConfigMap's keys as files.")
    secret: SecretSource | None = Field(None, description="A Secret's keys as files, not masked.")
    empty_dir: Scratch | None = Field(None, description="Scratch space for this run.")

    @model_validator(mode="before")
    @classmethod
    def _reject_host_path(cls, value: Any) -> Any:
        if isinstance(value, dict) and "hostPath" in value:
            raise ValueError("a host path is refused. Use a persistentVolumeClaim")
        return value

    @model_validator(mode="after")
    def _require_one_source(self) -> Self:
        if len(self.source()) != 1:
            raise ValueError("give one of persistentVolumeClaim, configMap, secret and emptyDir")
        return self

    def source(self) -> dict[str, Any]:
        """Return the volume's source as it is written in a pod's `volumes`."""
        kinds = ("persistentVolumeClaim", "configMap", "secret", "emptyDir")
        return {key: value for key, value in self.to_manifest().items() if key in kinds}


def working_dir_volume(working_dir: str, claim_name: str) -> Volume:
    """Return the volume for a Namespace's `defaults.workingDirClaim`. Raises ValidationError.

    Of a directory such as `/data/${DAG_NAME}`, the part before the reference is mounted.
    """
    mount_path = working_dir
    if "$" in working_dir:
        mount_path = working_dir.partition("$")[0].rpartition("/")[0]
    claim = {"claimName": claim_name}
    return Volume.model_validate({"mountPath": mount_path, "persistentVolumeClaim": claim})


def _validate_taint_key(key: str) -> str:
    if key.startswith("node-role.kubernetes.io/") or key == "CriticalAddonsOnly":
        raise ValueError("runs are kept off the nodes that Kubernetes reserves for itself")
    return require_pattern(_LABEL_KEY, "a taint's key")(key)


# Mirrors Kubernetes' Toleration, except that it must name a key.
class Toleration(_StrictModel):
    key: Annotated[str, AfterValidator(_validate_taint_key)] = Field(description="The taint's key.")
    operator: Literal["Equal", "Exists"] = Field("Equal", description="Whether `value` must match.")
    value: Text = Field("", description="The taint's value.")
    effect: Literal["", "NoSchedule", "PreferNoSchedule", "NoExecute"] = Field(
        "", description="The taint's effect. The default is any."
    )


# Mirrors one entry of a pod's `imagePullSecrets`.
class PullSecret(_StrictModel):
    name: ObjectName = Field(description="A Secret in the namespace.")


# Asks for a PersistentVolumeClaim for each run's workspace.
class WorkspaceVolume(_StrictModel):
    size: Quantity = Field(description="Such as 10Gi.")
    storage_class_name: ObjectName | None = Field(None, description="The default is the cluster's.")


# Holds a workflow's `runner`.
class Runner(_StrictModel):
    image: Annotated[str, AfterValidator(require_pattern(r"\S{0,512}", "an image"))] = Field(
        "", description="An image built from the runner's, with further tools."
    )
    image_pull_policy: Literal["", "Always", "IfNotPresent", "Never"] = Field(
        "", description="When the node pulls the image."
    )
    image_pull_secrets: list[PullSecret] = Field([], description="Credentials for its registry.")
    resources: Resources | None = Field(None, description="CPU and memory for all steps together.")
    volumes: list[Volume] = Field([], max_length=32, description="Storage to mount.")
    service_account_name: ObjectName | None = Field(
        None, description="One of the Namespace's `allowedServiceAccounts`."
    )
    node_selector: dict[str, Text] = Field({}, description="Labels that the node must have.")
    tolerations: list[Toleration] = Field([], description="Taints that the pod accepts.")
    workspace: WorkspaceVolume | None = Field(
        None, description="A volume for each run's /workspace, which outlives a lost pod."
    )
    pod_retries: int | None = Field(
        None,
        ge=0,
        le=100,
        description="How often a run goes on in a new pod. The chart has the default.",
    )
    start_timeout_seconds: int = Field(
        0,
        ge=0,
        le=86400,
        description="How long the pod may take to start. The chart has the default.",
    )

    @model_validator(mode="after")
    def _reject_second_workspace(self) -> Self:
        if self.workspace and any(volume.mount_path == WORKSPACE for volume in self.volumes):
            raise ValueError(f"give either `workspace` or a volume at {WORKSPACE}")
        return self


def find_pod_settings_problems(workflow: Workflow) -> Iterator[Problem]:
    """Yield what is invalid in a workflow's pod settings, or what Kubernetes would refuse."""
    node_selector = {}
    if workflow.runner:
        try:
            node_selector = Runner.model_validate(workflow.runner).node_selector
        except ValidationError as error:
            yield from (problem.nested_under("runner") for problem in to_problems(error, Runner))
    yield from _check_node_labels(workflow.worker_selector, ("worker_selector",))
    yield from _check_node_labels(node_selector, ("runner", "nodeSelector"))


def _check_node_labels(labels: dict[str, str], path: FieldPath) -> Iterator[Problem]:
    for key, value in labels.items():
        is_valid = re.fullmatch(_LABEL_KEY, key) and re.fullmatch(_LABEL_VALUE, value)
        has_reference = "$" in key or "$" in value
        if not is_valid and not has_reference:
            yield Problem((*path, key), f'"{key}={value}" cannot be the label of a node.')


def find_runner_problems(definition: Definition) -> list[Problem]:
    """Return the problems in the pod settings of every document, located where they are written."""
    problems = []
    for document_path, workflow in definition.workflows():
        for problem in find_pod_settings_problems(workflow):
            problems.append(definition.locate_problem(document_path, problem))
    return problems
