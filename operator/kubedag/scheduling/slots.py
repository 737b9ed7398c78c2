"""Which slots of a schedule fire, which are skipped, and which runs it stops.

A run is named after its slot and is created before the watermark moves. So a crash in between
finds the run there and does not make another, and a crash before it loses nothing.
"""

import heapq
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import groupby, takewhile

from kubedag.resources.base import API_VERSION, DAG_LABEL, Manifest, owned_by, rfc3339
from kubedag.resources.dag import DAG, ScheduleStatus, SkippedSlot
from kubedag.resources.dagrun import NOT_BEFORE, SCHEDULED_AT, STARTED_BY, TRIGGER, DAGRun
from kubedag_runner.names import MAX_NAME, shorten
from kubedag_runner.records.record import Phase
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.schedule import Schedule, Timing, duration

GRACE = timedelta(minutes=5)
"""How late a slot may fire without a `catchup_window`. It covers a restart of the operator."""
MAX_CATCH_UP = 1000
_LONGEST_WINDOW = timedelta(days=366)

SKIP_MESSAGES = {
    "Missed": "kubedag was not running, and the slot lies outside catchup_window",
    "Overlap": "an earlier run was still active, and overlap_policy is skip",
    "Superseded": "a later slot came while it waited, and overlap_policy is latest",
    "AlreadySucceeded": "a run had succeeded since the slot before, and skip_if_successful is set",
}


@dataclass(slots=True)
class Decision:
    status: ScheduleStatus | None = None
    create: list[Manifest] = field(default_factory=list)
    stop: list[DAGRun] = field(default_factory=list)
    skipped: list[SkippedSlot] = field(default_factory=list)
    wake_at: datetime | None = None


def run_name(dag: str, slot: datetime) -> str:
    return f"{shorten(dag, MAX_NAME - 14)}-{slot.astimezone(UTC):%Y%m%d-%H%M}"


def decide(
    dag: DAG, workflow: Workflow, runs: Sequence[DAGRun], zone: tzinfo, now: datetime
) -> Decision:
    schedule, before = workflow.schedule, dag.status.schedule
    if not schedule or not (summary := _summary(schedule)):
        return Decision()
    now = now.replace(microsecond=0)
    if dag.is_suspended:
        paused = ScheduleStatus(summary=f"{summary} (suspended)", checked_until=now)
        return Decision(before if before and before.summary == paused.summary else paused)
    if not before or before.summary != summary:
        # A new or resumed schedule owes nothing for the time before it.
        is_new = not before and dag.metadata.generation == 1 and not dag.status.observed_generation
        since = dag.metadata.creation_timestamp if is_new else now
        before = ScheduleStatus(summary=summary, checked_until=since)
    return _Round(dag, workflow, schedule, before, runs, zone, now).decide()


