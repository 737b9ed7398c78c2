"""A schedule on the real clock. `tests/controllers` has the rest, on a clock that it moves."""

from datetime import datetime

from tests.cluster.commands import kubectl
from tests.conftest import eventually

EVERY_MINUTE = """
schedule: '* * * * *'
steps: [{run: 'echo ${context.trigger.type} ${context.run.scheduled_at}', output: O}]
"""


def test_a_schedule_fires_and_its_run_knows_its_slot(new_team):
    team = new_team()
    dag = team.apply_dag(EVERY_MINUTE)
    first, *_ = eventually(lambda: team.runs(dag), timeout=180, pause=0.5)
    slot = datetime.strptime(first.name, f"{dag}-%Y%m%d-%H%M")
    assert first.wait_until_finished()["outputs"] == {"O": f"scheduler {slot:%Y-%m-%dT%H:%M:%SZ}"}
    assert eventually(lambda: "Succeeded" in kubectl("get", "dag", dag, "-n", team.name).stdout)
