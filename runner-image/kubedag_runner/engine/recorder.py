"""Keeps a run's record, run log and folders."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from kubedag_runner.engine.evaluations import Evaluations
from kubedag_runner.engine.graph import Node
from kubedag_runner.engine.session import MAX_WARNINGS_AS_NOTES, Session
from kubedag_runner.engine.setup import PreparedRun
from kubedag_runner.errors import describe_os_error
from kubedag_runner.names import to_path_segment
from kubedag_runner.records.console import printable, summarize
from kubedag_runner.records.folder import RUN_LOG_FILE, AttemptPaths, RunFolder
from kubedag_runner.records.record import (
    Phase,
    RunRecord,
    StepRecord,
    current_timestamp,
)
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.dag import Workflow

if TYPE_CHECKING:
    from kubedag_runner.engine.reuse import StepReuse

_MAX_RUN_MESSAGE_CHARS = 2000
_MAX_WARNINGS = 100
_MAX_WARNING_CHARS = 500
_CONTEXT_VARIABLES = {
    "dag.name": "DAG_NAME",
    "dag.namespace": "DAG_NAMESPACE",
    "run.id": "DAG_RUN_ID",
    "paths.log_file": "DAG_RUN_LOG_FILE",
    "paths.work_dir": "DAG_RUN_WORK_DIR",
    "paths.artifacts_dir": "DAG_RUN_ARTIFACTS_DIR",
}
"""The `${context.*}` references that steps also get as variables."""


class RunResult(NamedTuple):
    """How a run ended."""

    phase: Phase
    reason: str
    message: str


class RunRecorder:
    """Writes what happens in one attempt to its record, its run log and the console."""

    def __init__(self, session: Session, folder: RunFolder, record: RunRecord, label: str) -> None:
        self._session = session
        self._folder = folder
        self._record = record
        self._label = label
        self._attempt_directory = folder.attempt(record.attempt)
        self._paths = AttemptPaths(folder, record, self._attempt_directory, folder.artifacts)
        self._reuse: StepReuse | None = None
        self._log_count = 0
        self._warnings: list[str] = []
        self.evaluations = Evaluations(record, session.masker)

    @property
    def artifacts(self) -> Path:
        """The folder of the run's artifacts."""
        return self._paths.artifacts

    def apply_custom_folders(self, workflow: Workflow, dag_directory: Path | None) -> None:
        """Use the DAG's `log_dir` and `artifacts.dir`, where those are set."""
        if workflow.log_dir:
            run_logs = self._custom_folder(workflow.log_dir, dag_directory)
            self._paths.logs = run_logs / self._attempt_directory.name
        if workflow.artifacts.dir:
            self._paths.artifacts = self._custom_folder(workflow.artifacts.dir, dag_directory)

    def _custom_folder(self, setting: str, dag_directory: Path | None) -> Path:
        process_env = self._session.host.process_env
        root = directories.resolve(setting, dag_directory or Path(), Scope(), process_env)
        return root / to_path_segment(self._record.dag) / self._folder.path.name

    def context_values(self, workflow: Workflow) -> tuple[dict[str, str], dict[str, str]]:
        """Return the run's `${context.*}` references and its `DAG_*` variables."""
        record = self._record
        started_at = datetime.fromisoformat(record.started_at or current_timestamp())
        values = {
            "dag.name": record.dag,
            "dag.namespace": record.namespace,
            "run.id": record.run_id,
            "paths.log_file": str(self._paths.logs / RUN_LOG_FILE),
            "paths.work_dir": str(self._folder.work),
            "paths.artifacts_dir": str(self._paths.artifacts) if workflow.artifacts.enabled else "",
            "attempt.id": str(record.attempt),
            "attempt.started_at": f"{started_at:%Y-%m-%dT%H:%M:%SZ}",
            "run.scheduled_at": self._session.plan.scheduled_at,
            "trigger.type": record.trigger,
            "trigger.actor": record.started_by,
        }
        context = {reference: value for reference, value in values.items() if value}
        env = {
            variable: context[reference]
            for reference, variable in _CONTEXT_VARIABLES.items()
            if reference in context
        }
        return context, env

    def run_folders(self, prepared: PreparedRun) -> list[Path]:
        """Return the folders that the run's variables point into."""
        folders = [self._folder.work, self._paths.logs / "steps"]
        if "DAG_RUN_ARTIFACTS_DIR" in prepared.scope.env:
            folders.append(self._paths.artifacts)
        return folders

    def log_prefix(self, step: StepRecord) -> str:
        """Return the path of a step's logs without `.out` or `.err`, choosing it on first use."""
        if not step.log:
            self._log_count += 1
            relative_path = f"steps/{self._log_count}-{to_path_segment(step.name)}"
            has_custom_log_dir = self._paths.logs != self._attempt_directory
            if has_custom_log_dir:
                step.log = f"{self._paths.logs}/{relative_path}"
            else:
                step.log = relative_path
        if step.log.startswith("/"):
            return step.log
        return f"{self._attempt_directory}/{step.log}"

    def number_logs_after(self, steps: list[StepRecord]) -> None:
        """Keep new logs from taking the names of those that another pod wrote in this attempt."""
        for step in steps:
            number = Path(step.log).name.partition("-")[0]
            if number.isdecimal():
                self._log_count = max(self._log_count, int(number))

    def record_start(self) -> None:
        """Write the attempt's first record, before anything that could fail the run."""
        if self._record.attempt > 1:
            self._load_previous_attempt()
        self._session.record_writer.write_now(self._folder, self._record)
        self._session.on_attempt_started(self._paths)
        self._announce_run()

    def record_setup(self, prepared: PreparedRun) -> None:
        """Create the run's folders, and record its working directory and its parameters."""
        for folder in self.run_folders(prepared):
            folder.mkdir(parents=True, exist_ok=True)
        masker = self._session.masker
        self._record.working_dir = masker.mask_text(str(prepared.directory.path))
        self._record.params = masker.mask_value(dict(prepared.scope.params))
        self._append_to_run_log("started")
        if self._paths.logs != self._attempt_directory:
            # A custom `log_dir` did not exist when these were given.
            for warning in self._warnings:
                self._append_to_run_log(printable(warning))

    def record_step(self, step: StepRecord) -> None:
        """Record a step's new phase or message."""
        self._session.record_writer.schedule_write(self._folder, self._record)
        self._session.on_step_changed(self._label + step.name, step)
        self._session.console.show_step(self._label + step.name, step)
        self._append_to_run_log(f"{printable(step.name)} {summarize(step)}")

    def record_note(self, text: str) -> None:
        """Add a note to the record, and print it."""
        masked = self._session.masker.mask_text(text)
        self._record.notes.append(masked)
        self._session.console.print_message(f"=== {self._label}{masked}")

    def record_warning(self, text: str) -> None:
        """Print and log a warning once. The first few also become notes, which a status shows."""
        warning = self._session.masker.mask_text(f"Warning: {text}")[:_MAX_WARNING_CHARS]
        if warning in self._warnings or len(self._warnings) >= _MAX_WARNINGS:
            return
        self._warnings.append(warning)
        if len(self._warnings) <= MAX_WARNINGS_AS_NOTES:
            self._record.notes.append(warning)
        self._append_to_run_log(printable(warning))
        # Each item of a fan-out would print the same.
        if (self._record.dag, warning) not in self._session.printed_warnings:
            self._session.printed_warnings.add((self._record.dag, warning))
            self._session.console.print_message(printable(f"=== {self._label}{warning}"))

    def record_end(
        self, result: RunResult, variables: dict[str, str], published: dict[str, Any]
    ) -> None:
        """Write the attempt's final record, with its outputs masked."""
        record = self._record
        masker = self._session.masker
        record.phase = result.phase
        record.reason = result.reason
        record.message = masker.mask_text(result.message)[:_MAX_RUN_MESSAGE_CHARS]
        record.finished_at = current_timestamp()
        record.outputs = masker.mask_value(variables)
        record.published = masker.mask_value(published)
        if self._reuse:
            self._reuse.carry_over(record.steps)
        for step in record.steps:
            if step.phase is Phase.PENDING:
                step.phase = Phase.SKIPPED

        self._append_to_run_log(summarize(record))
        try:
            self._session.record_writer.write_now(self._folder, record)
        except OSError as error:
            self._session.console.print_message(
                f"The record cannot be saved: {describe_os_error(error)}"
            )
        self._announce_run()

    def _announce_run(self) -> None:
        """Print the run's phase. A sub-DAG has a label, and its calling step speaks for it."""
        if not self._label:
            self._session.console.show_run(self._record)

    def _append_to_run_log(self, line: str) -> None:
        with (
            suppress(OSError),
            open(f"{self._paths.logs}/{RUN_LOG_FILE}", "ab", buffering=0) as log,
        ):
            log.write(f"{current_timestamp()} {line}\n".encode(errors="replace"))

    def _load_previous_attempt(self) -> None:
        previous = self._folder.read()
        if not previous:
            return
        from kubedag_runner.engine.reuse import StepReuse

        self._session.commits |= previous.commits
        self.evaluations.continue_from(previous)
        self._reuse = StepReuse(
            self._session, self._folder, previous, self._record.attempt, self.log_prefix
        )

    def reuse_previous_result(self, node: Node) -> bool:
        """Give a step its result from the attempt before, if that holds. Return whether it did."""
        if not self._reuse or not self._reuse.reuse(node):
            return False
        self.record_step(node.record)
        return True
