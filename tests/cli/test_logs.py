"""`kubedag logs` for a run on this machine."""

from datetime import UTC, datetime, timedelta

import pytest

# The runner reads two pipes, so only output that is apart in time has a certain order.
ALTERNATING = """
steps:
  - id: talk
    run: echo one; sleep 0.2; echo two >&2; sleep 0.2; printf thr; sleep 0.2; echo ee
  - {id: copy, depends: talk, run: 'cat ${talk.stdout} > copy'}
"""


@pytest.fixture
def logs(project):
    project.start(ALTERNATING)
    return lambda *options: project.cli("logs", "dag.yaml", *options)


def test_the_streams_are_interleaved_and_each_can_be_read_alone(project, logs):
    assert logs().out == "[talk] one\n[talk] two\n[talk] three\n"
    assert logs("--step", "talk").out == "one\ntwo\nthree\n"
    assert logs("--step", "talk", "--stream", "stderr").out == "two\n"
    assert logs("--tail", "1").out == "[talk] two\n[talk] three\n"
    assert project.read("copy") == "one\nthree\n"


def test_each_line_has_the_time_of_its_first_byte_and_since_cuts_there(project, logs):
    lines = [line.split() for line in logs("--step", "talk", "--timestamps").out.splitlines()]
    assert [text for _, text in lines] == ["one", "two", "three"]
    times = [datetime.fromisoformat(time) for time, _ in lines]
    step = project.record()["steps"][0]
    started_at = datetime.fromisoformat(step["started_at"]) - timedelta(milliseconds=1)
    assert started_at <= times[0] < times[1] < times[2] <= datetime.now(UTC)
    assert logs("--since", lines[1][0]).out == "[talk] two\n[talk] three\n"
    assert logs("--since", "1h").out == logs().out
    assert logs("--since", "2999-01-01").out == ""
    assert "--since takes an age such as 10m" in logs("--since", "yesterday").err


def test_an_earlier_attempt_shows_its_own_attempt_of_a_sub_dag(project):
    project.start("""
        steps: [{id: call, action: dag.run, with: {dag: inner}}]
        ---
        name: inner
        steps: [{id: try, run: 'echo x >> tries; wc -l < tries; exit 1'}]
    """)
    project.retry()
    assert project.cli("logs", "dag.yaml", "--attempt", "1").out == "[call/try] 1\n"
    assert project.cli("logs", "dag.yaml", "--tail=-1").out == "[call/try] 2\n"
