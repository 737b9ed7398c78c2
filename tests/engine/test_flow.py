"""The order of steps, and what happens when one fails, repeats, times out or is stopped."""

import os
import signal
from pathlib import Path

import pytest

from tests.conftest import eventually

HANDLERS = "handler_on:\n" + "".join(
    f"  {event}: {{run: 'echo {event} $DAG_RUN_STATUS >> events'}}\n"
    for event in ("init", "success", "failure", "abort", "exit")
)
COUNT_TRIES = "echo x >> count; test $(wc -l < count)"


def has_process_ended(pid):
    status = Path(f"/proc/{int(pid)}/stat")
    return not status.exists() or ") Z " in status.read_text()


def test_independent_steps_really_run_at_once(project):
    result = project.start("""
        timeout_sec: 20
        steps:
          - {id: a, run: "touch a; until [ -e b ]; do sleep 0.01; done"}
          - {id: b, run: "touch b; until [ -e a ]; do sleep 0.01; done"}
          - {id: c, depends: [a, b], run: echo joined}
    """)
    assert (result.code, result.out) == (0, "[c] joined\n")


@pytest.mark.parametrize("limit", ["type: chain", "max_active_steps: 1"])
def test_steps_can_be_kept_apart(project, limit):
    step = "  - run: mkdir lock && sleep 0.03 && rmdir lock\n"
    assert project.start(f"{limit}\nsteps:\n{step * 4}").phase == "Succeeded"


def test_a_nested_list_in_a_chain_runs_side_by_side(project):
    result = project.start(
        "type: chain\nsteps: [{id: a, run: ':'}, [{id: b, run: ':'}, {id: c, run: ':'}], {id: d, run: ':'}]"
    )
    assert [step.get("depends") for step in result.record["steps"]] == [
        None,
        ["a"],
        ["a"],
        ["b", "c"],
    ]


def test_a_failure_skips_what_depends_on_it_and_nothing_else(project):
    result = project.start("""
        steps:
          - {id: bad, run: "echo disk full >&2; exit 3"}
          - {id: after, depends: bad, run: touch ran, continue_on: skipped}
          - {id: later, depends: after, run: touch ran}
          - {id: apart, run: sleep 0.05}
    """)
    assert result.phases == {
        "bad": "Failed",
        "after": "Skipped",
        "later": "Skipped",
        "apart": "Succeeded",
    }
    assert (result.code, result.record["message"]) == (
        1,
        'step "bad" failed: exit code 3: disk full',
    )
    assert not project.has("ran")


@pytest.mark.parametrize(
    ("rule", "phase", "code"),
    [
        ("failed", "PartiallySucceeded", 1),
        ("{exit_code: [3]}", "PartiallySucceeded", 1),
        ("{exit_code: [4]}", "Failed", 1),
        ("{output: ['re:^WARN']}", "PartiallySucceeded", 1),
        ("{output: other}", "Failed", 1),
        ("{failure: true, mark_success: true}", "Succeeded", 0),
    ],
)
def test_continue_on(project, rule, phase, code):
    result = project.start(
        f"type: chain\nsteps: [{{run: echo WARNING; exit 3, continue_on: {rule}}}, {{run: touch ran}}]"
    )
    assert (result.phase, result.code, project.has("ran")) == (phase, code, phase != "Failed")


def test_an_unmet_precondition_skips_a_step(project):
    result = project.start("""
        params: {STAGE: dev}
        steps:
          - {id: gated, run: touch ran, preconditions: [{condition: $STAGE, expected: "re:^prod"}]}
          - {id: blocked, depends: gated, run: touch ran}
          - {id: optional, run: touch ran, preconditions: test -e nothing, continue_on: skipped}
          - {id: goes_on, depends: optional, run: ":", preconditions: [{eval: $(echo a), expected: b, negate: true}]}
    """)
    assert list(result.phases.values()) == ["Skipped", "Skipped", "Skipped", "Succeeded"]
    assert (result.phase, project.has("ran")) == ("Succeeded", False)


