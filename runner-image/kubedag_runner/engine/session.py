"""What a run shares with all its sub-DAGs, and what differs between a laptop and a pod."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from kubedag_runner.containers.contract import ContainerEngine
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.plan import Plan
from kubedag_runner.records.console import Console
from kubedag_runner.records.folder import AttemptPaths
from kubedag_runner.records.record import RunRecord
from kubedag_runner.records.writer import RecordWriter
from kubedag_runner.system.processes import Sink
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.values.masking import Masker
from kubedag_runner.workflow.dag import Secret, Workflow
from kubedag_runner.workflow.packages import PackageRules

if TYPE_CHECKING:
    from kubedag_runner.actions.remote import GitRemotes
    from kubedag_runner.actions.sources import PackageSources


@dataclass(frozen=True, slots=True)
class Target:
    """One document of one definition."""

    definition: Definition
    document: str = ""

    @property
    def workflow(self) -> Workflow:
        return self.definition.documents[self.document] if self.document else self.definition.main

    @property
    def name(self) -> str:
        return self.workflow.name or self.definition.name


@dataclass(frozen=True, slots=True)
class PodCall:
    """A call to a sub-DAG that needs a pod of its own."""

    target: Target
    arguments: Arguments
    run_id: str
    selector: dict[str, str]
    directory: Path
    item: str | None
    commits: dict[str, str]
    package: Path | None
    """The bundle, where the sub-DAG is an action."""


class PodLauncher(Protocol):
    async def run(self, call: PodCall, named: Callable[[str], None]) -> RunRecord:
        """To its end. `named` is given the run's ID once it exists. Cancelling stops the run."""

    async def run_job(self, request: dict[str, Any], sink: Sink, *, is_kept: bool) -> int:
        """A Kubernetes Job, to its exit code."""


class Host(Protocol):
    """The place where a run happens."""

    process_env: dict[str, str]
    """The runner's own variables, which `env` can import."""
    inherited_env: dict[str, str]
    """Those of them that every step gets."""
    cache: Path
    """For actions and tools. It is this namespace's alone."""
    directory_advice: str
    """What to do about a directory that cannot be made."""

    @property
    def pods(self) -> PodLauncher | None:
        """A laptop has none."""

    @property
    def containers(self) -> ContainerEngine: ...

    async def find(self, name: str, caller: Definition) -> Definition | None:
        """Another DAG of the namespace."""

    def file_directory(self, definition: Definition) -> Path | None:
        """The DAG file's directory. A resource's files are laid out on first use."""

    def kubernetes_secret(self, secret: Secret) -> str: ...

    def secret_values(self, name: str) -> dict[str, str]:
        """A whole Secret that the namespace has for Git."""

    async def enqueue(
        self, target: Target, arguments: Arguments, run_id: str, queue: str
    ) -> dict[str, Any]:
        """Ask for a run of its own. Gives its `dagRunId` and `alreadyExists`."""


@dataclass
class Session:
    plan: Plan
    host: Host
    console: Console
    masker: Masker = field(default_factory=Masker)
    journal: RecordWriter = field(default_factory=RecordWriter)
    on_trail: Callable[[AttemptPaths], None] = lambda _: None
    """Told of each run and sub-DAG run as it begins."""
    goes_on_elsewhere: Callable[[], Awaitable[bool]] | None = None
    """Whether a stop is only this pod's end. The run's handlers are then for the next pod."""
    has_earlier_logs: bool = False
    """An earlier attempt's logs are here, and may never have reached the store."""
    sub_runs: int = 0
    commits: dict[str, str] = field(default_factory=dict)

    @cached_property
    def package_rules(self) -> PackageRules:
        return PackageRules.from_data(self.plan.package_rules)

    @cached_property
    def remotes(self) -> "GitRemotes":
        from kubedag_runner.actions.remote import GitRemotes
        from kubedag_runner.system.git import Credentials

        def credentials(name: str) -> Credentials:
            found = Credentials.from_secret(self.host.secret_values(name))
            for value in filter(None, (found.password, found.ssh_key)):
                self.masker.add(value)
            return found

        return GitRemotes(self.package_rules, credentials, self.host.process_env)

    @cached_property
    def sources(self) -> "PackageSources":
        from kubedag_runner.actions.sources import PackageSources

        return PackageSources(self.remotes, self.host.cache, self.commits, self.plan.shared_actions)