@dataclass(frozen=True, slots=True)
class _Round:
    dag: DAG
    workflow: Workflow
    schedule: Schedule
    before: ScheduleStatus
    runs: Sequence[DAGRun]
    zone: tzinfo
    now: datetime

    def decide(self) -> Decision:
        decision, since, schedule = Decision(), self.before.checked_until, self.schedule
        window = min(max(duration(self.workflow.catchup_window), GRACE), _LONGEST_WINDOW)
        horizon = max(since, self.now - window)
        starts = [*schedule.start, *schedule.restart]
        due = list(deque(self._between(starts, horizon), MAX_CATCH_UP))
        first = next(self._between(starts, since), None)
        if first and first not in due[:1]:
            decision.skipped.append(SkippedSlot(time=first, reason="Missed"))
        restarts = set(self._between(schedule.restart, horizon))
        names = {
            run_name(self.dag.name, slot) for slot in (*due, *filter(None, [self.before.held]))
        }
        active = [run for run in self.runs if not run.is_finished and run.name not in names]
        decision.stop = [run for run in active if self._is_stopped(run, restarts)]
        going = [run for run in active if not (run.status.stop_requested or run in decision.stop)]
        held = self._fire(
            decision, due, restarts, len(going) >= max(self.workflow.max_active_runs, 1)
        )
        everything = [*starts, *schedule.stop]
        has_moved = next(self._between(everything, since), None) is not None
        decision.status = self.before.replace(
            checked_until=self.now if has_moved else since,
            next_run=next(self._after(starts, max(since, self.now)), None),
            held=held,
            last_skipped=decision.skipped[-1] if decision.skipped else self.before.last_skipped,
        )
        decision.wake_at = next(self._after(everything, max(since, self.now)), None)
        return decision

    def _fire(
        self, decision: Decision, due: list[datetime], restarts: set[datetime], is_busy: bool
    ) -> datetime | None:
        """Returns the slot that goes on waiting."""

        def skip(slots: list[datetime], reason: str) -> None:
            decision.skipped += [SkippedSlot(time=slot, reason=reason) for slot in slots]

        if (
            due
            and self.workflow.skip_if_successful
            and due[0] not in restarts
            and self._succeeded()
        ):
            skip(due[:1], "AlreadySucceeded")
            due = due[1:]
        made = {run.name for run in self.runs}
        slots = [*filter(None, [self.before.held]), *due]
        if self.workflow.overlap_policy == "latest":
            skip([s for s in slots[:-1] if run_name(self.dag.name, s) not in made], "Superseded")
            slots = slots[-1:]
        slots = [slot for slot in slots if run_name(self.dag.name, slot) not in made]
        if is_busy and self.workflow.overlap_policy == "latest":
            return slots[0] if slots else None
        if is_busy and self.workflow.overlap_policy == "skip":
            skip(slots, "Overlap")
        else:
            decision.create = [self._run(slot, slot in restarts) for slot in slots]
        return None

    def _succeeded(self) -> bool:
        """The run of the slot before does not count, or every second slot would be skipped."""
        return any(
            run.status.finished_at
            and run.status.finished_at >= self.before.checked_until
            and run.status.phase == Phase.SUCCEEDED.value
            and SCHEDULED_AT not in run.metadata.annotations
            for run in self.runs
        )

    def _is_stopped(self, run: DAGRun, restarts: set[datetime]) -> bool:
        created = run.metadata.creation_timestamp
        stop = next(
            self._between(self.schedule.stop, max(created, self.before.checked_until)), None
        )
        return not run.status.stop_requested and bool(stop or any(at > created for at in restarts))

    def _after(self, timings: list[Timing], moment: datetime) -> Iterator[datetime]:
        merged = heapq.merge(*(timing.after(moment, self.zone) for timing in timings))
        return (time for time, _ in groupby(merged))

    def _between(self, timings: list[Timing], moment: datetime) -> Iterator[datetime]:
        return takewhile(lambda time: time <= self.now, self._after(timings, moment))

    def _run(self, slot: datetime, is_restart: bool) -> Manifest:
        trigger = "catchup" if self.now - slot > GRACE else "scheduler"
        annotations = {
            SCHEDULED_AT: rfc3339(slot),
            TRIGGER: trigger,
            STARTED_BY: "kubedag:schedule",
        }
        if is_restart and self.workflow.restart_wait_sec:
            annotations[NOT_BEFORE] = rfc3339(
                self.now + timedelta(seconds=self.workflow.restart_wait_sec)
            )
        metadata = {
            "name": run_name(self.dag.name, slot),
            "namespace": self.dag.namespace,
            "labels": {DAG_LABEL: self.dag.name},
            "annotations": annotations,
            "ownerReferences": owned_by("DAG", self.dag),
        }
        spec = {"dag": self.dag.name}
        return {"apiVersion": API_VERSION, "kind": "DAGRun", "metadata": metadata, "spec": spec}


def _summary(schedule: Schedule) -> str:
    parts = [str(timing) for timing in schedule.start]
    parts += [
        f"{purpose} {t}" for purpose in ("stop", "restart") for t in getattr(schedule, purpose)
    ]
    return ", ".join(parts)
