"""The Namespace kind, which enables a Kubernetes namespace for one team."""

from typing import Annotated, Any, Literal

from pydantic import Field

from kubedag.resources.base import Resource, Shape, Status

RUNNER_ACCOUNT = "kubedag-runner"
ROLES = ("admin", "manager", "operator", "viewer")

Subject = Annotated[str, Field(min_length=1, max_length=512)]
ObjectName = Annotated[str, Field(max_length=253, pattern=r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$")]
Account = Annotated[
    str, Field(max_length=317, pattern=r"^([a-z0-9][-a-z0-9]*/)?[a-z0-9]([-a-z0-9.]*[a-z0-9])?$")
]


class Defaults(Shape):
    queue: str = Field("", max_length=253, description="The queue of a DAG that names none.")
    working_dir: str = Field("", description="The directory of a DAG that sets none.")


class Queue(Shape):
    name: str = Field(min_length=1, max_length=253, description="What DAGs write in `queue`.")
    max_concurrency: int = Field(1, ge=1, description="How many of its runs may be active at once.")


class RoleBinding(Shape):
    role: Literal["admin", "manager", "editor", "operator", "viewer"] = Field(
        description="What they may do. `editor` is another name for `manager`."
    )
    users: list[Subject] = Field([], description="Kubernetes user names.")
    groups: list[Subject] = Field([], description="Kubernetes group names.")
    service_accounts: list[Account] = Field(
        [], description="`name` for one in this namespace, or `namespace/name`."
    )

    @property
    def canonical_role(self) -> str:
        return "manager" if self.role == "editor" else self.role


class GitCredentials(Shape):
    sources: str = Field(
        min_length=1, max_length=253, description="A glob, such as `github.com/acme/*`."
    )
    secret_name: ObjectName = Field(
        description="It has `password` and `username`, or `ssh-privatekey` and `known_hosts`."
    )


class ActionSettings(Shape):
    allowed_sources: list[Subject] | None = Field(
        None,
        max_length=200,
        description="Globs such as `github.com/acme/*`, and `local` for paths. Any, if absent.",
    )
    require_commit: bool = Field(False, description="Refuses a tag or a branch as a version.")
    credentials: list[GitCredentials] = Field(
        [], max_length=20, description="For private repositories. The first match counts."
    )
    github_mirror: str = Field(
        "", max_length=500, description="A URL in place of GitHub's, and of the chart's mirror."
    )


class NamespaceSpec(Shape):
    description: str = Field("", max_length=1000, description="Whose namespace this is.")
    defaults: Defaults = Field(
        Defaults.model_construct(), description="What applies where a DAG is silent."
    )
    queues: list[Queue] = Field([], max_length=200, description="Limits on runs at once.")
    base_config: dict[str, Any] | None = Field(
        None, description="Settings that every DAG inherits. It replaces the global base config."
    )
    role_bindings: list[RoleBinding] = Field(
        [], max_length=200, description="Who may do what here."
    )
    actions: ActionSettings = Field(
        ActionSettings.model_construct(), description="Where action packages may come from."
    )
    allowed_service_accounts: list[ObjectName] = Field(
        [], max_length=200, description="Accounts that runs may use. Only a global admin adds one."
    )
    allowed_secrets: list[ObjectName] | None = Field(
        None,
        max_length=1000,
        description="Secrets that runs may use, or all if absent. Only a global admin adds one.",
    )

    def concurrency(self, queue: str) -> int:
        """As in Dagu, a queue that is not defined runs one at a time."""
        return next((each.max_concurrency for each in self.queues if each.name == queue), 1)


class Namespace(Resource):
    """Enables the Kubernetes namespace of the same name for workflows, and configures it."""

    spec: NamespaceSpec = NamespaceSpec.model_construct()
    status: Status = Status.model_construct()
