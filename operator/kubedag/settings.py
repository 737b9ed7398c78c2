"""The installation's settings, which the chart writes from its values."""

import re
from datetime import tzinfo
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator

from kubedag.resources.base import ApiModel
from kubedag.resources.namespace import GitSync, RoleBinding
from kubedag.resources.runner import Runner
from kubedag_runner.protocol.arguments import RunStoreSettings
from kubedag_runner.workflow.schedule import load_time_zone

SETTINGS_FILE = Path("/etc/kubedag/settings.json")
API_AUDIENCE = "kubedag"
"""A token made for this audience opens the REST API, and not Kubernetes."""

_BYTES_PER_UNIT = {"": 1, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}


def parse_size(size: Any) -> Any:
    """Turn a quantity such as `2Gi` into bytes. Anything else is left for pydantic to refuse."""
    match = re.fullmatch(r"(?P<number>\d+)(?P<unit>[KMGT]i|)", str(size))
    if not match:
        return size
    return int(match["number"]) * _BYTES_PER_UNIT[match["unit"]]


Size = Annotated[int, BeforeValidator(parse_size)]


class ServerAccess(ApiModel):
    """How pods and the operator reach the server, and how much a pod may store there."""

    url: str = "http://kubedag.kubedag-system.svc"
    ca: str = ""
    max_run_size: Size = RunStoreSettings.max_run_bytes
    max_workspace_size: Size = RunStoreSettings.max_workspace_bytes
    delivery_seconds: int = RunStoreSettings.delivery_seconds

    def for_runner(self) -> RunStoreSettings:
        """Return the same settings in the form that a runner gets as an argument."""
        return RunStoreSettings(
            self.url, self.ca, self.max_run_size, self.max_workspace_size, self.delivery_seconds
        )


class BucketSettings(ApiModel):
    """The S3 bucket of the run store. Without a name, the store is on a volume."""

    bucket: str = ""
    prefix: str = ""
    endpoint: str = ""
    region: str = ""


class RunnerSettings(ApiModel):
    """The defaults and limits for runs' pods: the chart's `runner` values."""

    image: str
    image_pull_policy: str = "IfNotPresent"
    image_pull_secrets: list[dict[str, str]] = []
    resources: dict[str, Any] = {}
    pod_security_context: dict[str, Any] = {}
    reserved_nodes: bool = True
    """Whether pods get the affinity that keeps them off another namespace's nodes."""
    start_timeout_seconds: int = 300
    image_pull_timeout_seconds: int = 60
    pod_retries: int = 3
    finished_pod_seconds: int = 3600
    store: ServerAccess = ServerAccess()

    def overridden_by(self, runner: Runner) -> Self:
        """Return these settings with a DAG's own start timeout and `podRetries`."""
        return self.replace(
            start_timeout_seconds=runner.start_timeout_seconds or self.start_timeout_seconds,
            pod_retries=self.pod_retries if runner.pod_retries is None else runner.pod_retries,
        )


class AuditSettings(ApiModel):
    """The chart's `audit` values."""

    retention_days: int = 365


class AgentSettings(ApiModel):
    """The chart's `agent` values, without the key, which is in a Secret."""

    provider: Literal["anthropic", "openai"] = "anthropic"
    model: str = ""
    """Without a model there is no agent."""
    base_url: str = ""


class Settings(ApiModel):
    """All settings. The operator and the server read them once, at start-up."""

    namespace: str
    """The namespace in which the control plane runs."""
    runner: RunnerSettings
    base_config: dict[str, Any] = {}
    pod_defaults: dict[str, Any] = {}
    allowed_pod_labels: list[str] = []
    allowed_pod_annotations: list[str] = []
    allowed_priority_classes: list[str] = []
    proxy_env: list[dict[str, str]] = []
    """The chart's `proxy`, as a container's variables."""
    ca_bundle: str = ""
    """The certificates, as PEM, of the authorities to trust beside the public ones."""
    global_role_bindings: list[RoleBinding] = []
    time_zone: str = "UTC"
    github_mirror: str = ""
    git_sync: GitSync = GitSync()
    """Git sync for the namespace `default`, unless its Namespace has its own."""
    allow_plain_http_git: bool = False
    audit: AuditSettings = AuditSettings()
    agent: AgentSettings = AgentSettings()
    s3: BucketSettings = BucketSettings()
    namespace_store_size: str = ""
    """The chart's `store.namespaceSize`, for a Namespace that has no `storeSize`."""
    max_finished_runs: int = 30_000

    @classmethod
    def read(cls) -> Self:
        return cls.model_validate_json(SETTINGS_FILE.read_bytes())

    @cached_property
    def zone(self) -> tzinfo:
        return load_time_zone(self.time_zone)
