"""Files as people save them just work, and anything else gets an error that names its cause."""

import json
import os
import re
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import DefinitionSource, load_definition
from kubedag_runner.loading.files import load_text
from kubedag_runner.loading.warnings import find_warnings
from kubedag_runner.workflow import spellings, unsupported
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.step import Step
from tests.conftest import KUBEDAG
from tests.testbed.machine import ROOT

VALID_WORKFLOW = (
    "env:\n  WORD: café\nsteps:\n  - run: |\n      x=$WORD\n      echo $x\n    output: OUT\n"
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_any_encoding_and_line_ending_works(project, encoding, newline):
    result = project.start(VALID_WORKFLOW.replace("\n", newline).encode(encoding))
    assert result.outputs == {"OUT": "café"}


def test_a_legacy_code_page_is_refused_with_its_line(project):
    assert (
        "dag.yaml:2: byte 0xe9 is not valid UTF-8"
        in project.validate(VALID_WORKFLOW.encode("cp1252")).err
    )


def test_scalars_keep_their_spelling_and_anchors_merge(project):
    result = project.start("""
        env: {COUNTRY: NO, ON: yes, VERSION: 1.10, MODE: 0755, TIME: 12:30, DAY: 2030-01-31}
        steps:
          - &first
            run: echo $COUNTRY $ON $VERSION $MODE $TIME $DAY
            output: A
          - {<<: *first, output: B}
    """)
    assert result.outputs == dict.fromkeys("AB", "NO yes 1.10 0755 12:30 2030-01-31")


def test_all_errors_come_at_once_with_line_path_and_fix(project):
    result = project.validate("""
        timeoutSec: soon
        shedule: "* * * * *"
        steps:
          - id: extract
            run: "true"
          - - run: "true"
            - depends: extrct
              run: "true"
              retry_policy: {limit: 1, intervl_sec: 2}
          - action: dag.rn
    """)
    assert result.code == 1
    assert result.err.splitlines() == [
        'dag.yaml:1: timeoutSec: must be an integer, not "soon".',
        'dag.yaml:2: shedule: unknown field. Did you mean "schedule"?',
        'dag.yaml:7: steps[1][1].depends: depends on non-existent step "extrct". Did you mean "extract"?',
        'dag.yaml:9: steps[1][1].retry_policy.intervl_sec: unknown field. Did you mean "interval_sec"?',
        'dag.yaml:10: steps[2].action: no action is named "dag.rn". Did you mean "dag.run"?',
    ]


ALIAS_BOMB = "a0: &a0 [x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 8)}]\n" for n in range(1, 20)
)
STEP = "steps: [{run: x}]\n"
REFUSED = {
    "dag.yaml:2: not valid YAML: the line is indented with a tab": "steps:\n\t- run: x\n",
    "dag.yaml:3: steps[0].run: duplicate key, already defined on line 2": "steps:\n - run: a\n   run: b\n",
    'a value holds ": "': "steps:\n - run: echo a: b\n",
    'a leading "!"': "steps:\n - run: ! false\n",
    "more than 500,000 values": ALIAS_BOMB,
    "deeper than the limit of 64": "a: " + "[" * 100_000,
    "larger than the limit of 4,194,304 bytes": STEP + "#" * 5_000_000,
    "the limit is 20,000": f"steps: [{'a,' * 20_001}]",
    "the limit is 10,000": f"steps: [{{call: a, parallel: [{'a,' * 10_001}]}}]",
    "grow beyond 1 MiB": STEP
    + "consts:\n - c0: xxxxxxxx\n"
    + "".join(f" - c{n}: ${{consts.c{n - 1}}}${{consts.c{n - 1}}}\n" for n in range(1, 40)),
    "cyclic dependency: a -> b -> a": "steps: [{id: a, depends: b, run: x}, {id: b, depends: a, run: x}]",
    "the file is empty": "# nothing\n",
    "dag.yaml:2: name: document 2 needs a name": STEP + "---\n" + STEP,
    "names another namespace": "steps: [{action: dag.run, with: {dag: other/name}}]",
    "namespace: unknown field": STEP + "namespace: other\n",
    "is not a cron expression": STEP + "schedule: 61 * * * *\n",
    "is not a time zone": STEP + "schedule: CRON_TZ=Mars/Base 0 * * * *\n",
    "a host path is refused": STEP + "runner: {volumes: [{mountPath: /x, hostPath: {path: /}}]}",
    "runner.nodeName: unknown field": STEP + "runner: {nodeName: node1}",
    "only a DAG resource has this field": STEP + "files: {a: b}",
    "not a valid JSON Schema": "steps: [{run: x, output_schema: {type: nope}}]",
    "with.commnd: unknown field": "steps: [{action: exec, with: {commnd: x}}]",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_their_cause(project, message):
    result = project.validate(REFUSED[message].encode())
    assert (result.code, result.out) == (1, "")
    assert message in result.err


@pytest.mark.parametrize("name", ["../x", "/etc/x", "a/../../x", "a//b", ".", "a/./b"])
def test_an_inline_file_cannot_leave_the_workspace(name):
    with pytest.raises(KubedagError, match="must be a relative path"):
        load_definition(DefinitionSource("a", {"steps": ["true"], "files": {name: ""}}))


def test_a_key_that_kubectl_made_a_boolean_is_refused_with_that_cause():
    with pytest.raises(KubedagError, match=r"spec\.env\.false: kubectl and Helm read an unquoted"):
        load_definition(DefinitionSource("a", {"steps": ["true"], "env": {"false": "1"}}))


def test_what_is_not_built_is_refused_by_name_and_listed_in_the_docs(project):
    table = (ROOT / "docs/compatibility.md").read_text()
    cases = {name: f"{STEP}{name}: x" for name in unsupported.DAG_FIELDS}
    cases |= {name: f"steps: [{{run: x, {name}: x}}]" for name in unsupported.STEP_FIELDS}
    cases |= {f"type: {name}": f"{STEP}type: {name}" for name in unsupported.DAG_TYPES}
    cases |= {f"{name}.x": f"steps: [{{action: {name}.x}}]" for name in unsupported.ACTION_FAMILIES}
    for provider in unsupported.SECRET_PROVIDERS:
        cases[provider] = f"{STEP}secrets: [{{name: A, provider: {provider}, key: k}}]"
    for name, text in cases.items():
        assert f'"{name}" is a feature of Dagu' in project.validate(text).err
        assert re.search(rf"`{re.escape(name.removesuffix('.x'))}[.`]", table), name


KEYS = sorted(
    {*Workflow.model_fields, *Step.model_fields, *spellings.LEGACY_STEP_FIELDS}
    | {
        "with",
        "items",
        "dags",
        "files",
        "limit",
        "value",
        "schema",
        "values",
        "exit",
        "dag",
        "config",
    }
)
ANYTHING = st.recursive(
    st.sampled_from([None, True, 0, -1, 1.5, "", "a", "a=b", "${a.b}", "`a`", "dag.run", "chain"]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3)
    ),
    max_leaves=8,
)
FIELDS = st.dictionaries(st.sampled_from(KEYS), ANYTHING, max_size=2)


