"""`k8s.run`: a step as a Job of its own, for work that needs other resources or another node.

The server builds the Job from this list of fields, under the namespace's rules.
"""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, model_validator

from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.commands import plain_words
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.fields import Filled, Model, Text
from kubedag_runner.workflow.inheritance import overlay

_POLICIES = {"always": "Always", "never": "Never", "ifnotpresent": "IfNotPresent"}
_REFUSED = {
    **dict.fromkeys(("kubeconfig", "context"), "a Job runs in the run's own cluster"),
    **dict.fromkeys(("affinity", "priority_class_name"), "use node_selector and tolerations"),
    **dict.fromkeys(("labels", "annotations"), "they could make it part of another workload"),
    **dict.fromkeys(("pod_failure_policy", "backoff_limit"), "use the step's retry_policy"),
    "pod_security_context": "the chart sets it. Use security_context",
}


class Key(Model):
    name: Filled
    key: Filled


class Named(Model):
    name: Filled


class FieldRef(Model):
    field_path: Filled


class Source(Model):
    secret_key_ref: Key | None = None
    config_map_key_ref: Key | None = None
    field_ref: FieldRef | None = None


class Variable(Model):
    name: Filled
    value: Text = ""
    value_from: Source | None = None


class Import(Model):
    secret_ref: Named | None = None
    config_map_ref: Named | None = None
    prefix: str = ""


class VolumeMount(Model):
    name: Filled
    mount_path: Filled
    sub_path: str = ""
    read_only: bool = False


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


class Job(Model):
    image: str = Field("", description="The image to run.")
    working_dir: Text = Field("", description="Where the command runs in it.")
    namespace: Text = Field("", description="It can only be the run's own.")
    service_account: str = Field(
        "", description="One of `allowedServiceAccounts`. Without, it has no token."
    )
    image_pull_policy: Annotated[
        Literal["", "Always", "Never", "IfNotPresent"],
        BeforeValidator(lambda v: _POLICIES.get(str(v).lower(), v)),
    ] = Field("", description="When the node pulls the image.")
    image_pull_secrets: list[str] = Field([], description="Credentials for its registry.")
    env: list[Variable] = Field([], description="Each has `name`, and `value` or `value_from`.")
    env_from: list[Import] = Field([], description="Whole Secrets and ConfigMaps.")
    resources: dict[str, Any] = Field({}, description="`requests` and `limits`.")
    node_selector: dict[str, Text] = Field({}, description="Labels that the node must have.")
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
    def _is_allowed(cls, inputs: Any) -> Any:
        for name in sorted(_REFUSED.keys() & inputs.keys()):
            if inputs[name]:
                raise ValueError(f"{name} is refused: {_REFUSED[name]}")
        return {name: value for name, value in inputs.items() if name not in _REFUSED}


class Run(Action, Job):
    verbatim: ClassVar = frozenset({"command"})

    command: str = Field(
        "", description="One command, split into words with no shell. The default is the image's."
    )

    @classmethod
    def with_defaults(cls, inputs: dict[str, Any], workflow: Workflow) -> dict[str, Any]:
        return overlay(workflow.kubernetes, inputs)

    async def run(self, running: StepContext) -> None:
        if not self.image:
            raise KubedagError("k8s.run needs an image, in `with` or in the DAG's `kubernetes`.")
        words = plain_words(self.command, running.scope) if self.command else []
        request = {
            "job": self.model_dump(include=set(Job.model_fields), exclude_defaults=True),
            "command": words,
            "secret": [
                t for t in (*words, *(each.value for each in self.env)) if running.holds_secret(t)
            ],
        }
        if code := await running.run_job(request, is_kept=self.cleanup_policy == "keep"):
            raise StepFailed(f"exit code {code}", code)
