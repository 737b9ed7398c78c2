"""Parameters, variables, dotenv files, secrets and the base config."""

import json

import pytest

ECHO = "\nsteps: [{run: 'echo \"$A|$B|$1\"', output: OUT}]"
SCHEMA = "{type: object, properties: {A: {type: integer, default: 1}, B: {enum: [x, y]}}}"


@pytest.mark.parametrize(
    ("params", "words", "expected"),
    [
        ('A=1 B="x y" first', [], "1|x y|first"),
        ("[A=1, {B: x}, first]", ["--", "B=two words", "other"], "1|two words|other"),
        ("{A: 1, B: x}", ["--params", 'A=2 B="y z"'], "2|y z|"),
        ("{A: 1, B: x}", ["--", '{"A": 3}'], "3|x|"),
        (
            "[{name: A, type: integer, default: 1}, {name: B, eval: '$(echo ${params.A})!'}]",
            ["--", "A=5"],
            "5|5!|",
        ),
        ("[{name: A, eval: '`exit 1`', default: fallback}]", [], "fallback||"),
        (SCHEMA, ["--", "B=y"], "1|y|"),
        (f"{{schema: {SCHEMA}, values: {{B: x}}}}", [], "1|x|"),
    ],
)
def test_every_form_of_params(project, params, words, expected):
    assert project.start(f"params: {params}{ECHO}", *words).outputs == {"OUT": expected}


@pytest.mark.parametrize(
    ("params", "word", "message"),
    [
        ("[{name: A, type: integer}]", "A=x", 'params.A: "x" is not of type integer'),
        ("[{name: A, type: number, maximum: 2}]", "A=2.5", "above the maximum of 2"),
        ("[{name: A, enum: [a, b]}]", "A=c", "is not one of: a, b"),
        ("[{name: A, pattern: '^[[:digit:]]+$'}]", "A=1a", "does not match"),
        ("[{name: A, required: true}]", "B=1", "params.A: is required"),
        (SCHEMA, "A=x", "params.A: 'x' is not of type 'integer'"),
        (SCHEMA, "first", "a schema needs named parameters"),
        ("{schema: {$ref: 'http://127.0.0.1:9/s.json'}}", "A=1", "is not inside the schema"),
    ],
)
def test_a_bad_parameter_fails_before_any_step(project, params, word, message):
    result = project.start(f"params: {params}\nsteps: [{{run: touch ran}}]", "--", word)
    assert (result.code, result.record["reason"]) == (1, "SetupFailed")
    assert message in result.err
    assert not project.has("ran")


def test_data_stays_data_through_env_outputs_items_and_evals(project):
    hostile = "'; touch pwned; \" $(touch pwned) `touch pwned`"
    result = project.start(
        """
        params: [{v: ""}, {name: again, eval: "$(printf %s '${params.v}')"}]
        env: [{COPY: "${params.again}"}]
        type: chain
        steps:
          - run: printf %s '${env.COPY}'
            preconditions: test -n "${params.v}"
            output: FIRST
          - {action: dag.run, with: {dag: child, params: "x=${ITEM}"}, parallel: ["${FIRST}"], output: ALL}
          - {run: "printf %s '${ALL.outputs[0].SEEN}'", output: LAST}
        ---
        name: child
        steps: [{run: 'printf %s "${params.x}"', output: SEEN}]
        """,
        "--",
        f"v={hostile}",
    )
    assert result.outputs["LAST"] == hostile
    assert not project.has("pwned")


def test_the_authors_own_text_is_still_code(project):
    result = project.start("""
        consts: [{shout: tr a-z A-Z}, {pipe: "| ${consts.shout}"}]
        env: {LINE: "echo hi ${consts.pipe}"}
        steps: [{run: "${env.LINE}", output: OUT}]
    """)
    assert result.outputs == {"OUT": "HI"}


def test_the_run_context(project):
    result = project.start(
        """
        params: {A: 1}
        steps:
          - id: look
            run: |
              echo "$DAG_NAME $DAG_NAMESPACE $DAG_RUN_ID $DAG_RUN_STEP_NAME $DAG_PARAMS_JSON"
              echo ${context.step.id} ${context.trigger.type} ${context.attempt.id}
              test -d "$DAG_RUN_WORK_DIR" -a -f "$DAG_RUN_LOG_FILE" -a -f "$DAG_RUN_STEP_STDOUT_FILE"
            output: OUT
        """,
        "--run-id=r1",
    )
    assert result.outputs["OUT"] == 'dag default r1 look {"A":"1"}\nlook manual 1'


