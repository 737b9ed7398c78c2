"""What a step needs from the run that it belongs to."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from kubedag_runner.engine.containers import Containers
from kubedag_runner.engine.graph import Node
from kubedag_runner.engine.session import Session
from kubedag_runner.engine.setup import Prepared
from kubedag_runner.engine.subruns import SubRuns
from kubedag_runner.steps.contract import BodyResult
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.directories import Directory
from kubedag_runner.workflow.step import Step


class RunContext(Protocol):
    session: Session
    workflow: Workflow
    prepared: Prepared
    containers: Containers
    sub_runs: SubRuns
    label: str
    """What precedes a step's name in the console: the calls that led to this run."""

    def changed(self, node: Node) -> None: ...

    def log_of(self, node: Node) -> str:
        """The path of a step's logs, without a suffix."""

    @property
    def artifacts(self) -> Path: ...

    def make_directory(self, directory: Directory, mode: int) -> None: ...

    async def run_body(
        self, node: Node, steps: list[Step], key: str, scope: Scope, directory: Directory
    ) -> BodyResult: ...


def with_context(scope: Scope, context: Mapping[str, str], env: Mapping[str, str]) -> Scope:
    return Scope(
        {**scope.env, **env},
        scope.consts,
        scope.params,
        {**scope.context, **context},
        scope.foreach,
        scope.step,
    )
