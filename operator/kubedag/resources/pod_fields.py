"""Mirrors the fields of a pod that settings may hold, with the rules that Kubernetes has for them.

So a setting that the API server would refuse is refused when it is applied, and not at night.
"""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from kubedag.resources.base import GROUP, ApiModel
from kubedag_runner.workflow.fields import Text, require_pattern
from kubedag_runner.workflow.pod_settings import QUANTITY_PATTERN, is_device, parse_quantity

_DNS_LABEL = r"[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_DNS_NAME = rf"(?=[^/]{{1,253}}(/|$)){_DNS_LABEL}(\.{_DNS_LABEL})*"
_LABEL_NAME = r"[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"
_LABEL_KEY = rf"({_DNS_NAME}/)?{_LABEL_NAME}"
_LABEL_VALUE = rf"({_LABEL_NAME})?"
_STANDARD_RESOURCES = ("cpu", "memory", "ephemeral-storage")
_HUGE_PAGES = "hugepages-"
_MAX_ANNOTATION_BYTES = 64 * 1024


class StrictModel(ApiModel):
    """Rejects unknown fields, so that no pod setting is silently ignored."""

    model_config = ConfigDict(extra="forbid")


def is_label(key: str, value: str) -> bool:
    return bool(re.fullmatch(_LABEL_KEY, key) and re.fullmatch(_LABEL_VALUE, value))


def _validate_name(name: str) -> str:
    if not re.fullmatch(_DNS_NAME, name):
        raise ValueError(
            f'"{name}" is invalid: a Kubernetes name has lowercase letters, digits, "-" and "."'
        )
    return name


def _reject_own_key(key: str) -> None:
    if key.startswith(f"{GROUP}/"):
        raise ValueError(f'"{key}" is reserved, as is every key under {GROUP}/')


def _validate_labels(labels: dict[str, str]) -> dict[str, str]:
    for key, value in labels.items():
        _reject_own_key(key)
        if not is_label(key, value):
            raise ValueError(f'"{key}={value}" cannot be a label')
    return labels


def _validate_annotations(annotations: dict[str, str]) -> dict[str, str]:
    for key in annotations:
        _reject_own_key(key)
        if not is_label(key.lower(), ""):
            raise ValueError(f'"{key}" cannot be the key of an annotation')
    size = sum(len(f"{key}{value}".encode()) for key, value in annotations.items())
    if size > _MAX_ANNOTATION_BYTES:
        raise ValueError("they pass the limit of 64 KiB")
    return annotations


ObjectName = Annotated[str, AfterValidator(_validate_name)]
Quantity = Annotated[Text, AfterValidator(require_pattern(QUANTITY_PATTERN, "a quantity"))]
Labels = Annotated[dict[str, Text], AfterValidator(_validate_labels)]
Annotations = Annotated[dict[str, Text], AfterValidator(_validate_annotations)]


# Mirrors Kubernetes' ResourceRequirements.
class Resources(StrictModel):
    requests: dict[str, Quantity] = Field({}, description="What the pod is sure to get.")
    limits: dict[str, Quantity] = Field({}, description="What it may use at most.")

    @model_validator(mode="after")
    def _validate_amounts(self) -> Self:
        amounts = self.requests | self.limits
        for name in amounts:
            _validate_resource_name(name)
            _validate_bounds(name, self.requests.get(name), self.limits.get(name))
        has_huge_pages = any(name.startswith(_HUGE_PAGES) for name in amounts)
        if has_huge_pages and "cpu" not in amounts and "memory" not in amounts:
            raise ValueError("huge pages need cpu or memory beside them")
        return self


def _validate_resource_name(name: str) -> None:
    is_standard = name in _STANDARD_RESOURCES or name.startswith(_HUGE_PAGES)
    if not is_standard and not (is_device(name) and is_label(name, "")):
        raise ValueError(
            f'"{name}" is no resource. Use cpu, memory, ephemeral-storage, or a device with its '
            "vendor's domain, such as nvidia.com/gpu"
        )


def _validate_bounds(name: str, request: str | None, limit: str | None) -> None:
    requested = parse_quantity(request)
    allowed = parse_quantity(limit)
    can_be_overcommitted = name in _STANDARD_RESOURCES
    if not can_be_overcommitted and requested is not None and requested != allowed:
        raise ValueError(f"{name} needs a limit that equals its request")
    if is_device(name) and allowed is not None and allowed != int(allowed):
        raise ValueError(f"{name} must be a whole number")
    if requested is not None and allowed is not None and requested > allowed:
        raise ValueError(f"the request for {name}, {request}, is above its limit, {limit}")


def _validate_taint_key(key: str) -> str:
    if key.startswith("node-role.kubernetes.io/") or key == "CriticalAddonsOnly":
        raise ValueError("runs are kept off the nodes that Kubernetes reserves for itself")
    if not is_label(key, ""):
        raise ValueError(f'"{key}" cannot be the key of a taint')
    return key


# Mirrors Kubernetes' Toleration, except that it must name a key.
class Toleration(StrictModel):
    key: Annotated[str, AfterValidator(_validate_taint_key)] = Field(description="The taint's key.")
    operator: Literal["Equal", "Exists"] = Field("Equal", description="Whether `value` must match.")
    value: Text = Field("", description="The taint's value.")
    effect: Literal["", "NoSchedule", "PreferNoSchedule", "NoExecute"] = Field(
        "", description="The taint's effect. The default is any."
    )

    @model_validator(mode="after")
    def _validate_value(self) -> Self:
        if self.operator == "Exists" and self.value:
            raise ValueError("`operator: Exists` takes no value")
        if not is_label(self.key, self.value):
            raise ValueError(f'"{self.value}" cannot be the value of a taint')
        return self


# Mirrors one entry of a pod's `imagePullSecrets`.
class PullSecret(StrictModel):
    name: ObjectName = Field(description="A Secret in the namespace.")
