"""Decides which slots of a schedule fire, which are skipped, and which runs the schedule stops.

A slot is one time that the schedule names. The watermark, `status.schedule.checkedUntil`, says up
to when all slots have been dealt with.

A run is named after its slot and is created before the watermark moves. So a crash in between
finds the run there and does not create another, and a crash before it loses nothing.
"""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from enum import StrEnum
from itertools import groupby, takewhile
from typing import NamedTuple

from kubedag.resources.base import API_VERSION, DAG_LABEL, Manifest, owner_references, rfc3339
from kubedag.resources.dag import DAG, ScheduleStatus, SkippedSlot
from kubedag.resources.dagrun import (
    NOT_BEFORE_ANNOTATION,
    SCHEDULED_AT_ANNOTATION,
    STARTED_BY_ANNOTATION,
    TRIGGER_ANNOTATION,
    DAGRun,
)
from kubedag.resources.finished_run import FinishedRun
from kubedag.scheduling.finished_runs import FinishedRunsOfDAG
from kubedag_runner.names import MAX_NAME_LENGTH, truncate_name
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.schedule import Schedule, ScheduleEntry, parse_duration

GRACE = timedelta(minutes=5)
"""How late a slot may fire without a `catchup_window`. It covers a restart of the operator."""
MAX_CATCH_UP = 1000
_MAX_CATCH_UP_WINDOW = timedelta(days=366)


class SkipReason(StrEnum):
    """Why a slot did not run."""

    MISSED = "Missed"
    OVERLAP = "Overlap"
    SUPERSEDED = "Superseded"
    ALREADY_SUCCEEDED = "AlreadySucceeded"


SKIP_MESSAGES: dict[str, str] = {
    SkipReason.MISSED: (
        "kubedag was not running or its run was refused, and the slot lies outside catchup_window"
    ),
    SkipReason.OVERLAP: "an earlier run was still active, and overlap_policy is skip",
    SkipReason.SUPERSEDED: "a later slot came while it waited, and overlap_policy is latest",
    SkipReason.ALREADY_SUCCEEDED: (
        "a run had succeeded since the slot before, and skip_if_successful is set"
    ),
}


class RunsOfDAG(NamedTuple):
    """A DAG's own runs, without those in which another run called it as a sub-DAG."""

    active: Sequence[DAGRun]
    finished: FinishedRunsOfDAG


@dataclass(slots=True)
class ScheduleDecision:
    """What a schedule asks for at one moment."""

    status_before: ScheduleStatus | None = None
    """The status to store if the runs below cannot be stopped or created."""
    status: ScheduleStatus | None = None
    """The status to store once they are."""
    runs_to_create: list[Manifest] = field(default_factory=list)
    runs_to_stop: list[DAGRun] = field(default_factory=list)
    skipped: list[SkippedSlot] = field(default_factory=list)
    requeue_at: datetime | None = None

    def status_until(self, slot: datetime) -> ScheduleStatus | None:
        """Return the status to store if this slot's run is refused, after the earlier ones passed.

        The watermark stops just before the slot, so that it is tried again while it may still fire.
        """
        before = self.status_before
        if not before or not self.status or slot == before.held:
            return before
        checked_until = max(before.checked_until, slot - timedelta(seconds=1))
        return self.status.replace(checked_until=checked_until)


def run_name(dag: str, slot: datetime) -> str:
    suffix = f"-{slot.astimezone(UTC):%Y%m%d-%H%M}"
    return truncate_name(dag, MAX_NAME_LENGTH - len(suffix)) + suffix


def could_fire_again(run: FinishedRun, dag: DAG) -> bool:
    """Whether only the run's existence keeps its slot from firing a second time.

    That is so until the DAG's stored watermark has passed the slot.
    """
    slot = run.slot
    if not slot:
        return False
    stored = dag.status.schedule
    if not stored:
        return not dag.status.observed_generation
    return slot > stored.checked_until or slot == stored.held


