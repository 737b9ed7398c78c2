"""A run's bookkeeping: its folders, its record, its log, and what an earlier attempt finished."""

import os
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from kubedag_runner.engine.graph import Node
from kubedag_runner.engine.session import Session
from kubedag_runner.engine.setup import Prepared
from kubedag_runner.errors import explain_os_error
from kubedag_runner.names import file_name
from kubedag_runner.records.console import printable, summary
from kubedag_runner.records.folder import RUN_LOG, AttemptPaths, RunFolder
from kubedag_runner.records.record import REUSED, Outcome, Phase, RunRecord, StepRecord, now
from kubedag_runner.values.scope import Scope, StepValues
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.dag import Workflow

_LONGEST_MESSAGE = 2000


class RunRecorder:
    def __init__(self, session: Session, folder: RunFolder, record: RunRecord, label: str) -> None:
        self._session, self._folder, self._record, self._label = session, folder, record, label
        self._attempt = folder.attempt(record.attempt)
        self._trail = AttemptPaths(folder, record, self._attempt, folder.artifacts)
        self._finished: dict[str, StepRecord] = {}
        self._earlier = folder.attempt(0)
        self._logged = 0

    def context(
        self, workflow: Workflow, beside: Path | None
    ) -> tuple[dict[str, str], dict[str, str]]:
        """The `${context.*}` references and the `DAG_*` variables."""
        record, plan = self._record, self._session.plan
        if workflow.log_dir:
            self._trail.logs = self._elsewhere(workflow.log_dir, beside) / self._attempt.name
        if workflow.artifacts.dir:
            self._trail.artifacts = self._elsewhere(workflow.artifacts.dir, beside)
        started = datetime.fromisoformat(record.started_at or now())
        shared = {
            ("dag.name", "DAG_NAME"): record.dag,
            ("dag.namespace", "DAG_NAMESPACE"): record.namespace,
            ("run.id", "DAG_RUN_ID"): record.run_id,
            ("paths.log_file", "DAG_RUN_LOG_FILE"): str(self._trail.logs / RUN_LOG),
            ("paths.work_dir", "DAG_RUN_WORK_DIR"): str(self._folder.work),
            ("paths.artifacts_dir", "DAG_RUN_ARTIFACTS_DIR"): (
                str(self._trail.artifacts) if workflow.artifacts.enabled else ""
            ),
            ("attempt.id", ""): str(record.attempt),
            ("attempt.started_at", ""): f"{started:%Y-%m-%dT%H:%M:%SZ}",
            ("run.scheduled_at", ""): plan.scheduled_at,
            ("trigger.type", ""): record.trigger,
            ("trigger.actor", ""): record.started_by,
        }
        context = {name: value for (name, _), value in shared.items() if value}
        return context, {name: value for (_, name), value in shared.items() if name and value}

    def _elsewhere(self, setting: str, beside: Path | None) -> Path:
        root = directories.resolve(
            setting, beside or Path(), Scope(), self._session.host.process_env
        )
        return root / file_name(self._record.dag) / self._folder.path.name

    def open(self) -> None:
        if earlier := self._folder.read() if self._record.attempt > 1 else None:
            self._earlier = self._folder.attempt(earlier.attempt)
            self._session.commits |= earlier.commits
            done = [step for step in earlier.steps if step.phase is Phase.SUCCEEDED]
            self._finished = {step.name: step for step in done if not step.redacted}
        self._session.journal.write_now(self._folder, self._record)
        self._session.on_trail(self._trail)
        if not self._label:
            self._session.console.run_changed(self._record)

    def begin(self, prepared: Prepared) -> None:
        for folder in self.folders(prepared):
            folder.mkdir(parents=True, exist_ok=True)
        masker = self._session.masker
        self._record.working_dir = masker.text(str(prepared.directory.path))
        self._record.params = masker.value(dict(prepared.scope.params))
        self._write_log("started")

    def reuse(self, node: Node) -> bool:
        """Take a step's result from the attempt before, unless a step ahead of it ran again."""
        earlier = self._finished.get(node.record.name)
        if not earlier or not all(self._stands(before) for before in node.before):
            self._finished.pop(node.record.name, None)
            return False
        vars(node.record).update(vars(earlier), message=REUSED)
        if not earlier.log.startswith(("/", "..")):
            node.record.log = f"../{self._earlier.name}/{earlier.log}"
        log = self._attempt / node.record.log
        if self._session.has_earlier_logs and earlier.log:
            node.record.log = ""
            own = self.log_of(node.record)
            for suffix in (".out", ".err"):
                with suppress(OSError):
                    os.link(f"{log}{suffix}", f"{own}{suffix}")
        node.values = StepValues(**earlier.values, stdout=f"{log}.out", stderr=f"{log}.err")
        node.lets_others_run = True
        self.changed(node.record)
        return True

    def _stands(self, node: Node) -> bool:
        """Whether what followed this step still holds: it was kept, or ran for its secrets."""
        record = node.record
        return record.name in self._finished or record.redacted or not record.phase.is_success

    def log_of(self, step: StepRecord) -> str:
        if not step.log:
            self._logged += 1
            name = f"steps/{self._logged}-{file_name(step.name)}"
            step.log = name if self._trail.logs == self._attempt else f"{self._trail.logs}/{name}"
        return step.log if step.log.startswith("/") else f"{self._attempt}/{step.log}"

    def folders(self, prepared: Prepared) -> list[Path]:
        """Those that the run's variables point into."""
        has_artifacts = "DAG_RUN_ARTIFACTS_DIR" in prepared.scope.env
        return [
            self._folder.work,
            self._trail.logs / "steps",
            *[self._trail.artifacts] * has_artifacts,
        ]

    def note(self, text: str) -> None:
        if text:
            self._record.notes.append(text := self._session.masker.text(text))
            self._session.console.say(f"=== {self._label}{text}")

    @property
    def artifacts(self) -> Path:
        return self._trail.artifacts

    def changed(self, step: StepRecord) -> None:
        step.name = self._session.masker.text(step.name)
        self._session.journal.note(self._folder, self._record)
        self._session.console.step_changed(self._label + step.name, step)
        self._write_log(f"{printable(step.name)} {summary(step)}")

    def _write_log(self, line: str) -> None:
        with suppress(OSError), open(f"{self._trail.logs}/{RUN_LOG}", "ab", buffering=0) as log:
            log.write(f"{now()} {line}\n".encode(errors="replace"))

    def close(
        self,
        result: tuple[Phase, Outcome, str],
        variables: dict[str, str],
        published: dict[str, Any],
    ) -> None:
        record, masker = self._record, self._session.masker
        record.phase, record.reason, message = result
        record.message, record.finished_at = masker.text(message)[:_LONGEST_MESSAGE], now()
        record.outputs, record.published = masker.value(variables), masker.value(published)
        for step in record.steps:
            step.phase = Phase.SKIPPED if step.phase is Phase.PENDING else step.phase
        self._write_log(summary(record))
        try:
            self._session.journal.write_now(self._folder, record)
        except OSError as error:
            self._session.console.say(f"The record cannot be saved: {explain_os_error(error)}")
        if not self._label:
            self._session.console.run_changed(record)
