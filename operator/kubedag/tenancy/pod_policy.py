"""Works out what the chart and a Namespace give to every pod, and what a workflow may add."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import reduce
from typing import Any, Self

from pydantic import ValidationError

from kubedag.resources.namespace import NamespaceSpec
from kubedag.resources.pod_defaults import PodDefaults
from kubedag.resources.runner import Runner
from kubedag.settings import Settings
from kubedag.trust import CA_VARIABLES
from kubedag_runner.workflow.pod_settings import merge_pod_settings
from kubedag_runner.workflow.problems import InvalidWorkflowError, Problem, to_problems

CA_CONFIG_MAP = "kubedag-ca"
"""The ConfigMap in each namespace with the public authorities and the chart's `caBundle`."""
CA_KEY = "ca.crt"
_CA_MOUNT_PATH = "/etc/kubedag-ca"


@dataclass(frozen=True, slots=True)
class PodPolicy:
    """The chart's and one Namespace's settings for pods, combined."""

    namespace: str
    defaults: PodDefaults
    allowed_labels: list[str]
    allowed_annotations: list[str]
    allowed_priority_classes: list[str]

    @classmethod
    def load(cls, namespace: str, spec: NamespaceSpec, settings: Settings) -> Self:
        """Raises InvalidWorkflowError."""
        # Each is checked alone first, so that an error's path leads to where it is written.
        check_pod_defaults(spec.pod_defaults, "spec", "podDefaults")
        layers = (_network_defaults(settings), settings.pod_defaults, spec.pod_defaults)
        return cls(
            namespace,
            check_pod_defaults(reduce(merge_pod_settings, layers), "spec", "podDefaults"),
            [*settings.allowed_pod_labels, *spec.allowed_pod_labels],
            [*settings.allowed_pod_annotations, *spec.allowed_pod_annotations],
            [*settings.allowed_priority_classes, *spec.allowed_priority_classes],
        )

    def refusals(self, runner: Runner) -> Iterator[Problem]:
        """Yield the labels, annotations and priority class that a workflow may not set."""
        for key in _unmatched(runner.labels, self.allowed_labels):
            yield Problem(("labels",), not_in_allow_list(key, "allowedPodLabels", self.namespace))
        for key in _unmatched(runner.annotations, self.allowed_annotations):
            message = not_in_allow_list(key, "allowedPodAnnotations", self.namespace)
            yield Problem(("annotations",), message)
        priority_classes = [runner.priority_class_name] if runner.priority_class_name else []
        for name in _unmatched(priority_classes, self.allowed_priority_classes):
            message = not_in_allow_list(name, "allowedPriorityClasses", self.namespace)
            yield Problem(("priorityClassName",), message)


def check_pod_defaults(data: dict[str, Any], *path: str) -> PodDefaults:
    """Validate `podDefaults`, and report its problems under `path`. Raises InvalidWorkflowError."""
    try:
        return PodDefaults.model_validate(data)
    except ValidationError as error:
        problems = [problem.nested_under(*path) for problem in to_problems(error, PodDefaults)]
        raise InvalidWorkflowError(problems) from None


def not_in_allow_list(item: str, field: str, namespace: str) -> str:
    return f'"{item}" is not in {field} of dagns/{namespace}. A global admin can add it.'


def _unmatched(names: Iterable[str], globs: list[str]) -> list[str]:
    return [name for name in names if not any(fnmatchcase(name, glob) for glob in globs)]


def _network_defaults(settings: Settings) -> dict[str, Any]:
    """Restate the chart's `proxy` and `caBundle` as `podDefaults`."""
    if not settings.ca_bundle:
        return {"env": settings.proxy_env}
    ca_env = [{"name": name, "value": f"{_CA_MOUNT_PATH}/{CA_KEY}"} for name in CA_VARIABLES]
    volume = {"mountPath": _CA_MOUNT_PATH, "configMap": {"name": CA_CONFIG_MAP}}
    return {"env": [*settings.proxy_env, *ca_env], "volumes": [volume]}
