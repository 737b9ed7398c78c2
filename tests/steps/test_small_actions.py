"""The `router.route`, `jq.filter` and `wait.*` steps, and `k8s.run` on a laptop."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedag_runner.system.commands import split_and_expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.fields import parse_duration_seconds

ROUTED = """
params: {TO: ""}
steps:
  - id: choose
    action: router.route
    with: {value: $TO, routes: {prod: [deploy], "re:^(prod|test)$": [check]}}
  - {id: deploy, run: "true"}
  - {id: announce, depends: deploy, run: "true"}
  - {id: check, run: test -e passes}
  - {id: join, depends: [announce, check], run: "true"}
"""


@pytest.mark.parametrize(
    ("value", "ran"),
    [
        ("prod", {"deploy", "announce", "check", "join"}),
        ("test", {"check", "join"}),
        ("production", set()),
    ],
)
def test_a_router_runs_each_matching_route_and_the_step_that_joins_them(project, value, ran):
    project.write("passes", "")
    result = project.start(ROUTED, "--", f"TO={value}")
    assert result.phase == "Succeeded"
    assert {name for name, phase in result.phases.items() if phase == "Succeeded"} == {
        "choose",
        *ran,
    }


def test_a_retry_takes_the_same_route(project):
    assert project.start(ROUTED, "--", "TO=test").phases["join"] == "Skipped"
    project.write("passes", "")
    result = project.retry()
    assert (result.phases["deploy"], result.phases["join"]) == ("Skipped", "Succeeded")


def test_a_router_in_the_older_spelling_works_and_a_wrong_target_is_named(project):
    old = "steps: [{name: r, type: router, value: a, routes: {a: [x], b: [%s]}}, {name: x, command: 'true'}, {name: yak, command: 'false'}]"
    assert project.start(old % "yak").phases == {
        "r": "Succeeded",
        "x": "Succeeded",
        "yak": "Skipped",
    }
    assert 'no step is named "yka". Did you mean "yak"?' in project.validate(old % "yka").err


@pytest.mark.parametrize(
    ("inputs", "printed"),
    [
        ("""filter: .a, data: '{"a": "é"}'""", '"é"'),
        ("filter: '.a[] as $x | $x', data: {a: [x, {b: 1}]}, raw: true", 'x\n{"b": 1}'),
        ("filter: ., input: in.json", '{\n  "n": 1\n}'),
        ("filter: .n, data: 'file://in.json'", "1"),
    ],
)
def test_jq_filters_text_a_value_or_a_file(project, inputs, printed):
    project.write("sub/in.json", b'\xef\xbb\xbf{"n": 1}')
    assert project.start(
        f"steps: [{{action: jq.filter, with: {{{inputs}}}, working_dir: sub, output: A}}]"
    ).outputs == {"A": printed}


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ("filter: '.[', data: 1", "syntax error"),
        ("filter: ., data: '{'", "parse error"),
        ("filter: 'last(repeat(1))', data: 1", "timed out"),
    ],
)
def test_a_bad_filter_bad_data_and_an_endless_loop_fail_the_step(project, inputs, cause):
    limit = 1 if cause == "timed out" else 0
    assert (
        cause
        in project.start(
            f"steps: [{{action: jq.filter, with: {{{inputs}}}, timeout_sec: {limit}}}]"
        ).record["message"]
    )


def test_steps_wait_for_a_time_and_for_a_file(project):
    result = project.start(
        """
        steps:
          - {id: file, action: wait.file, with: {path: flag, poll_interval: 10ms}}
          - {id: pause, action: wait.duration, with: {duration: 100ms}}
          - {id: past, action: wait.until, with: {until: "2020-01-01T00:00:00Z"}}
          - {id: touch, depends: [pause, past], run: touch flag}
          - {depends: file, action: log.write, with: {message: "after $DAG_NAME"}, output: A}
          - {id: never, action: wait.until, with: {until: "2999-01-01T00:00:00Z"}, timeout_sec: 1}
        """
    )
    assert result.outputs == {"A": "after dag"}
    assert result.step("file")["finished_at"] >= result.step("touch")["started_at"]
    assert result.step("never")["exit_code"] == 124


@given(st.integers(0, 99), st.integers(0, 99), st.integers(0, 999))
def test_durations_add_up(hours, minutes, milliseconds):
    assert parse_duration_seconds(f"{hours}h{minutes}m{milliseconds}ms") == pytest.approx(
        hours * 3600 + minutes * 60 + milliseconds / 1000
    )


@given(st.text())
def test_a_value_stays_one_word_of_a_command_without_a_shell(value):
    scope = Scope(env={"V": value}, params={"V": value})
    assert split_and_expand("""a ${params.V} "b $V" '${params.V}'""", scope) == [
        "a",
        value,
        f"b {value}",
        value,
    ]


def test_k8s_run_on_a_laptop_says_where_it_runs(project):
    assert (
        "needs a run on the cluster"
        in project.start("steps: [{action: k8s.run, with: {image: a}}]").record["message"]
    )


def test_a_template_keeps_the_mode_of_its_file_and_writes_through_a_link(project):
    target = project.write("conf.txt", "old")
    target.chmod(0o600)
    (project.root / "link").symlink_to(target)
    project.start("steps: [{action: template.render, with: {template: new, output: link}}]")
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize(
    ("inputs", "result"),
    [
        ("query: 'select 1 id, 2 id'", 'has 2 columns named "id"'),
        ("query: 'select 1 id, 2 id', output_format: csv", "1,2"),
        ("query: 'select null', output_format: csv, null_string: '-'", "-"),
        (
            "query: 'create table a (x); create trigger t after insert on a begin delete from a; end; "
            "insert into a values (?); select count(*) n from a; -- done', params: [1]",
            '{"n":0}',
        ),
        ("query: 'select ?; select ?', params: [1, 2]", "exactly one statement"),
        ("query: 'begin; create table a (x)'", "rolled back"),
    ],
)
def test_sqlite_drops_nothing_without_a_word(project, inputs, result):
    run = project.start(
        f"steps: [{{action: sqlite.query, with: {{dsn: ':memory:', {inputs}}}, output: OUT}}]"
    )
    assert run.outputs["OUT"] == result or result in run.record["message"]
