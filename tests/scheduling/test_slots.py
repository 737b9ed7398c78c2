"""The scheduler on a virtual clock."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kubedag.resources.dag import DAG
from kubedag.resources.dagrun import (
    NOT_BEFORE_ANNOTATION,
    SCHEDULED_AT_ANNOTATION,
    TRIGGER_ANNOTATION,
    DAGRun,
)
from kubedag.resources.finished_run import FinishedRun
from kubedag.scheduling import slots
from kubedag.scheduling.finished_runs import FinishedRunsOfDAG
from kubedag.tenancy.config import check_dag
from kubedag_runner.workflow.schedule import ScheduleEntry

MINUTE = timedelta(minutes=1)
NOON = datetime(2030, 1, 7, 12, tzinfo=UTC)


class Simulation:
    """A DAG, its runs and a clock. Only what the cluster would store outlives a tick."""

    def __init__(self, now=NOON, lasting=timedelta(0), **spec):
        metadata = {"name": "etl", "namespace": "a", "uid": "u", "creationTimestamp": now}
        self.dag = DAG.model_validate({"metadata": metadata, "spec": {"steps": ["true"], **spec}})
        self.workflow = check_dag(self.dag.source, None).main
        self.now, self.lasting = now, lasting
        self.runs, self.skipped = [], []
        self.finished = FinishedRunsOfDAG()

    def add(self, manifest):
        assert manifest["metadata"]["name"] not in [run.name for run in self.runs]
        manifest["metadata"]["creationTimestamp"] = self.now
        self.runs.append(DAGRun.model_validate(manifest))

    def start_by_hand(self):
        self.add({"metadata": {"name": f"manual-{len(self.runs)}"}, "spec": {"dag": "etl"}})

    def end(self, run, phase):
        ended = run.replace(status=run.status.replace(phase=phase, finished_at=self.now))
        self.runs[self.runs.index(run)] = ended
        self.finished.add(FinishedRun.from_run(ended))

    def tick(self, crash_after=None):
        for run in list(self.runs):
            if not run.is_finished and self.now >= run.metadata.creation_timestamp + self.lasting:
                self.end(run, "Succeeded")
        runs = slots.RunsOfDAG([run for run in self.runs if not run.is_finished], self.finished)
        decision = slots.decide(self.dag, self.workflow, runs, UTC, self.now)
        for run in decision.runs_to_stop:
            self.end(run, "Aborted")
        for manifest in decision.runs_to_create[:crash_after]:
            self.add(manifest)
        if crash_after is None:
            self.skipped += [(f"{slot.time:%H:%M}", slot.reason) for slot in decision.skipped]
            status = self.dag.status.replace(schedule=decision.status, observed_generation=1)
            self.dag = self.dag.replace(status=status)
        return decision.requeue_at

    def run_until(self, end):
        while (wake := self.tick()) and wake <= end:
            self.now = wake
        self.now = end
        self.tick()

    def edit(self, **spec):
        self.dag = self.dag.replace(spec=self.dag.spec | spec)
        self.workflow = check_dag(self.dag.source, None).main

    @property
    def fired(self):
        return [
            run.annotation_time(SCHEDULED_AT_ANNOTATION)
            for run in self.runs
            if run.annotation_time(SCHEDULED_AT_ANNOTATION)
        ]

    @property
    def times(self):
        return [f"{slot:%H:%M}" for slot in self.fired]


CLOCK_CHANGES = [
    ("America/New_York", "2030-03-10"),
    ("America/New_York", "2030-11-03"),
    ("Europe/Berlin", "2030-03-31"),
    ("Europe/Berlin", "2030-10-27"),
    ("Australia/Lord_Howe", "2030-04-07"),
    ("Australia/Lord_Howe", "2030-10-06"),
    ("Asia/Kathmandu", "2030-06-01"),
]
OUTAGES = st.lists(
    st.tuples(st.integers(0, 2000), st.integers(0, 300), st.none() | st.integers(0, 2)), max_size=5
)


def suffer(simulation, outages, end):
    """Work for a while, crash partway through a tick, and stay down for a while."""
    for working, down, crash_after in outages:
        simulation.run_until(min(end, simulation.now + working * MINUTE))
        simulation.now = min(end, simulation.now + down * MINUTE)
        simulation.tick(crash_after)
    simulation.run_until(end)


@given(
    change=st.sampled_from(CLOCK_CHANGES),
    hour=st.integers(0, 4),
    minute=st.sampled_from([0, 15, 30]),
    outages=OUTAGES,
)
def test_a_daily_slot_fires_once_a_day_across_restarts_and_clock_changes(
    change, hour, minute, outages
):
    zone, day = ZoneInfo(change[0]), datetime.fromisoformat(change[1])
    start, end = (
        (day + timedelta(days=n, hours=12)).replace(tzinfo=zone).astimezone(UTC) for n in (-2, 1)
    )
    simulation = Simulation(
        start, schedule=f"CRON_TZ={zone} {minute} {hour} * * *", catchup_window="12h"
    )
    suffer(simulation, outages, end)
    local = [slot.astimezone(zone) for slot in simulation.fired]
    assert [time.date() for time in local] == [(day + timedelta(days=n)).date() for n in (-1, 0, 1)]
    assert [(time.hour, time.minute) for time in (local[0], local[2])] == [(hour, minute)] * 2
    assert simulation.skipped == []


@settings(max_examples=40)
@given(change=st.sampled_from(CLOCK_CHANGES), outages=OUTAGES)
def test_a_frequent_slot_follows_real_time_across_restarts_and_clock_changes(change, outages):
    start = datetime.fromisoformat(change[1]).replace(tzinfo=ZoneInfo(change[0])).astimezone(UTC)
    simulation = Simulation(
        start,
        schedule=f"CRON_TZ={change[0]} */15 * * * *",
        catchup_window="6h",
        overlap_policy="all",
    )
    suffer(
        simulation,
        [(working // 20, down, crash) for working, down, crash in outages],
        start + 360 * MINUTE,
    )
    assert simulation.fired == [start + 15 * n * MINUTE for n in range(1, 25)]


def test_without_a_window_a_short_outage_is_covered_and_a_long_one_is_reported():
    simulation = Simulation(schedule="0 * * * *")
    simulation.tick()
    simulation.now = NOON + 63 * MINUTE
    simulation.tick()
    simulation.now = NOON + 200 * MINUTE
    simulation.tick()
    assert (simulation.times, simulation.skipped) == (["13:00"], [("14:00", "Missed")])
    assert simulation.dag.status.schedule.next_run == NOON + 240 * MINUTE


def test_catching_up_is_marked_and_bounded():
    simulation = Simulation(schedule="* * * * *", catchup_window="2d")
    simulation.tick()
    simulation.now += timedelta(days=1)
    simulation.tick()
    assert len(simulation.fired) == 1000
    assert [
        run.metadata.annotations[TRIGGER_ANNOTATION]
        for run in (simulation.runs[0], simulation.runs[-1])
    ] == [
        "catchup",
        "scheduler",
    ]
    assert simulation.skipped == [("12:01", "Missed")]


@pytest.mark.parametrize(
    ("policy", "times", "skipped"),
    [
        ("skip", ["12:10"], [("12:20", "Overlap"), ("12:30", "Overlap")]),
        ("all", ["12:10", "12:20", "12:30"], []),
        ("latest", ["12:10", "12:30"], [("12:20", "Superseded")]),
    ],
)
def test_overlap(policy, times, skipped):
    simulation = Simulation(schedule="*/10 * * * *", overlap_policy=policy, lasting=25 * MINUTE)
    simulation.run_until(NOON + 36 * MINUTE)
    assert (simulation.times, simulation.skipped) == (times, skipped)


def test_skip_if_successful_skips_the_slot_after_a_run_by_hand():
    simulation = Simulation(schedule="0 * * * *", skip_if_successful=True)
    simulation.run_until(NOON + 90 * MINUTE)
    simulation.start_by_hand()
    simulation.run_until(NOON + 240 * MINUTE)
    assert (simulation.times, simulation.skipped) == (
        ["13:00", "15:00", "16:00"],
        [("14:00", "AlreadySucceeded")],
    )


def test_a_resumed_or_changed_schedule_owes_nothing():
    simulation = Simulation(schedule="0 * * * *", catchup_window="1d", suspend=True)
    simulation.run_until(NOON + 150 * MINUTE)
    simulation.edit(suspend=False)
    simulation.run_until(NOON + 220 * MINUTE)
    simulation.edit(schedule=["10 * * * *", {"at": "2030-01-07T17:45:00+01:00"}])
    simulation.run_until(NOON + 290 * MINUTE)
    assert (simulation.times, simulation.skipped) == (["15:00", "16:10", "16:45"], [])


def test_start_restart_and_stop():
    schedule = {"start": "0 13 * * *", "restart": "0 14 * * *", "stop": "0 15 * * *"}
    simulation = Simulation(schedule=schedule, restart_wait_sec=60, lasting=timedelta(days=1))
    simulation.run_until(NOON + 300 * MINUTE)
    assert simulation.times == ["13:00", "14:00"]
    assert [(r.status.phase, f"{r.status.finished_at:%H:%M}") for r in simulation.runs] == [
        ("Aborted", "14:00"),
        ("Aborted", "15:00"),
    ]
    assert simulation.runs[1].annotation_time(NOT_BEFORE_ANNOTATION) == NOON + 121 * MINUTE


def test_an_idle_schedule_changes_no_status():
    simulation = Simulation(schedule="0 0 * * *")
    simulation.tick()
    before = simulation.dag.status
    simulation.run_until(NOON + 600 * MINUTE)
    assert simulation.dag.status == before


@given(st.text("abc-", min_size=1, max_size=63).map(lambda name: f"a{name}a"[:63]))
def test_a_slots_name_fits_a_label(dag):
    assert len(slots.run_name(dag, NOON)) <= 63
    assert slots.run_name(dag, NOON) != slots.run_name(dag + "b", NOON)


@pytest.mark.parametrize(
    ("expression", "days"),
    [
        ("0 6 */2 * MON", [1, 3, 5, 7, 9, 11, 13, 14]),
        ("0 6 15 * */6", [5, 6, 12, 13, 15, 19, 20, 26]),
        ("0 6 5,* * MON", [7, 14, 21, 28, 4, 11, 18, 25]),
        ("0 6 * * 3/2", [2, 4, 9, 11, 16, 18, 23, 25]),
        ("0 6 2-2/5 * *", [2, 2, 2]),
        ("0 6 */10 * *", [1, 11, 21, 31, 1, 11, 21, 1]),
    ],
)
def test_a_step_in_a_day_field_is_a_restriction(expression, days):
    """The days are those that robfig/cron 3, which Dagu uses, gives from January 2030."""
    times = ScheduleEntry.model_validate(expression).times_after(
        datetime(2030, 1, 1, tzinfo=UTC), UTC
    )
    assert [next(times).day for _ in days] == days
