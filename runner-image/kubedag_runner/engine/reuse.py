"""Gives the steps of a retry their results from the previous attempt, where those still hold."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from kubedag_runner.engine.graph import Node
from kubedag_runner.engine.session import Session
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import REUSED_MESSAGE, Phase, RunRecord, StepRecord
from kubedag_runner.records.timeline import LOG_SUFFIXES
from kubedag_runner.values.scope import StepValues
from kubedag_runner.values.storage import from_storable
from kubedag_runner.values.text import MISSING


class StepReuse:
    """The steps that succeeded in the previous attempt of one run."""

    def __init__(
        self,
        session: Session,
        folder: RunFolder,
        previous: RunRecord,
        attempt: int,
        log_prefix: Callable[[StepRecord], str],
    ) -> None:
        self._session = session
        self._previous_directory = folder.attempt(previous.attempt)
        self._directory = folder.attempt(attempt)
        self._log_prefix = log_prefix
        self._succeeded = {step.name: step for step in previous.steps if step.phase.is_success}
        self._repeated_for_values: set[str] = set()
        """The steps that run again only because their stored values could not be restored."""

    def reuse(self, node: Node) -> bool:
        """Give a step its earlier result, if that holds. Return whether it did.

        The result holds if the step succeeded then, and no dependency has produced a new one since.
        """
        name = node.record.name
        # The runner of release 0.1.0 masked the names in its record.
        previous = self._succeeded.get(name) or self._succeeded.get(
            self._session.masker.mask_text(name)
        )
        if not previous or any(map(self._has_new_result, node.dependencies)):
            return False
        values = self._restore_values(previous)
        if values is MISSING:
            self._repeated_for_values.add(name)
            return False

        logs = self._copy_result(previous, node.record)
        node.values = StepValues(
            **values, stdout=f"{logs}.out", stderr=f"{logs}.err", exit_code=previous.exit_code
        )
        node.unblocks_dependents = True
        return True

    def carry_over(self, steps: list[StepRecord]) -> None:
        """Keep the earlier results in an attempt that ended before its first step, for the next."""
        for step in steps:
            if step.name in self._succeeded and step.phase is Phase.PENDING:
                self._copy_result(self._succeeded[step.name], step)

    def _restore_values(self, previous: StepRecord) -> Any:
        if not previous.redacted:
            return previous.values
        if not previous.restorable_values:
            return MISSING
        return from_storable(previous.restorable_values, self._session.masker)

    def _has_new_result(self, node: Node) -> bool:
        """Return whether a step ran again and succeeded, so that its dependents must run again."""
        record = node.record
        is_unchanged = record.reused or record.name in self._repeated_for_values
        return record.phase.is_success and not is_unchanged

    def _copy_result(self, previous: StepRecord, step: StepRecord) -> Path:
        """Fill in a step's record from its earlier one, and return the path of the earlier logs."""
        vars(step).update(vars(previous), name=step.name, message=REUSED_MESSAGE, reused=True)
        # A path that is absolute, or that already leads to an even earlier attempt, stays valid.
        if not previous.log.startswith(("/", "..")):
            step.log = f"../{self._previous_directory.name}/{previous.log}"
        logs = self._directory / step.log
        if self._session.has_earlier_logs and previous.log:
            self._link_logs_into_attempt(step, logs)
        return logs

    def _link_logs_into_attempt(self, step: StepRecord, earlier_logs: Path) -> None:
        """Make a reused step's logs part of this attempt, so that they are uploaded with it."""
        step.log = ""
        new_logs = self._log_prefix(step)
        for suffix in LOG_SUFFIXES:
            with suppress(OSError):
                os.link(f"{earlier_logs}{suffix}", f"{new_logs}{suffix}")
