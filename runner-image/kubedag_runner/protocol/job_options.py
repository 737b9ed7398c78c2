"""The options of `k8s.run`, which a workflow writes and the runner passes on to the server.

The names and docstrings of the nested classes are printed by `kubedag schema`, so they are public.
"""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from kubedag_runner.workflow.fields import Model, NonBlank, Text

_PULL_POLICIES = {"always": "Always", "never": "Never", "ifnotpresent": "IfNotPresent"}
_REFUSED_OPTIONS = {
    **dict.fromkeys(("kubeconfig", "context"), "a Job runs in the run's own cluster"),
    "affinity": "use node_selector and tolerations",
    **dict.fromkeys(("pod_failure_policy", "backoff_limit"), "use the step's retry_policy"),
    "pod_security_context": "the chart sets it. Use security_context",
}
"""Dagu's options that kubedag refuses, each with the reason or what to use instead."""


def _normalize_pull_policy(value: object) -> object:
    return _PULL_POLICIES.get(str(value).lower(), value)


# One key of a Secret or a ConfigMap.
class Key(Model):
    name: NonBlank
    key: NonBlank


# A whole Secret or ConfigMap.
class Named(Model):
    name: NonBlank


# A field of the Job's pod, through the downward API.
class FieldRef(Model):
    field_path: NonBlank


# The `value_from` of a variable.
class Source(Model):
    secret_key_ref: Key | None = None
    config_map_key_ref: Key | None = None
    field_ref: FieldRef | None = None


# One item of `env`.
class Variable(Model):
    name: NonBlank
    value: Text = ""
    value_from: Source | None = None


# One item of `env_from`.
class Import(Model):
    secret_ref: Named | None = None
    config_map_ref: Named | None = None
    prefix: str = ""


# One item of `volume_mounts`.
class VolumeMount(Model):
    name: NonBlank
    mount_path: NonBlank
    sub_path: str = ""
    read_only: bool = False


# Capabilities can be dropped, and never added.
class Capabilities(Model):
    drop: list[str] = []


class Security(Model):
    """What keeps to the `restricted` Pod Security level."""

    run_as_user: int | None = Field(None, ge=1)
    run_as_group: int | None = Field(None, ge=1)
    read_only_root_filesystem: bool = False
    run_as_non_root: Literal[True] = True
    privileged: Literal[False] = False
    allow_privilege_escalation: Literal[False] = False
    capabilities: Capabilities | None = None
    seccomp_profile: dict[Literal["type"], Literal["RuntimeDefault"]] = {}


class JobOptions(Model):
    """The options of a `k8s.run` step. The server builds the Job from these fields alone."""

    image: str = Field("", description="The image to run.")
    working_dir: Text = Field("", description="Where the command runs in it.")
    namespace: Text = Field("", description="It can only be the run's own.")
    service_account: str = Field(
        "", description="One of `allowedServiceAccounts`. The default is the DAG's, if any."
    )
    image_pull_policy: Annotated[
        Literal["", "Always", "Never", "IfNotPresent"],
        BeforeValidator(_normalize_pull_policy),
    ] = Field("", description="When the node pulls the image.")
    image_pull_secrets: list[str] = Field([], description="Credentials for its registry.")
    env: list[Variable] = Field([], description="Each has `name`, and `value` or `value_from`.")
    env_from: list[Import] = Field([], description="Whole Secrets and ConfigMaps.")
    # `resources`, `tolerations` and `volumes` travel as the workflow wrote them. The server checks
    # them strictly, against the same allow-list as a DAG's `runner`. Ignoring an unknown field here
    # would drop a setting of the workflow's, such as a `hostPath`, without a word.
    resources: dict[str, Any] = Field({}, description="`requests` and `limits`.")
    node_selector: dict[str, Text] = Field({}, description="Labels that the node must have.")
    labels: dict[str, Text] = Field({}, description="With keys from `allowedPodLabels`.")
    annotations: dict[str, Text] = Field({}, description="With keys from `allowedPodAnnotations`.")
    priority_class_name: str = Field("", description="One of `allowedPriorityClasses`.")
    tolerations: list[dict[str, Any]] = Field([], description="Taints that it accepts.")
    volumes: list[dict[str, Any]] = Field(
        [], description="Each has `name` and one source, but no host path."
    )
    volume_mounts: list[VolumeMount] = Field([], description="Where it sees them.")
    security_context: Security = Field(
        Security.model_construct(), description="Its user, if not the run's."
    )
    active_deadline: int = Field(0, ge=0, description="Seconds that it may take.")
    termination_grace_period_seconds: int = Field(
        30, ge=0, le=3600, description="From SIGTERM to SIGKILL."
    )
    ttl_after_finished: int | None = Field(
        None, ge=0, description="Seconds until a kept Job is deleted."
    )
    cleanup_policy: Literal["delete", "keep"] = Field(
        "delete", description="`keep` keeps it as long as the DAGRun."
    )

    @model_validator(mode="before")
    @classmethod
    def _reject_refused_options(cls, inputs: Any) -> Any:
        """Raise for a refused option that has a value, and drop one that is empty."""
        if not isinstance(inputs, dict):
            return inputs
        for name in sorted(_REFUSED_OPTIONS.keys() & inputs.keys()):
            if inputs[name]:
                raise ValueError(
                    f"{name} is refused: {_REFUSED_OPTIONS[name]}. It is not supported"
                )
        return {name: value for name, value in inputs.items() if name not in _REFUSED_OPTIONS}