def decide(
    dag: DAG, workflow: Workflow, runs: RunsOfDAG, zone: tzinfo, now: datetime
) -> ScheduleDecision:
    """Deal with every slot between the DAG's watermark and `now`."""
    schedule = workflow.schedule
    summary = _summarize(schedule) if schedule else ""
    if not schedule or not summary:
        return ScheduleDecision()

    now = now.replace(microsecond=0)
    if dag.is_suspended:
        status = _stored_or_new_status(dag, f"{summary} (suspended)", checked_until=now)
        return ScheduleDecision(status_before=status, status=status)

    # A changed or resumed schedule owes nothing for the time before it. A new DAG's counts from
    # its creation, however late the operator gets to it.
    was_never_reconciled = not dag.status.schedule and not dag.status.observed_generation
    is_new_dag = was_never_reconciled and dag.metadata.generation == 1
    start = dag.metadata.creation_timestamp if is_new_dag else now
    before = _stored_or_new_status(dag, summary, checked_until=start)
    return _Scheduler(dag, workflow, schedule, before, runs, zone, now).decide()


def _stored_or_new_status(dag: DAG, summary: str, checked_until: datetime) -> ScheduleStatus:
    """Return the stored status, unless it describes another schedule."""
    stored = dag.status.schedule
    if stored and stored.summary == summary:
        return stored
    return ScheduleStatus(summary=summary, checked_until=checked_until)


def _summarize(schedule: Schedule) -> str:
    parts = [str(timing) for timing in schedule.start]
    parts += [f"stop {timing}" for timing in schedule.stop]
    parts += [f"restart {timing}" for timing in schedule.restart]
    return ", ".join(parts)


