"""Describes what one run is asked to do."""

from dataclasses import dataclass
from pathlib import Path

from kubedag_runner.engine.session import RunTarget, Session
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.workflow.directories import Directory

# These say where a working directory came from, in a dry run and in errors.
CALLERS_DIRECTORY = "the calling step's directory"
PACKAGE_DIRECTORY = "the action's package"


@dataclass(frozen=True, slots=True)
class RunRequest:
    """The DAG to run, with its arguments, its folder and the runs that called it."""

    target: RunTarget
    run_id: str
    folder: RunFolder
    arguments: Arguments
    attempt: int = 1
    inherited_directory: Directory | None = None
    """The working directory that the caller offers to a DAG that sets none."""
    item: str | None = None
    """In a fan-out, the value of `$ITEM`."""
    label: str = ""
    """What precedes a step's name in the console, such as `deploy[2]/`. The root run has none."""
    callers: tuple["RunRequest", ...] = ()
    """The runs in this process that led to this one, outermost first."""
    is_package: bool = False
    """Whether the DAG is that of an action package."""

    @property
    def call_chain(self) -> tuple["RunRequest", ...]:
        """The callers, followed by this request."""
        return (*self.callers, self)


def root_request(session: Session, run_id: str, folder: RunFolder, attempt: int) -> RunRequest:
    """Return the request for the outermost run of this process, as the plan describes it."""
    plan = session.plan
    inherited_directory = None
    if plan.inherited_dir:
        rule = CALLERS_DIRECTORY if plan.parent else "--default-working-dir"
        inherited_directory = Directory(Path(plan.inherited_dir), rule)
    return RunRequest(
        target=RunTarget(plan.root, plan.document),
        run_id=run_id,
        folder=folder,
        arguments=Arguments(plan.params, plan.params_json, plan.typed_params),
        attempt=attempt,
        inherited_directory=inherited_directory,
        item=plan.item,
    )
