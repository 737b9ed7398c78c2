"""The installation's settings, which the chart writes from its values."""

from datetime import tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from kubedag.resources.base import Shape
from kubedag.resources.namespace import RoleBinding
from kubedag_runner.workflow.schedule import time_zone


class RunnerSettings(Shape):
    image: str
    image_pull_policy: str = "IfNotPresent"
    image_pull_secrets: list[dict[str, str]] = []
    resources: dict[str, Any] = {}
    pod_security_context: dict[str, Any] = {}
    start_timeout_seconds: int = 300
    image_pull_timeout_seconds: int = 60
    finished_pod_seconds: int = 86400


class Settings(Shape):
    namespace: str
    """Where the control plane runs."""
    runner: RunnerSettings
    base_config: dict[str, Any] = {}
    global_role_bindings: list[RoleBinding] = []
    time_zone: str = "UTC"

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls.model_validate_json(path.read_bytes())

    @cached_property
    def zone(self) -> tzinfo:
        return time_zone(self.time_zone)
