"""Queues, schedules and retention, for real."""

import json
from datetime import UTC, datetime, timedelta

from kubedag.cluster import kinds
from kubedag.scheduling.slots import run_name
from tests.cluster.kit import HOLD, Run, get, kubectl, listed
from tests.conftest import eventually

WAITING = f"steps: [{{run: '{HOLD}'}}]\n"


def test_a_queue_is_first_in_first_out_and_a_waiting_run_has_no_pod(new_team):
    team = new_team(queues=[{"name": "pair", "maxConcurrency": 2}], defaults={"queue": "pair"})
    dag = team.dag(WAITING)
    first, second, third, fourth, fifth = [
        team.start(dag, name) for name in ("e", "d", "c", "b", "a")
    ]
    second.prints("holding")
    assert 'the queue "pair", which runs 2 at a time' in third.waits_for("WaitingForQueue").message
    assert third.pods == fourth.pods == []
    first.release()
    third.prints("holding")
    assert fourth.pods == []
    fourth.annotate("stop")
    fourth.ends("Aborted", "Stopped")
    team.configure(queues=[{"name": "pair", "maxConcurrency": 3}])
    fifth.prints("holding")
    assert fourth.pods == []


def test_max_active_runs(team):
    dag = team.dag(WAITING + "max_active_runs: 1")
    first, second = team.start(dag), team.start(dag).waits_for("WaitingForActiveRuns")
    first.release()
    second.release()
    assert first.ends()["finishedAt"] <= second.ends()["startedAt"]


def test_retention_spares_a_run_with_a_fixed_name(team):
    dag = team.dag("hist_retention_runs: 1\nsteps: [{run: 'true'}]")
    fixed, older = team.start(dag, f"{dag}-fixed"), team.start(dag)
    fixed.ends()
    older.ends()
    newer = team.start(dag)
    newer.ends()
    assert eventually(lambda: not older.resource and not older.pods)
    assert {run.name for run in team.runs(dag)} == {fixed.name, newer.name}


def test_a_schedule_fires_for_real_and_reports_what_it_skips(team):
    slot = (datetime.now(UTC) + timedelta(seconds=70)).replace(second=0, microsecond=0)
    at = f"schedule: [{{at: '{slot:%Y-%m-%dT%H:%M:%SZ}'}}]\n"
    cron = f"schedule: 'CRON_TZ=UTC {slot.minute} {slot.hour} * * *'\n"
    plain = team.dag(
        cron
        + "steps: [{run: 'echo ${context.trigger.type} ${context.run.scheduled_at}', output: O}]"
    )
    busy, paused = team.dag(at + WAITING), team.dag(at + WAITING + "suspend: true")
    stopped = team.start(team.dag(f"schedule: {{stop: '{slot.minute} * * * *'}}\n" + WAITING))
    blocker = team.start(busy)
    assert f"{slot:%Y-%m-%dT%H:%M:%SZ}" in kubectl("get", "dag", plain, "-n", team.name).stdout

    fired = Run(team.name, run_name(plain, slot))
    assert fired.ends()["outputs"] == {"O": f"scheduler {slot:%Y-%m-%dT%H:%M:%SZ}"}
    stopped.ends("Aborted", "Stopped")
    assert [len(team.runs(dag)) for dag in (plain, busy, paused)] == [1, 1, 0]
    assert (
        get(kinds.DAGS, team.name, busy)["status"]["schedule"]["lastSkipped"]["reason"] == "Overlap"
    )
    assert "overlap_policy is skip" in json.dumps(listed(kinds.EVENTS, team.name))
    table = eventually(
        lambda: "Succeeded" in (out := kubectl("get", "dag", plain, "-n", team.name).stdout) and out
    )
    assert f"{slot + timedelta(days=1):%Y-%m-%dT%H:%M:%SZ}" in table
    blocker.release()