@pytest.mark.parametrize(
    ("step", "tries", "phase"),
    [
        (
            f"run: {COUNT_TRIES} = 3, retry_policy: {{limit: 5, interval_sec: 0.01, backoff: true}}",
            3,
            "Succeeded",
        ),
        (f"run: {COUNT_TRIES} = 9, retry_policy: {{limit: '${{params.N}}'}}", 3, "Failed"),
        (f"run: {COUNT_TRIES} = 9, retry_policy: {{limit: 5, exit_code: [2]}}", 1, "Failed"),
        (
            f"run: {COUNT_TRIES} = 4, repeat_policy: {{repeat: until, exit_code: [0]}}",
            4,
            "Succeeded",
        ),
        (f"run: {COUNT_TRIES} -gt 0, repeat_policy: {{repeat: true, limit: 2}}", 2, "Succeeded"),
        (
            "run: echo x >> count; wc -l < count, output: N, repeat_policy: {repeat: until, condition: $N, expected: '3'}",
            3,
            "Succeeded",
        ),
    ],
)
def test_retries_and_repeats(project, step, tries, phase):
    result = project.start(f"params: {{N: 2}}\nsteps: [{{{step}}}]")
    assert (len(project.read("count").split()), result.phase) == (tries, phase)


def test_defaults_apply_unless_a_step_has_its_own(project):
    result = project.start("""
        defaults: {retry_policy: {limit: 2}, env: {A: a}, continue_on: failed}
        steps:
          - {id: plain, run: echo $A >> seen; exit 1}
          - {id: own, depends: plain, env: {B: $A-b}, retry_policy: {limit: 0}, run: echo $B >> seen; exit 1}
    """)
    assert (project.read("seen").split(), result.phase) == (
        ["a", "a", "a", "a-b"],
        "Failed",
    )


@pytest.mark.parametrize(
    ("body", "events", "reason", "code"),
    [
        ("steps: [{run: ':'}]", "init running,success succeeded,exit succeeded", "Completed", 0),
        ("steps: [{run: exit 1}]", "init running,failure failed,exit failed", "StepFailed", 1),
        (
            "timeout_sec: 1\nsteps: [{run: sleep 60}]",
            "init running,failure failed,exit failed",
            "TimedOut",
            1,
        ),
        (
            "preconditions: 'false'\nsteps: [{run: ':'}]",
            "abort aborted,exit aborted",
            "PreconditionNotMet",
            0,
        ),
    ],
)
def test_handlers(project, body, events, reason, code):
    result = project.start(HANDLERS + body)
    assert project.read("events").splitlines() == events.split(",")
    assert (result.record["reason"], result.code) == (reason, code)


def test_a_failing_handler_fails_the_run(project):
    result = project.start("handler_on: {exit: {run: exit 1}}\nsteps: [{run: ':'}]")
    assert result.record["message"] == 'handler "on_exit" failed: exit code 1'


def test_a_step_that_times_out_is_killed_even_if_it_ignores_the_signal(project):
    result = project.start("""
        max_clean_up_time_sec: 0
        steps: [{id: slow, timeout_sec: 1, run: "trap '' TERM; sleep 60 & echo $! > pid; wait"}]
    """)
    assert (result.step("slow")["exit_code"], result.step("slow")["message"]) == (
        124,
        "timed out after 1 s",
    )
    assert eventually(lambda: has_process_ended(project.read("pid")))


def test_sigterm_ends_each_process_group_and_runs_the_handlers_at_every_level(project):
    process = project.spawn(
        HANDLERS + "steps:\n"
        "  - {id: deep, run: '(sleep 60 & echo $! > pid; wait) & wait'}\n"
        "  - {id: call, action: dag.run, with: {dag: child}}\n"
        "  - {id: never, depends: deep, run: touch ran}\n"
        "---\n"
        "name: child\n"
        "handler_on: {abort: {run: echo child >> events}}\n"
        "steps:\n"
        "  - signal_on_stop: SIGUSR1\n"
        "    run: trap 'touch got-usr1; exit' USR1; until [ -s pid ]; do :; done; touch ready; sleep 60 & wait\n"
    )
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 0
    assert has_process_ended(project.read("pid"))
    assert project.read("events").splitlines() == [
        "init running",
        "child",
        "abort aborted",
        "exit aborted",
    ]
    assert [step["phase"] for step in project.record()["steps"][:3]] == [
        "Aborted",
        "Aborted",
        "Skipped",
    ]
    assert project.has("got-usr1")
    assert not project.has("ran")


def test_a_background_process_does_not_hold_its_step_up(project):
    result = project.start("""
        type: chain
        timeout_sec: 20
        steps:
          - run: sleep 60 & echo $! > pid
          - run: kill -0 $(cat pid)
    """)
    os.kill(int(project.read("pid")), signal.SIGKILL)
    assert result.phase == "Succeeded"


def test_a_very_wide_graph_does_not_run_out_of_descriptors(project):
    project.write("dag.yaml", "steps:\n" + "  - run: echo a; echo b >&2; sleep 0.02\n" * 150)
    assert (
        os.system(f"ulimit -n 128; {Path(os.sys.executable).with_name('kubedag')} start dag.yaml")
        == 0
    )