@settings(max_examples=600)
@given(dag=FIELDS, step=FIELDS, work=st.sampled_from(["run", "command"]), as_resource=st.booleans())
def test_no_shape_of_input_ends_in_a_traceback(tmp_path, dag, step, work, as_resource):
    data = {"steps": [{work: "true"} | step]} | dag
    if as_resource:
        data = {"apiVersion": "v1", "kind": "DAG", "metadata": {"name": "a"}, "spec": data}
    try:
        [definition] = load_text(json.dumps(data), "f.yaml", tmp_path, {})
    except KubedagError as error:
        lines = str(error).splitlines()
    else:
        lines = [
            str(warning) for warning in find_warnings(definition, None, include_uncertain=True)
        ]
    assert all(line.startswith("f.yaml:1: ") for line in lines)


def test_validate_runs_nothing_and_warns_of_references_that_no_run_can_fill(project):
    result = project.validate("""
        params: [{name: a, eval: "$(touch ran)"}]
        steps:
          - {id: build, run: touch ran, outputs: [{name: tag}]}
          - run: echo ${steps.build.outputs.tag} ${env.LATER}
          - run: |
              #!/usr/bin/env python3
              print("${params.a}")
    """)
    first, second = result.err.splitlines()
    assert result.code == 0
    assert not project.has("ran")
    assert (
        'dag.yaml:4: steps[1].run: ${steps.build.outputs.tag} was left unchanged: add "build"'
        in first
    )
    assert "${params.a} is inserted as text into code for python3" in second
    assert "${env.LATER}" in project.cli("validate", "--show-unresolved", "dag.yaml").err


@pytest.mark.parametrize(
    ("step", "warning"),
    [
        ("run: echo ${params.DYA}", '"DAY"'),
        ("run: echo ${cuont.output}", '"count"'),
        ("run: echo ${count.ouput}", '"output"'),
        ("{run: x, container: {image: a, env: {A: '${DAYS:-a}'}}}", "the default for DAYS"),
        ("{run: x, working_dir: '${OUT:-out}'}", "the default for OUT"),
        ("{run: x, env: {A: '${OUT:-out}'}}", "the default for OUT"),
        ("{run: x, preconditions: [{condition: $(date), expected: a}]}", "Write `eval`"),
        ("{run: x, repeat_policy: {condition: $(date), expected: a}}", "Write `eval`"),
        (
            "{depends: count, run: 'echo ${params.DAY} ${count.output.x} ${JSON.output} ${A:-a}'}",
            None,
        ),
        ("run: echo ${params.other}", "`params` does not declare it"),
        ("run: echo ${count.output}", 'add "count" to `depends`'),
        ("run: echo ${zzz.stdout}", "no earlier step has that id"),
        ("run: echo ${steps.count.output}", "write ${steps.ID.outputs.NAME} or ${ID.output}"),
        ("run: echo ${foreach.item}", "outside any `foreach`"),
        ("run: echo ${params.DAY:0:2}", "only on a plain variable"),
        ("{run: x, env: {A: '${DAY:-x}'}, preconditions: [test -n $(date)]}", None),
    ],
)
def test_validate_warns_of_what_was_probably_not_meant(project, step, warning):
    result = project.validate(
        f"params: {{DAY: x}}\nsteps:\n- {{id: count, run: echo 1, output: N}}\n- {step}\n"
    )
    assert result.code == 0
    assert warning in result.err if warning else not result.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "steps:\n\xa0\xa0- run: a\n\xa0\xa0\xa0\xa0id: b\n",
            "dag.yaml:2: the line has no-break spaces",
        ),
        ("```yaml\nsteps:\n  - run: a\n```\n", "dag.yaml:1: the line is a Markdown code fence"),
    ],
)
def test_what_comes_along_with_a_paste_is_named(project, text, message):
    assert message in project.validate(text).err


def test_a_suffix_in_capitals_is_a_workflow_file(project):
    assert project.start("steps: [{run: 'true'}]", file="ETL.YAML").record["dag"] == "ETL"


def test_text_reaches_a_step_under_an_ascii_locale(project):
    project.write("dag.yaml", "env: {CITY: Zürich}\nsteps: [{run: echo é $CITY > out}]")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    subprocess.run([KUBEDAG, "start", "dag.yaml"], env=os.environ | ascii_only, check=True)
    assert project.read("out") == "é Zürich\n"
