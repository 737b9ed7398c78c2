"""What a run shares with all its sub-DAGs, and what differs between a laptop and a pod."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.plan import Plan
from kubedag_runner.records.console import Console
from kubedag_runner.records.journal import Journal
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.values.masking import Masker
from kubedag_runner.workflow.dag import Secret, Workflow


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


class Host(Protocol):
    """The place where a run happens."""

    process_env: dict[str, str]
    """The runner's own variables, which `env` can import."""
    inherited_env: dict[str, str]
    """Those of them that every step gets."""
    has_pods: bool
    directory_advice: str
    """What to do about a directory that cannot be made."""

    async def find(self, name: str, caller: Definition) -> Definition | None:
        """Another DAG of the namespace."""

    def file_directory(self, definition: Definition) -> Path | None:
        """The DAG file's directory. A resource's files are laid out on first use."""

    def kubernetes_secret(self, secret: Secret) -> str: ...

    async def enqueue(
        self, target: Target, arguments: Arguments, run_id: str, queue: str
    ) -> dict[str, Any]:
        """Ask for a run of its own. Gives its `dagRunId` and `alreadyExists`."""


@dataclass(slots=True)
class Session:
    plan: Plan
    host: Host
    console: Console
    masker: Masker = field(default_factory=Masker)
    journal: Journal = field(default_factory=Journal)
    sub_runs: int = 0
