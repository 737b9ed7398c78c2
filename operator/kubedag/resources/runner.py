"""Defines `runner`: the pod settings that a workflow may choose.

This is an allow-list of leaf fields. Nothing from a workflow is copied into a pod unless it is
named here, so host paths and privileges have no way in.
"""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationError, model_validator

from kubedag.resources.pod_fields import (
    Annotations,
    Labels,
    ObjectName,
    PullSecret,
    Quantity,
    Resources,
    StrictModel,
    Toleration,
    is_label,
)
from kubedag.resources.volumes import Volume, require_distinct_mount_paths
from kubedag_runner.loading.definition import Definition
from kubedag_runner.pod.layout import WORKSPACE
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.fields import Text, require_pattern
from kubedag_runner.workflow.problems import FieldPath, Problem, to_problems


# Asks for a PersistentVolumeClaim for each run's workspace.
class WorkspaceVolume(StrictModel):
    size: Quantity = Field(description="Such as 10Gi.")
    storage_class_name: ObjectName | None = Field(None, description="The default is the cluster's.")


# Holds a workflow's `runner`.
class Runner(StrictModel):
    image: Annotated[str, AfterValidator(require_pattern(r"\S{0,512}", "an image"))] = Field(
        "", description="An image built from the runner's, with further tools."
    )
    image_pull_policy: Literal["", "Always", "IfNotPresent", "Never"] = Field(
        "", description="When the node pulls the image."
    )
    image_pull_secrets: list[PullSecret] = Field([], description="Credentials for its registry.")
    resources: Resources | None = Field(None, description="CPU and memory for all steps together.")
    volumes: Annotated[
        list[Volume], Field(max_length=32), AfterValidator(require_distinct_mount_paths)
    ] = Field([], description="Storage to mount.")
    labels: Labels = Field({}, description="For its pods, with keys from `allowedPodLabels`.")
    annotations: Annotations = Field(
        {}, description="For its pods, with keys from `allowedPodAnnotations`."
    )
    priority_class_name: ObjectName | None = Field(
        None, description="One of the Namespace's `allowedPriorityClasses`."
    )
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
    max_finished_runs: int | None = Field(
        None, ge=0, description="How many finished DAGRuns it keeps. The history keeps the rest."
    )

    @model_validator(mode="after")
    def _reject_second_workspace(self) -> Self:
        if self.workspace and any(volume.mount_path == WORKSPACE for volume in self.volumes):
            raise ValueError(f"give either `workspace` or a volume at {WORKSPACE}")
        return self


def max_finished_runs(workflow: Workflow) -> int | None:
    """Return a workflow's `runner.maxFinishedRuns`, or None if its `runner` is invalid."""
    if not workflow.runner:
        return None
    try:
        return Runner.model_validate(workflow.runner).max_finished_runs
    except ValidationError:
        return None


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
        has_reference = "$" in key or "$" in value
        if not is_label(key, value) and not has_reference:
            yield Problem((*path, key), f'"{key}={value}" cannot be the label of a node.')


def find_runner_problems(definition: Definition) -> list[Problem]:
    """Return the problems in the pod settings of every document, located where they are written."""
    problems = []
    for document_path, workflow in definition.workflows():
        for problem in find_pod_settings_problems(workflow):
            problems.append(definition.locate_problem(document_path, problem))
    return problems
