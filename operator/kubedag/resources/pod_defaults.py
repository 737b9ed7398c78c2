"""Defines `podDefaults`: what an administrator gives to every pod that kubedag makes.

A label or a volume can grant a cloud identity, so only the chart and a global admin set these.
"""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from kubedag.resources.pod_fields import (
    Annotations,
    Labels,
    ObjectName,
    StrictModel,
    Toleration,
)
from kubedag.resources.volumes import AdminVolume, require_distinct_mount_paths
from kubedag_runner.workflow.fields import Text, require_pattern

_MAX_ID = 2**31 - 1
UserId = Annotated[int, Field(ge=1, le=_MAX_ID)]
GroupId = Annotated[int, Field(ge=0, le=_MAX_ID)]


# Mirrors the IDs in Kubernetes' PodSecurityContext. The user is never root.
class PodIds(StrictModel):
    run_as_user: UserId | None = Field(None, description="The user of every process.")
    run_as_group: GroupId | None = Field(None, description="Its primary group.")
    fs_group: GroupId | None = Field(None, description="The group that owns the volumes.")
    supplemental_groups: list[GroupId] = Field([], description="Its further groups.")


# Mirrors Kubernetes' EnvVar.
class EnvVar(StrictModel):
    name: Annotated[str, AfterValidator(require_pattern(r"[ -<>-~]+", "a variable's name"))] = (
        Field(description="The variable's name.")
    )
    value: Text = Field("", description="Its value.")
    value_from: dict[str, Any] | None = Field(None, description="Its source, as on a container.")

    @model_validator(mode="after")
    def _reject_two_values(self) -> Self:
        if self.value and self.value_from:
            raise ValueError("give either `value` or `valueFrom`")
        return self


# Mirrors Kubernetes' NodeSelectorTerm.
class NodeSelectorTerm(StrictModel):
    match_expressions: list[dict[str, Any]] = Field([], description="On the node's labels.")
    match_fields: list[dict[str, Any]] = Field([], description="On the node's fields.")


# Mirrors Kubernetes' NodeSelector.
class NodeSelector(StrictModel):
    node_selector_terms: list[NodeSelectorTerm] = Field(
        min_length=1, description="A node must match one."
    )


# Mirrors Kubernetes' NodeAffinity.
class NodeAffinity(StrictModel):
    required_during_scheduling_ignored_during_execution: NodeSelector | None = Field(
        None, description="As on a pod."
    )
    preferred_during_scheduling_ignored_during_execution: list[dict[str, Any]] = Field(
        [], description="As on a pod."
    )


# Mirrors Kubernetes' Affinity.
class Affinity(StrictModel):
    node_affinity: NodeAffinity | None = Field(None, description="As on a pod.")
    pod_affinity: dict[str, Any] = Field({}, description="As on a pod.")
    pod_anti_affinity: dict[str, Any] = Field({}, description="As on a pod.")


# The fields that are plain mappings here go into a pod as they are, and the API server checks them.
class PodDefaults(StrictModel):
    labels: Labels = Field({}, description="Labels for each pod.")
    annotations: Annotations = Field({}, description="Annotations for each pod.")
    priority_class_name: ObjectName | None = Field(None, description="A PriorityClass.")
    runtime_class_name: ObjectName | None = Field(None, description="A RuntimeClass.")
    env: list[EnvVar] = Field([], description="Variables for each container.")
    env_from: list[dict[str, Any]] = Field(
        [], description="Secrets and ConfigMaps of the namespace, as on a container."
    )
    volumes: Annotated[
        list[AdminVolume], Field(max_length=32), AfterValidator(require_distinct_mount_paths)
    ] = Field([], description="As in `runner.volumes`, and also `csi` and `projected`.")
    node_selector: Labels = Field({}, description="Labels that the node must have.")
    tolerations: list[Toleration] = Field([], description="Taints that each pod accepts.")
    affinity: Affinity | None = Field(None, description="As on a pod. No workflow gets round it.")
    topology_spread_constraints: list[dict[str, Any]] = Field([], description="As on a pod.")
    security_context: PodIds | None = Field(None, description="User and group IDs.")
    dns_config: dict[str, Any] = Field({}, description="As on a pod.")
    host_aliases: list[dict[str, Any]] = Field([], description="As on a pod.")

    def without_data(self) -> Self:
        """Return these without variables and volumes, for a pod that must hold no credential."""
        return self.replace(env=[], env_from=[], volumes=[])
