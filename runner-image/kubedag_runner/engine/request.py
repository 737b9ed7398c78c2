"""What one run is asked to do."""

from dataclasses import dataclass
from pathlib import Path

from kubedag_runner.engine import calls
from kubedag_runner.engine.session import Session, Target
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.workflow.directories import Directory

CALLERS_DIRECTORY = "the calling step's directory"
PACKAGE_DIRECTORY = "the action's package"


@dataclass(frozen=True, slots=True)
class RunRequest:
    """What to run, and for whom."""

    target: Target
    run_id: str
    folder: RunFolder
    arguments: Arguments
    attempt: int = 1
    inherited: Directory | None = None
    item: str | None = None
    label: str = ""
    callers: tuple["RunRequest", ...] = ()
    is_package: bool = False

    @property
    def call(self) -> calls.Call:
        return calls.Call(self.target, self.arguments)


def root_request(session: Session, run_id: str, folder: RunFolder, attempt: int) -> RunRequest:
    plan = session.plan
    rule = CALLERS_DIRECTORY if plan.parent else "--default-working-dir"
    inherited = Directory(Path(plan.inherited_dir), rule) if plan.inherited_dir else None
    arguments = Arguments(plan.params, plan.params_json)
    target = Target(plan.root, plan.document)
    return RunRequest(target, run_id, folder, arguments, attempt, inherited, plan.item)
