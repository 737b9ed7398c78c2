"""No step takes the runner down, or keeps it from a timeout."""

import json

import pytest

from kubedag_runner.steps import noop

BACKTRACKS = "^(a|aa)+$"
ALMOST_MATCHES = "a" * 80 + "!"


def test_an_unexpected_exception_fails_only_its_step(project, monkeypatch):
    async def crash(self, context):
        raise ZeroDivisionError("division by zero")

    monkeypatch.setattr(noop.Noop, "run", crash)
    result = project.start("""
        handler_on: {failure: {run: touch handled}}
        steps:
          - {id: crash, action: noop, retry_policy: {limit: 1}}
          - {id: other, run: sleep 0.1}
    """)
    assert result.phases == {"crash": "Failed", "other": "Succeeded", "on_failure": "Succeeded"}
    crashed = result.step("crash")
    assert (crashed["message"], crashed["tries"]) == (
        "unexpected ZeroDivisionError: division by zero",
        2,
    )


def test_a_url_that_cannot_be_parsed_fails_with_its_cause(project):
    result = project.start("""
        env: {HOST: "[::1"}
        steps: [{action: http.request, with: {url: "http://${HOST}:9/health"}}]
    """)
    assert "Invalid IPv6 URL" in result.record["message"]


@pytest.mark.parametrize(
    ("fields", "step", "message"),
    [
        (
            {"params": [{"name": "A", "default": ALMOST_MATCHES, "pattern": BACKTRACKS}]},
            {},
            "does not match",
        ),
        ({}, {"output_schema": {"pattern": BACKTRACKS}}, "does not match"),
        (
            {},
            {
                "run": f"echo '{json.dumps({ALMOST_MATCHES: 1})}'",
                "output_schema": {
                    "patternProperties": {BACKTRACKS: {}},
                    "additionalProperties": False,
                },
            },
            "does not match any",
        ),
        (
            {},
            {"run": f"echo {ALMOST_MATCHES}; false", "continue_on": {"output": f"re:{BACKTRACKS}"}},
            "exit code 1",
        ),
        (
            {},
            {"preconditions": [{"condition": ALMOST_MATCHES, "expected": f"re:(?=a){BACKTRACKS}"}]},
            "took over 1 s",
        ),
    ],
)
def test_no_regexp_runs_without_end(project, fields, step, message):
    step = {"run": f"echo '\"{ALMOST_MATCHES}\"'"} | step
    assert message in project.start(json.dumps(fields | {"steps": [step]})).record["message"]


def test_a_regexp_with_lookaround_still_works(project):
    result = project.start(r"""
        steps:
          - {id: met, run: "true", preconditions: [{condition: abab, expected: 're:^(?!x)(ab)\1$'}]}
          - {id: unmet, run: "true", preconditions: [{condition: xbxb, expected: 're:^(?!x)(.b)\1$'}]}
    """)
    assert result.phases == {"met": "Succeeded", "unmet": "Skipped"}


def test_no_glob_runs_without_end(project):
    project.write("a" * 200, "")
    stars = "*a" * 30 + "*b"
    result = project.start(f"""
        type: chain
        steps:
          - {{run: yes a | head -c 200000 | tr -d '\\n', output: BIG}}
          - {{env: {{CUT: "${{BIG%%{stars}}}"}}, run: 'echo ${{#CUT}}', output: LENGTH}}
          - {{action: file.list, with: {{path: ., pattern: "{stars}"}}, output: FOUND}}
    """)
    assert (result.outputs["LENGTH"], json.loads(result.outputs["FOUND"])["files"]) == ("100000", 0)


def test_an_endless_query_ends_at_its_timeout(project):
    result = project.start("""
        steps:
          - action: sqlite.query
            timeout_sec: 1
            with:
              dsn: ":memory:"
              query: with recursive n(i) as (select 1 union all select i + 1 from n) select max(i) from n
    """)
    assert "timed out" in result.record["message"]


def test_waiting_for_a_daemons_output_does_not_time_its_step_out(project):
    result = project.start("steps: [{run: sleep 4 & echo started, timeout_sec: 2, output: OUT}]")
    assert (result.phase, result.outputs) == ("Succeeded", {"OUT": "started"})


@pytest.mark.parametrize(
    "step",
    [
        "{run: echo x, stdout: pipe}",
        "{run: mkfifo $DAGU_OUTPUT_FILE}",
        "{run: echo, output: {a: {from: file, path: pipe}}}",
        "{action: template.render, with: {template: x, output: pipe}}",
    ],
)
def test_a_named_pipe_fails_its_step(project, step):
    result = project.start(f"type: chain\nsteps: [{{run: mkfifo pipe}}, {step}]")
    assert "is a pipe, not a file" in result.record["message"]
