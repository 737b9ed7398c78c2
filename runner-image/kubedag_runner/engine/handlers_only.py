"""Runs the handlers of an attempt whose own pod ended before it could."""

import asyncio

from kubedag_runner.engine.graph import Graph, Node
from kubedag_runner.engine.recorder import RunResult
from kubedag_runner.engine.request import RunRequest
from kubedag_runner.engine.run import Run
from kubedag_runner.engine.session import Session
from kubedag_runner.protocol.arguments import PendingResult
from kubedag_runner.records.record import Phase, RunRecord, StepRecord, current_timestamp
from kubedag_runner.values.scope import StepValues


class HandlersOnlyRun(Run):
    """Takes up that attempt's record, runs no step, and ends with the result that it is given."""

    def __init__(
        self,
        session: Session,
        request: RunRequest,
        record: RunRecord,
        pending: PendingResult,
        interrupted: RunRecord | None,
    ) -> None:
        """`interrupted` is the record as the other pod left it, if it left one."""
        super().__init__(session, request, record)
        self._pending = pending
        if interrupted and len(interrupted.steps) >= len(record.steps):
            record.started_at = interrupted.started_at
            record.steps = interrupted.steps
            record.notes += interrupted.notes
        self._recorder.number_logs_after(record.steps)
        for step in record.steps:
            self._close(step)

    def _close(self, step: StepRecord) -> None:
        """End a step that was running when its pod ended. The record may not know that it was."""
        pending = self._pending
        was_interrupted = step.phase in (Phase.RUNNING, Phase.ABORTED)
        has_failed = step.name in pending.steps if pending.steps else was_interrupted
        if has_failed and pending.step_reason:
            step.phase = Phase.FAILED
            step.reason = pending.step_reason
            step.message = pending.step_message
        elif was_interrupted:
            step.phase = Phase.ABORTED
        if step.started_at and not step.finished_at:
            step.finished_at = current_timestamp()

    def _create_nodes(self) -> list[Node]:
        """Give the steps the values that the record still has, for the handlers to read."""
        nodes = super()._create_nodes()
        for node in nodes:
            record = node.record
            is_from_earlier_attempt = record.reused or record.phase is Phase.PENDING
            if is_from_earlier_attempt and not record.values:
                self._recorder.reuse_previous_result(node)
            if record.log and not node.values:
                logs = self.log_prefix(node)
                node.values = StepValues(
                    **record.values,
                    stdout=f"{logs}.out",
                    stderr=f"{logs}.err",
                    exit_code=record.exit_code,
                )
        return nodes

    async def _note_cancellation(self, cancellation: asyncio.CancelledError) -> None:
        """The result is settled, and no further pod follows this one."""
        self._cancellation = cancellation

    async def _run_with_timeout(self, _graph: Graph) -> RunResult:
        return RunResult(Phase(self._pending.phase), self._pending.reason, self._pending.message)
