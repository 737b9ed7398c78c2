"""Declares what a step needs from its run, so that `step` need not import `run`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from kubedag_runner.engine.containers import RunContainers
from kubedag_runner.engine.graph import Node
from kubedag_runner.engine.session import Session
from kubedag_runner.engine.setup import PreparedRun
from kubedag_runner.errors import KubedagError, describe_os_error
from kubedag_runner.steps.contract import BodyResult
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.directories import Directory
from kubedag_runner.workflow.step import Step

if TYPE_CHECKING:
    from kubedag_runner.engine.sub_runs import SubRunLauncher


class RunContext(Protocol):
    """The run that a step belongs to. `Run` implements it."""

    session: Session
    workflow: Workflow
    prepared: PreparedRun
    containers: RunContainers
    label: str
    """What precedes a step's name in the console: the calls that led to this run."""

    @property
    def sub_runs(self) -> "SubRunLauncher":
        """The way to start sub-DAGs, action packages and queued runs."""

    @property
    def artifacts(self) -> Path:
        """The folder of the run's artifacts. Reading it fails if the DAG has disabled them."""

    def knows_dag(self, name: str) -> bool:
        """Return whether another DAG of this name is known to exist, without asking a server."""

    def record_step(self, node: Node) -> None:
        """Record a step's new phase or message."""

    def log_prefix(self, node: Node) -> str:
        """Return the path of a step's logs, without `.out` or `.err`."""

    def create_working_directory(self, directory: Directory, mode: int) -> None:
        """Create a directory, or fail with a message that says which setting chose it."""

    async def run_foreach_body(
        self, node: Node, steps: list[Step], key: str, scope: Scope, directory: Directory
    ) -> BodyResult:
        """Run the inline steps of the `foreach` step `node`, for the item with this key."""


def extend_scope(scope: Scope, context: Mapping[str, str], env: Mapping[str, str]) -> Scope:
    """Return the scope with more `${context.*}` references and more variables."""
    # This runs twice for every step, and `dataclasses.replace` is slower.
    return Scope(
        env={**scope.env, **env},
        consts=scope.consts,
        params=scope.params,
        context={**scope.context, **context},
        foreach=scope.foreach,
        step=scope.step,
        authored_env=scope.authored_env,
        machine_env=scope.machine_env,
        warn=scope.warn,
    )


def failure_message(error: Exception) -> str:
    """Return the message that a record shows for an error that failed a step or a run."""
    if isinstance(error, OSError):
        return describe_os_error(error)
    if isinstance(error, KubedagError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}"
