"""The installation's settings, which the chart writes from its values."""

import re
from datetime import tzinfo
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator

from kubedag.resources.base import ApiModel
from kubedag.resources.namespace import GitSync, RoleBinding
from kubedag_runner.pod.server_client import StoreSettings
from kubedag_runner.workflow.schedule import time_zone

PATH = Path("/etc/kubedag/settings.json")
API_AUDIENCE = "kubedag"
"""A token made for this audience opens the REST API, and not Kubernetes."""

_UNITS = {"": 1, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}


def _bytes(size: Any) -> Any:
    found = re.fullmatch(r"(\d+)([KMGT]i|)", str(size))
    return int(found[1]) * _UNITS[found[2]] if found else size


Size = Annotated[int, BeforeValidator(_bytes)]


class ServerAccess(ApiModel):
    """How pods reach the run store, and what they may put there."""

    url: str = "http://kubedag.kubedag-system.svc"
    ca: str = ""
    max_run_size: Size = StoreSettings.max_run_bytes
    max_workspace_size: Size = StoreSettings.max_workspace_bytes
    delivery_seconds: int = StoreSettings.delivery_seconds

    def for_runner(self) -> StoreSettings:
        sizes = self.max_run_size, self.max_workspace_size
        return StoreSettings(self.url, self.ca, *sizes, self.delivery_seconds)


class Bucket(ApiModel):
    bucket: str = ""
    prefix: str = ""
    endpoint: str = ""
    region: str = ""


class RunnerSettings(ApiModel):
    image: str
    image_pull_policy: str = "IfNotPresent"
    image_pull_secrets: list[dict[str, str]] = []
    resources: dict[str, Any] = {}
    pod_security_context: dict[str, Any] = {}
    start_timeout_seconds: int = 300
    image_pull_timeout_seconds: int = 60
    pod_retries: int = 3
    finished_pod_seconds: int = 3600
    store: ServerAccess = ServerAccess()


class Audit(ApiModel):
    retention_days: int = 365


class Agent(ApiModel):
    provider: Literal["anthropic", "openai"] = "anthropic"
    model: str = ""
    """Without one there is no agent."""
    base_url: str = ""


class Settings(ApiModel):
    namespace: str
    """Where the control plane runs."""
    runner: RunnerSettings
    base_config: dict[str, Any] = {}
    global_role_bindings: list[RoleBinding] = []
    time_zone: str = "UTC"
    github_mirror: str = ""
    git_sync: GitSync = GitSync()
    """For `default`, where its Namespace has none."""
    allow_plain_http_git: bool = False
    audit: Audit = Audit()
    agent: Agent = Agent()
    s3: Bucket = Bucket()

    @classmethod
    def read(cls) -> Self:
        return cls.model_validate_json(PATH.read_bytes())

    @cached_property
    def zone(self) -> tzinfo:
        return time_zone(self.time_zone)