def test_only_imported_process_variables_reach_a_step(project, monkeypatch):
    for name in ("WANTED", "PRIVATE", "PASSED"):
        monkeypatch.setenv(name, name.lower())
    monkeypatch.setenv("KUBEDAG_ENV_PASSTHROUGH", "PASSED")
    result = project.start(
        "env: {COPY: $WANTED}\nsteps: [{run: 'echo $COPY $PRIVATE $PASSED', output: O}]"
    )
    assert result.outputs == {"O": "wanted passed"}


def test_dotenv_files_as_people_write_them(project):
    lines = [
        "# comment",
        "export A = one # note",
        "B='$A'",
        'C="two\\nlines $A"',
        "",
        "D=a#b=c",
        "E=",
    ]
    project.write(".env", "\r\n".join(lines).encode("utf-16"))
    result = project.start("""steps: [{run: 'echo "$A|$B|$C|$D|$E"', output: O}]""")
    assert result.outputs == {"O": "one|$A|two\nlines one|a#b=c|"}


def test_a_broken_dotenv_line_is_named(project):
    project.write(".env", 'A=1\n\nB="open\n')
    assert ".env:3: is not NAME=value" in project.start("steps: [{run: 'true'}]").err


def test_an_empty_dotenv_list_loads_nothing(project):
    project.write(".env", "A=1")
    assert project.start("dotenv: []" + ECHO).outputs == {"OUT": "||"}


def test_secrets_are_masked_everywhere_and_whole_for_steps(project, monkeypatch):
    monkeypatch.setenv("SOURCE", "hunter2-token")
    project.write("key.pem", "line-one-of-key\nline-two-of-key\n")
    result = project.start("""
        secrets:
          - {name: TOKEN, provider: env, key: SOURCE}
          - {name: KEY, provider: file, key: key.pem}
        type: chain
        steps:
          - run: printf %s "${TOKEN%2-*}"; sleep 0.05; echo "${TOKEN#*ter}"; echo "$KEY"
            output: LEAK
            stdout: copy.txt
          - run: echo "$LEAK" | head -1 | grep -qx "$TOKEN" && touch whole
          - {action: dag.run, with: {dag: child, params: {P: "${TOKEN}"}}}
        ---
        name: child
        steps: [{run: 'echo "$P" >&2; exit 1'}]
    """)
    state = [path for path in (project.root.parent / "state").rglob("*") if path.is_file()]
    everything = (
        result.out
        + result.err
        + project.read("copy.txt")
        + "".join(p.read_text(errors="replace") for p in state)
    )
    assert project.has("whole")
    assert result.outputs == {"LEAK": "*******\n*******"}
    assert "hunter" not in everything
    assert "of-key" not in everything


def test_a_missing_secret_is_named(project):
    result = project.start("secrets: [{name: A, provider: kubernetes, key: db/password}]" + ECHO)
    assert "The secret A cannot be read: only a pod gets Secrets" in result.err


BASE = """
    env: {A: base, B: base}
    timeout_sec: 30
    log_dir: logs
    defaults: {continue_on: {exit_code: [3], mark_success: true}}
    handler_on:
      exit: {run: echo "$DAG_NAME" >> exits}
"""


def test_a_base_config_is_merged_and_its_handlers_stay_out_of_sub_dags(project):
    project.write("base.yaml", BASE)
    result = project.start(
        """
        env: {B: "own, after $A"}
        steps:
          - {id: look, run: 'echo "$A|$B"; exit 3', output: OUT}
          - {action: dag.run, with: {dag: child}, output: CHILD}
        ---
        name: child
        steps: [{run: echo $A, output: A}]
        """,
        "--base=base.yaml",
    )
    assert result.outputs["OUT"] == "base|own, after base"
    assert json.loads(result.outputs["CHILD"])["outputs"] == {"A": "base"}
    assert project.read("exits") == "dag\n"
    assert [p.read_text() for p in project.root.glob("logs/dag/*/attempt_1/steps/*look.out")] == [
        "base|own, after base\n"
    ]


def test_a_namespaces_base_config_replaces_the_global_one(project):
    project.write("../state/base.yaml", "env: {A: global, B: global}")
    project.write("../state/namespaces/team-a/base.yaml", "env: {A: team}")
    assert "global|global|" in project.start(ECHO).out
    assert "team||" in project.cli("start", "dag.yaml", "-n", "team-a").out