class _Scheduler:
    """Builds one ScheduleDecision for a schedule that is active."""

    def __init__(
        self,
        dag: DAG,
        workflow: Workflow,
        schedule: Schedule,
        before: ScheduleStatus,
        runs: RunsOfDAG,
        zone: tzinfo,
        now: datetime,
    ) -> None:
        self._dag = dag
        self._workflow = workflow
        self._schedule = schedule
        self._before = before
        self._runs = runs
        self._zone = zone
        self._now = now
        self._decision = ScheduleDecision(status_before=before)
        self._start_timings = [*schedule.start, *schedule.restart]

        window = min(max(parse_duration(workflow.catchup_window), GRACE), _MAX_CATCH_UP_WINDOW)
        self._catch_up_from = max(before.checked_until, now - window)
        self._restart_slots = set(self._slots_until_now(schedule.restart, self._catch_up_from))

    def decide(self) -> ScheduleDecision:
        due_slots = self._find_due_slots()
        held_slots = [self._before.held] if self._before.held else []
        is_busy = self._stop_runs(pending_slots=[*held_slots, *due_slots])
        due_slots = self._skip_if_successful(due_slots)
        held_slot = self._start_runs([*held_slots, *due_slots], is_busy=is_busy)
        self._move_watermark(held_slot)
        return self._decision

    def _find_due_slots(self) -> list[datetime]:
        """Return the slots inside the catch-up window, and report the first that lies before it."""
        in_window = self._slots_until_now(self._start_timings, self._catch_up_from)
        due_slots = list(deque(in_window, maxlen=MAX_CATCH_UP))
        since_watermark = self._slots_until_now(self._start_timings, self._before.checked_until)
        first_slot = next(since_watermark, None)
        if first_slot and first_slot not in due_slots[:1]:
            self._skip([first_slot], SkipReason.MISSED)
        return due_slots

    def _stop_runs(self, pending_slots: list[datetime]) -> bool:
        """Apply the `stop` and `restart` slots. Return whether the DAG is still at its limit."""
        # A pending slot's run may exist from before a crash. It does not overlap with itself.
        pending_names = {run_name(self._dag.name, slot) for slot in pending_slots}
        continuing = 0
        for run in self._runs.active:
            if run.status.stop_requested or run.name in pending_names:
                continue
            if self._must_stop(run):
                self._decision.runs_to_stop.append(run)
            else:
                continuing += 1
        return continuing >= max(self._workflow.max_active_runs, 1)

    def _must_stop(self, run: DAGRun) -> bool:
        created_at = run.metadata.creation_timestamp
        since = max(created_at, self._before.checked_until)
        if next(self._slots_until_now(self._schedule.stop, since), None):
            return True
        return any(slot > created_at for slot in self._restart_slots)

    def _skip_if_successful(self, due_slots: list[datetime]) -> list[datetime]:
        """Drop the first due slot if `skip_if_successful` applies to it. A restart always runs."""
        if not due_slots or not self._workflow.skip_if_successful:
            return due_slots
        if due_slots[0] in self._restart_slots:
            return due_slots
        # The run of the slot before does not count, or every second slot would be skipped.
        if not self._runs.finished.find_unscheduled_success(self._before.checked_until):
            return due_slots
        self._skip(due_slots[:1], SkipReason.ALREADY_SUCCEEDED)
        return due_slots[1:]

    def _start_runs(self, slots: list[datetime], *, is_busy: bool) -> datetime | None:
        """Apply `overlap_policy` to the slots. Return the slot that keeps waiting, if any."""
        policy = self._workflow.overlap_policy
        if policy == "latest":
            self._skip(self._without_run(slots[:-1]), SkipReason.SUPERSEDED)
            slots = slots[-1:]
        slots = self._without_run(slots)
        if is_busy and policy == "latest":
            return slots[0] if slots else None
        if is_busy and policy == "skip":
            self._skip(slots, SkipReason.OVERLAP)
        else:
            self._decision.runs_to_create = [self._run_manifest(slot) for slot in slots]
        return None

    def _without_run(self, slots: list[datetime]) -> list[datetime]:
        """Return the slots whose run does not exist yet."""
        active_names = {run.name for run in self._runs.active}
        names = {slot: run_name(self._dag.name, slot) for slot in slots}
        return [
            slot
            for slot in slots
            if names[slot] not in active_names and names[slot] not in self._runs.finished
        ]

    def _skip(self, slots: Iterable[datetime], reason: SkipReason) -> None:
        self._decision.skipped += [SkippedSlot(time=slot, reason=reason.value) for slot in slots]

    def _move_watermark(self, held_slot: datetime | None) -> None:
        """Set the new status. It changes only when a slot has passed, so idling costs no write."""
        watermark = self._before.checked_until
        all_timings = [*self._start_timings, *self._schedule.stop]
        has_slot_passed = next(self._slots_until_now(all_timings, watermark), None) is not None
        future_from = max(watermark, self._now)
        skipped = self._decision.skipped
        self._decision.status = self._before.replace(
            checked_until=self._now if has_slot_passed else watermark,
            next_run=next(self._slots_after(self._start_timings, future_from), None),
            held=held_slot,
            last_skipped=skipped[-1] if skipped else self._before.last_skipped,
        )
        self._decision.requeue_at = next(self._slots_after(all_timings, future_from), None)

    def _slots_after(self, timings: list[ScheduleEntry], start: datetime) -> Iterator[datetime]:
        """Yield the slots of several timings in order, each once."""
        merged = heapq.merge(*(timing.times_after(start, self._zone) for timing in timings))
        return (slot for slot, _ in groupby(merged))

    def _slots_until_now(self, timings: list[ScheduleEntry], start: datetime) -> Iterator[datetime]:
        return takewhile(lambda slot: slot <= self._now, self._slots_after(timings, start))

    def _run_manifest(self, slot: datetime) -> Manifest:
        annotations = {
            SCHEDULED_AT_ANNOTATION: rfc3339(slot),
            TRIGGER_ANNOTATION: "catchup" if self._now - slot > GRACE else "scheduler",
            STARTED_BY_ANNOTATION: "kubedag:schedule",
        }
        restart_wait = timedelta(seconds=self._workflow.restart_wait_sec or 0)
        if slot in self._restart_slots and restart_wait:
            annotations[NOT_BEFORE_ANNOTATION] = rfc3339(self._now + restart_wait)
        return {
            "apiVersion": API_VERSION,
            "kind": "DAGRun",
            "metadata": {
                "name": run_name(self._dag.name, slot),
                "namespace": self._dag.namespace,
                "labels": {DAG_LABEL: self._dag.name},
                "annotations": annotations,
                "ownerReferences": owner_references("DAG", self._dag),
            },
            "spec": {"dag": self._dag.name},
        }
