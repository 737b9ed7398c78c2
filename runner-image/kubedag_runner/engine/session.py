"""Holds what a run shares with its sub-DAGs, and declares what differs between a laptop and a pod.

The engine reaches the outside only through `Host`. `local` and `pod` each implement it.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from kubedag_runner.containers.contract import ContainerEngine
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.plan import Plan
from kubedag_runner.records.console import Console, printable
from kubedag_runner.records.folder import AttemptPaths
from kubedag_runner.records.record import RunRecord, StepRecord
from kubedag_runner.records.writer import RecordWriter
from kubedag_runner.system.processes import Sink
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.values.masking import Masker
from kubedag_runner.workflow.dag import Secret, Workflow
from kubedag_runner.workflow.packages import PackageRules

if TYPE_CHECKING:
    from kubedag_runner.actions.remote import GitRemotes
    from kubedag_runner.actions.sources import PackageSources

MAX_WARNINGS_AS_NOTES = 5


class StopCause(Enum):
    """Why a run was cancelled, which decides what handlers it runs."""

    REQUESTED = auto()
    """The run itself is to stop. It runs its abort handler."""
    HANDED_OVER = auto()
    """Only its pod ends. The run resumes in another, which runs the handlers in the end."""
    HANDLERS_LEFT = auto()
    """Only its pod ends, and the run fails. Another pod runs the outermost DAG's handlers."""
    POD_LOST = auto()
    """Only its pod ends, but no other could have the workspace. It runs its failure handler."""


@dataclass(frozen=True, slots=True)
class RunTarget:
    """A DAG that can be run: one YAML document of one definition."""

    definition: Definition
    document: str = ""
    """The name of an inline sub-DAG, or "" for the definition's main document."""

    @property
    def workflow(self) -> Workflow:
        return self.definition.documents[self.document] if self.document else self.definition.main

    @property
    def name(self) -> str:
        return self.workflow.name or self.definition.name


@dataclass(frozen=True, slots=True)
class PodCall:
    """A call to a sub-DAG that needs a pod of its own."""

    target: RunTarget
    arguments: Arguments
    run_id: str
    selector: dict[str, str]
    """The `worker_selector` for the new pod."""
    directory: Path
    """The working directory that the sub-DAG inherits."""
    item: str | None
    """In a fan-out, the value of `$ITEM`."""
    commits: dict[str, str]
    """The commits that the caller has pinned, which the sub-DAG must use too."""
    package: Path | None
    """The package's bundle, if the sub-DAG is an action."""


class PodLauncher(Protocol):
    """Runs work in other pods, which only a run on the cluster can do."""

    async def run_sub_dag(self, call: PodCall, on_created: Callable[[str], None]) -> RunRecord:
        """Run a sub-DAG in its own pod, and return its final record. Cancelling stops it.

        `on_created` is given the ID of the sub-DAG's run as soon as that exists.
        """

    async def run_job(self, request: dict[str, Any], sink: Sink, *, is_kept: bool) -> int:
        """Run a Kubernetes Job, copy its log to `sink`, and return its exit code."""


class Host(Protocol):
    """The place where a run happens: a laptop or a pod."""

    process_env: dict[str, str]
    """The runner's own environment, from which a DAG's `env` can import variables."""
    inherited_env: dict[str, str]
    """The part of that environment that every step gets."""
    cache_directory: Path
    """The folder in which actions and tools are cached. No other namespace shares it."""
    directory_advice: str
    """A sentence that tells the user what to do when a working directory cannot be created."""

    @property
    def pods(self) -> PodLauncher | None:
        """The way to start further pods, or None on a laptop."""

    @property
    def containers(self) -> ContainerEngine:
        """The way to start containers."""

    async def find_dag(self, name: str, caller: Definition) -> Definition | None:
        """Return the DAG with this name in the run's namespace, if there is one."""

    def knows_dag(self, name: str, caller: Definition) -> bool:
        """Return whether such a DAG is known to exist, without loading it or asking a server."""

    def file_directory(self, definition: Definition) -> Path | None:
        """Return the DAG file's directory. A DAG resource's files are written on first use."""

    def read_kubernetes_secret(self, secret: Secret) -> str:
        """Return the value of one of the DAG's `secrets` whose provider is `kubernetes`."""

    def count_oom_kills(self) -> int:
        """Return how many of the steps' processes are known to have run out of memory."""

    def git_secret(self, name: str) -> dict[str, str]:
        """Return all the keys of a Secret that holds the namespace's Git credentials."""

    async def enqueue(
        self, target: RunTarget, arguments: Arguments, run_id: str, queue: str
    ) -> dict[str, Any]:
        """Queue an independent run of a DAG. Return its `dagRunId` and `alreadyExists`."""


@dataclass
class Session:
    """The state that a run shares with all the sub-DAGs that it runs in the same process."""

    plan: Plan
    host: Host
    console: Console
    masker: Masker = field(default_factory=Masker)
    record_writer: RecordWriter = field(default_factory=RecordWriter)
    on_attempt_started: Callable[[AttemptPaths], None] = lambda _paths: None
    """Called when the run or one of its sub-DAG runs starts, with the paths of its files."""
    notes: list[str] = field(default_factory=list)
    """The notes of the outermost run's record."""
    on_step_changed: Callable[[str, StepRecord], None] = lambda _label, _step: None
    """Called when any step starts or ends, with its name among those of the sub-DAGs."""
    find_stop_cause: Callable[[], Awaitable[StopCause]] | None = None
    """Asked after a stop. Without it, every stop is `REQUESTED`."""
    has_earlier_logs: bool = False
    """Whether an earlier attempt's logs are on this disk. They may never have reached the store."""
    is_stop_requested: bool = False
    """Whether a stop is what cancels the steps, and not a timeout."""
    printed_warnings: set[tuple[str, str]] = field(default_factory=set)
    """Each DAG's name with each warning that the console has shown for it."""
    sub_run_count: int = 0
    commits: dict[str, str] = field(default_factory=dict)
    """The commit that each version of an action or a source has been resolved to."""

    def warn(self, text: str) -> None:
        """Print a warning that belongs to no one run. The first few also become notes."""
        warning = printable(self.masker.mask_text(f"Warning: {text}"))
        self.console.print_message(f"=== {warning}")
        if len(self.notes) < MAX_WARNINGS_AS_NOTES:
            self.notes.append(warning)

    @cached_property
    def package_rules(self) -> PackageRules:
        """The namespace's rules on which action packages may be used."""
        return PackageRules.from_plan(self.plan.package_rules)

    @cached_property
    def git_remotes(self) -> "GitRemotes":
        """The access to Git servers. Every credential that it loads is masked from then on."""
        from kubedag_runner.actions.remote import GitRemotes
        from kubedag_runner.system.git import Credentials

        def load_credentials(secret_name: str) -> Credentials:
            credentials = Credentials.from_secret(self.host.git_secret(secret_name))
            for secret in (credentials.password, credentials.ssh_key):
                if secret:
                    self.masker.add(secret)
            return credentials

        return GitRemotes(self.package_rules, load_credentials, self.host.process_env, self.warn)

    @cached_property
    def package_sources(self) -> "PackageSources":
        """The fetcher and cache of action packages."""
        from kubedag_runner.actions.sources import PackageSources

        return PackageSources(
            self.git_remotes, self.host.cache_directory, self.commits, self.plan.shared_actions
        )
