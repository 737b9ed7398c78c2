"""What a step type is, and what the engine offers to one."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self

from pydantic import ValidationError

from kubedag_runner.containers.contract import ContainerEngine, ContainerRequest, RunningContainer
from kubedag_runner.errors import KubedagError
from kubedag_runner.records.record import Phase, RunRecord
from kubedag_runner.system.processes import ProcessOptions
from kubedag_runner.system.shells import Shell
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.values.references import expand_all
from kubedag_runner.values.scope import Scope, StepValues
from kubedag_runner.workflow.container import Container
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.fields import Model
from kubedag_runner.workflow.problems import Problem, explain
from kubedag_runner.workflow.step import Step


@dataclass(frozen=True, slots=True)
class SubRun:
    dag: str
    arguments: Arguments
    item: str | None = None
    """In a fan-out, the value of `$ITEM`."""
    selector: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class BodyResult:
    phase: Phase
    message: str
    scope: Scope
    """Sees all of the body's steps."""


class Containers(Protocol):
    @property
    def engine(self) -> ContainerEngine: ...

    def order(self, spec: Container, scope: Scope, directory: Path) -> ContainerRequest: ...

    async def shared(self) -> RunningContainer:
        """The DAG's own container."""


class StepContext(Protocol):
    """One try of one step."""

    step: Step
    scope: Scope
    launch: ProcessOptions
    """The step's directory, variables and output streams."""
    values: StepValues
    """What it leaves for later steps."""

    @property
    def workflow(self) -> Workflow: ...

    @property
    def containers(self) -> Containers: ...

    @property
    def own_env(self) -> dict[str, str]:
        """Its variables without this machine's, for a command that runs elsewhere."""

    def holds_secret(self, text: str) -> bool: ...

    async def run_job(self, request: dict[str, Any], *, is_kept: bool) -> int: ...

    @property
    def shell(self) -> Shell: ...

    @property
    def process_env(self) -> Mapping[str, str]: ...

    @property
    def artifacts(self) -> Path:
        """The folder of the run's artifacts."""

    def path(self, text: str) -> Path:
        """A path as the step means it: from its directory, with `~` for home."""

    def publish(self, values: Mapping[str, Any]) -> None:
        """Add to the run's outputs."""

    def succeed_partially(self) -> None: ...

    async def can_call(self, dag: str) -> bool: ...

    async def call(self, request: SubRun) -> RunRecord:
        """Run a sub-DAG to its end. The outputs in the result are not masked."""

    async def call_package(self) -> RunRecord:
        """The same for the step's own package, with its inputs and outputs checked."""

    async def enqueue(self, request: SubRun, queue: str) -> dict[str, Any]: ...

    async def run_body(
        self, steps: list[Step], key: str, item: Mapping[str, Any]
    ) -> BodyResult: ...


class Action(Model):
    """A step type. Its fields are the step's `with`, and `run` raises KubedagError to fail."""

    verbatim: ClassVar[frozenset[str]] = frozenset()
    """Fields whose references the step type expands itself."""

    @abstractmethod
    async def run(self, running: StepContext) -> None: ...

    @classmethod
    def with_defaults(cls, inputs: dict[str, Any], workflow: Workflow) -> dict[str, Any]:
        """For a step type that has settings on the DAG too."""
        return inputs

    @classmethod
    def check(cls, inputs: dict[str, Any]) -> list[Problem]:
        """What is wrong before a run. A value with a reference is judged once it is known."""
        try:
            cls.model_validate(inputs)
        except ValidationError as error:
            return [
                problem.under("with")
                for problem, detail in zip(explain(error, cls), error.errors(), strict=True)
                if detail["type"] == "extra_forbidden"
                or not (isinstance(detail["input"], str) and "$" in detail["input"])
            ]
        return []

    @classmethod
    def resolve(cls, inputs: dict[str, Any], scope: Scope) -> Self:
        values = {k: v if k in cls.verbatim else expand_all(v, scope) for k, v in inputs.items()}
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = [str(problem.under("with")) for problem in explain(error, cls)]
            raise KubedagError(" ".join(problems)) from None


Running = StepContext
"""The name under which the first release documented `StepContext`."""
