"""Defines the Namespace kind, which enables a Kubernetes namespace for one team."""

from typing import Annotated, Any, Literal

from pydantic import Field

from kubedag.resources.base import ApiModel, Resource, Status

RUNNER_SERVICE_ACCOUNT = "kubedag-runner"
ROLES = ("admin", "manager", "operator", "viewer")
STORE_SIZE_PATTERN = r"^([1-9][0-9]{0,5}[MGT]i)?$"

Subject = Annotated[str, Field(min_length=1, max_length=512)]
ObjectName = Annotated[str, Field(max_length=253, pattern=r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$")]
ServiceAccountName = Annotated[
    str, Field(max_length=317, pattern=r"^([a-z0-9][-a-z0-9]*/)?[a-z0-9]([-a-z0-9.]*[a-z0-9])?$")
]


# Holds the settings that apply to a DAG that does not set its own.
class Defaults(ApiModel):
    queue: str = Field("", max_length=253, description="The queue of a DAG that names none.")
    working_dir: str = Field("", description="The directory of a DAG that sets none.")
    working_dir_claim: str = Field(
        "",
        max_length=253,
        description="A PersistentVolumeClaim to mount there. Without, each run finds it empty.",
    )


# Limits how many of a namespace's runs are active at once.
class Queue(ApiModel):
    name: str = Field(min_length=1, max_length=253, description="What DAGs write in `queue`.")
    max_concurrency: int = Field(1, ge=1, description="How many of its runs may be active at once.")


# Grants one of kubedag's roles in the namespace to users, groups and service accounts.
class RoleBinding(ApiModel):
    role: Literal["admin", "manager", "editor", "operator", "viewer"] = Field(
        description="What they may do. `editor` is another name for `manager`."
    )
    users: list[Subject] = Field([], description="Kubernetes user names.")
    groups: list[Subject] = Field([], description="Kubernetes group names.")
    service_accounts: list[ServiceAccountName] = Field(
        [], description="`name` for one in this namespace, or `namespace/name`."
    )

    @property
    def canonical_role(self) -> str:
        """The role, with the alias `editor` resolved to `manager`."""
        return "manager" if self.role == "editor" else self.role


# Names the Secret for the repositories that match a glob.
class GitCredentials(ApiModel):
    sources: str = Field(
        min_length=1, max_length=253, description="A glob, such as `github.com/acme/*`."
    )
    secret_name: ObjectName = Field(
        description="It has `password` and `username`, or `ssh-privatekey` and `known_hosts`."
    )


# Restricts where action packages come from, and holds the credentials for them.
class ActionSettings(ApiModel):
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


# Names the Secret, and the key in it, with which git sync logs in.
class GitAuth(ApiModel):
    type: Literal["token", "ssh"] = Field("token", description="Over HTTPS, or over SSH.")
    secret_name: ObjectName = Field("git-sync", description="A Secret in this namespace.")
    token_env: str = Field(
        "",
        max_length=253,
        description="The Secret's key with the token: else `token` or `password`.",
    )
    ssh_key: str = Field(
        "", max_length=253, description="Its key with the private key: else `ssh-privatekey`."
    )


# Configures how often git sync pulls by itself.
class AutoSync(ApiModel):
    enabled: bool = Field(False, description="Pulls without being asked.")
    interval: int = Field(300, ge=5, le=7 * 86400, description="Seconds between two pulls.")


# Configures the repository that a namespace's DAGs are synced with.
class GitSync(ApiModel):
    enabled: bool = Field(True, description="Turned off, the DAGs stay as they are.")
    repository: str = Field(
        "", max_length=500, description="As `host/org/repo`, or a URL over HTTPS or SSH."
    )
    branch: str = Field("main", max_length=200, description="The branch to pull and publish to.")
    path: str = Field("", max_length=500, description="This namespace's folder in the repository.")
    auth: GitAuth | None = Field(None, description="For a private repository, and to publish.")
    auto_sync: AutoSync = Field(AutoSync.model_construct(), description="Regular pulls.")
    prune: bool = Field(False, description="Deletes an unedited DAG whose file was deleted.")
    push_enabled: bool = Field(True, description="Allows publishing.")


# Holds a team's settings.
class NamespaceSpec(ApiModel):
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
    git_sync: GitSync | None = Field(None, description="Keeps the DAGs in step with a repository.")
    allowed_service_accounts: list[ObjectName] = Field(
        [], max_length=200, description="Accounts that runs may use. Only a global admin adds one."
    )
    allowed_secrets: list[ObjectName] | None = Field(
        None,
        max_length=1000,
        description="Secrets that runs may use, or all if absent. Only a global admin adds one.",
    )
    pod_defaults: dict[str, Any] = Field(
        {}, description="Settings for every pod, over the chart's. Only a global admin sets them."
    )
    allowed_pod_labels: list[Subject] = Field(
        [],
        max_length=200,
        description="Globs for the label keys that workflows may set. A global admin adds one.",
    )
    allowed_pod_annotations: list[Subject] = Field(
        [], max_length=200, description="The same for the keys of annotations."
    )
    allowed_priority_classes: list[Subject] = Field(
        [], max_length=200, description="The same for the names of PriorityClasses."
    )
    max_finished_runs: int | None = Field(
        None, ge=0, description="How many finished DAGRuns it keeps. The history keeps the rest."
    )
    store_size: str = Field(
        "",
        pattern=STORE_SIZE_PATTERN,
        description="Its share of the run store, such as `5Gi`. Only a global admin sets it.",
    )

    def concurrency(self, queue_name: str) -> int:
        """Return a queue's limit. As in Dagu, a queue that is not defined runs one at a time."""
        for queue in self.queues:
            if queue.name == queue_name:
                return queue.max_concurrency
        return 1


# Holds the result of the last pull.
class GitSyncStatus(ApiModel):
    commit: str = Field("", description="The last commit that was pulled.")
    error: str = Field("", description="Why the last pull failed, or what it left out.")


# Holds what the control plane has observed of a Namespace.
class NamespaceStatus(Status):
    git_sync: GitSyncStatus | None = Field(None, description="Where git sync stands.")


class Namespace(Resource):
    """Enables the Kubernetes namespace of the same name for workflows, and configures it."""

    spec: NamespaceSpec = NamespaceSpec.model_construct()
    status: NamespaceStatus = NamespaceStatus.model_construct()
