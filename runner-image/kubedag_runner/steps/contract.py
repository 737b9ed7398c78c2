"""Declares what a step type is, and what the engine offers to one.

`Action` and `StepContext` are public. Step types outside this repository use their members by name.
"""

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
from kubedag_runner.workflow.problems import Problem, to_problems
from kubedag_runner.workflow.step import Step


@dataclass(frozen=True, slots=True)
class SubRun:
    """A request to run or to queue another DAG."""

    dag: str
    arguments: Arguments
    item: str | None = None
    """In a fan-out, the value of `$ITEM`."""
    selector: dict[str, str] = field(default_factory=dict)
    """The step's `worker_selector`, with its references expanded."""
    shares_arguments: bool = False
    """Whether another item of the fan-out calls the same DAG with the same arguments."""

    @property
    def identity(self) -> str:
        """The text that tells this run from the step's other runs of the same DAG."""
        return f"{self.arguments}\0{self.item}" if self.shares_arguments else str(self.arguments)


@dataclass(frozen=True, slots=True)
class BodyResult:
    """How the inline steps of a `foreach` ended for one item."""

    phase: Phase
    message: str
    scope: Scope
    """A scope that sees the outputs of all those steps."""


class Containers(Protocol):
    """A step's access to containers."""

    @property
    def engine(self) -> ContainerEngine:
        """The back end that starts containers: Docker, or the run's pod."""

    def order(self, spec: Container, scope: Scope, directory: Path) -> ContainerRequest:
        """Build the engine's request for a container, with its references and volumes resolved."""

    async def shared(self) -> RunningContainer:
        """Return the container that the DAG's own `container` describes, started on first use."""


class StepContext(Protocol):
    """What the engine gives a step type for one try of one step."""

    step: Step
    """The step as the workflow defines it."""
    scope: Scope
    """The variables, parameters and earlier outputs that the step's references can read."""
    launch: ProcessOptions
    """The step's directory, variables, stop signal and output streams.

    Pass it on to start a process. Call `launch.stdout(data)` or `launch.stderr(data)` to print
    bytes, which are masked and then logged.
    """
    values: StepValues
    """What the step leaves for later steps. They read `values.declared[NAME]` as
    `${steps.ID.outputs.NAME}`."""

    @property
    def workflow(self) -> Workflow:
        """The step's DAG, with the base config applied."""

    @property
    def shell(self) -> Shell:
        """The shell for the step's commands: its own, or else the DAG's."""

    @property
    def process_env(self) -> Mapping[str, str]:
        """The runner's own environment, of which a step inherits only a part."""

    @property
    def own_env(self) -> dict[str, str]:
        """The step's variables without this machine's, for a command that runs elsewhere."""

    @property
    def network(self) -> dict[str, str]:
        """The variables for the proxy and the authorities: the workflow's, over the runner's."""

    @property
    def artifacts(self) -> Path:
        """The folder of the run's artifacts. Reading it fails the step if they are disabled."""

    @property
    def containers(self) -> Containers:
        """The way to run commands in containers."""

    def path(self, text: str) -> Path:
        """Resolve a path from the step's working directory, with `~` for the home directory."""

    def holds_secret(self, text: str) -> bool:
        """Return whether the text contains the value of one of the run's secrets."""

    def publish(self, values: Mapping[str, Any]) -> None:
        """Add values to the outputs of the step, and to those of the run."""

    def succeed_partially(self) -> None:
        """Make the step end as PartiallySucceeded, unless it goes on to fail."""

    def knows_dag(self, dag: str) -> bool:
        """Return whether another DAG of this name is known to exist. It is quick: nothing loads."""

    async def can_call(self, dag: str) -> bool:
        """Return whether a DAG of this name exists in the step's file or in its namespace."""

    async def call(self, request: SubRun) -> RunRecord:
        """Run a sub-DAG to its end, and return its record, in which outputs are not masked.

        A sub-DAG that fails raises nothing, so check the record's phase.
        """

    async def call_package(self) -> RunRecord:
        """Run the step's action package as `call` runs a sub-DAG, checking inputs and outputs."""

    async def enqueue(self, request: SubRun, queue: str) -> dict[str, Any]:
        """Queue an independent run, in the DAG's own queue if `queue` is empty, and do not wait.

        Return its `name`, `params`, `queue`, `status`, `dagRunId` and `alreadyExists`.
        """

    async def run_body(self, steps: list[Step], key: str, item: Mapping[str, Any]) -> BodyResult:
        """Run inline steps for one item of a loop.

        They read `item` as `${foreach.*}`, and are recorded as `<step>[<key>]/<name>`.
        """

    async def run_job(self, request: dict[str, Any], *, is_kept: bool) -> int:
        """Run a Kubernetes Job, copy its log to the step's stdout, and return its exit code.

        The Job is deleted afterwards unless `is_kept`. In a local run, this fails the step.
        """


class Action(Model):
    """The base class of the step types. Its fields are the step's `with`."""

    verbatim: ClassVar[frozenset[str]] = frozenset()
    """The fields that `resolve` leaves as written, because the step type expands them itself."""

    @abstractmethod
    async def run(self, context: StepContext) -> None:
        """Do the step's work. Raise KubedagError to fail, or StepFailed to set an exit code too.

        A timeout or a stop cancels this coroutine.
        """

    @classmethod
    def with_defaults(cls, inputs: dict[str, Any], workflow: Workflow) -> dict[str, Any]:
        """Return the step's `with`, completed from the DAG. Override it if the DAG has settings."""
        return inputs

    @classmethod
    def check(cls, inputs: dict[str, Any]) -> list[Problem]:
        """Return what is wrong with a step's `with`, as far as that is known before a run.

        A value that holds a reference is not judged until `resolve` knows what it stands for.
        """
        try:
            cls.model_validate(inputs)
        except ValidationError as error:
            return [
                problem.nested_under("with")
                for problem, detail in zip(to_problems(error, cls), error.errors(), strict=True)
                if not _may_be_valid_once_expanded(detail)
            ]
        return []

    @classmethod
    def resolve(cls, inputs: dict[str, Any], scope: Scope) -> Self:
        """Expand the references in a step's `with`, and validate the result as this step type."""
        values = {
            name: value if name in cls.verbatim else expand_all(value, scope)
            for name, value in inputs.items()
        }
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = [str(problem.nested_under("with")) for problem in to_problems(error, cls)]
            raise KubedagError(" ".join(problems)) from None


def _may_be_valid_once_expanded(error_detail: Mapping[str, Any]) -> bool:
    value = error_detail["input"]
    has_reference = isinstance(value, str) and "$" in value
    is_unknown_field = error_detail["type"] == "extra_forbidden"
    return has_reference and not is_unknown_field


Running = StepContext
"""The name under which the first release documented `StepContext`."""
