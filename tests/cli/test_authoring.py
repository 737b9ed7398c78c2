"""`kubedag convert` and `kubedag schema`."""

import json
import re

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from kubedag.resources.yaml_writer import to_yaml
from kubedag_runner.workflow.parsing import parse_yaml

FILES = {
    "Daily_ETL.yaml": """
        env:
          Z: no
          A: $Z-1.10
          MODE: 0755
          EMPTY:
          n: 1e3
        dotenv: prod.env
        type: chain
        steps:
          - run: ./bin/greet.sh "$A $MODE <$EMPTY> $n $STAGE $DAG_NAME" > greeting.txt
          - {run: cat greeting.txt data/*, dependencies: data/**, output: SEEN}
          - {action: dag.run, with: {dag: Load_Step}, output: LOADED}
          - {run: "echo ${LOADED.outputs.FROM}", output: CHILD}
    """,
    "Load_Step.yaml": "steps: [{run: sh lib.sh, output: FROM}]",
    "lib.sh": "echo library",
    "bin/greet.sh": '#!/bin/sh\necho "hello $1"\n',
    "data/rows.csv": "a,b\n",
    "prod.env": "STAGE=prod",
    "unrelated.txt": "left out",
}
EXPECTED = {"SEEN": "hello no-1.10 0755 <> 1e3 prod Daily_ETL\na,b", "CHILD": "library"}


def convert_example(project, *words):
    for name, text in FILES.items():
        project.write(name, text).chmod(0o755)
    return project.cli("convert", "Daily_ETL.yaml", *words)


def test_a_converted_file_carries_what_it_names_and_gives_the_same_result(project):
    converted = convert_example(project)
    first, second = yaml.safe_load_all(converted.out)
    assert (first["metadata"], second["metadata"]) == ({"name": "daily-etl"}, {"name": "load-step"})
    assert list(first["spec"]["files"]) == ["bin/greet.sh", "data/rows.csv", "prod.env"]
    assert "prod.env is included" in converted.err
    assert EXPECTED.items() <= project.start(None, file="Daily_ETL.yaml").outputs.items()
    assert (
        EXPECTED.items() <= project.start(converted.out, file="elsewhere/all.yaml").outputs.items()
    )


def test_convert_leaves_out_a_secret_and_says_so(project):
    project.write("token", "hunter2")
    project.write(
        "dag.yaml", "secrets: [{name: T, provider: file, key: token}]\nsteps: [{run: cat token}]"
    )
    result = project.cli("convert", "dag.yaml")
    assert "hunter2" not in result.out
    assert "The secret T is not included" in result.err


WORDS = st.sampled_from(
    ["y", "N", "on", "No", "null", "~", "1.10", "0755", "1e3", "1_0", "0o7", "12:30"]
)


@given(
    st.dictionaries(
        WORDS | st.text("ab <", max_size=3).filter("<<".__ne__),
        WORDS | st.text(max_size=8),
        max_size=4,
    )
)
def test_text_stays_text_for_both_versions_of_yaml(data):
    text = to_yaml(data)
    assert parse_yaml(text, "f")[0].data == yaml.safe_load(text) == data
    assert not re.search(r"(^|: )[yN](:|$)", text, re.MULTILINE) or "|" in text


@pytest.fixture
def errors_in(project):
    schema = json.loads(project.cli("schema").out)
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    return lambda text: [
        error.message for error in validator.iter_errors(parse_yaml(text, "f")[0].data)
    ]


@pytest.mark.parametrize(
    "text",
    [
        "{env: [A=1], params: a b, schedule: '0 0 * * *', steps: [{run: x, continue_on: failed}]}",
        "{timeoutSec: 1, handlerOn: {}, steps: [echo, {command: x, dir: a, retryPolicy: {}}, [{run: x}]]}",
        "{steps: [{action: dag.run, with: {dag: a}, parallel: {items: $A, max_concurrent: 2}, stdout: f}]}",
    ],
)
def test_the_schema_accepts_what_people_write(errors_in, text):
    assert errors_in(text) == []


@pytest.mark.parametrize(
    "text",
    [
        "{}",
        "{steps: [{rnu: x}]}",
        "{type: tree, steps: []}",
        "{steps: [{action: exec, with: {args: []}}]}",
        "{steps: [], runner: {hostPID: true}}",
    ],
)
def test_the_schema_flags_mistakes(errors_in, text):
    assert errors_in(text)


def test_convert_takes_a_relative_volume_along_and_warns_of_what_it_cannot_keep(project):
    project.write("data/deep/f", "from the folder")
    project.write("plain.sh", "echo ran").chmod(0o755)
    project.write(
        "dag.yaml",
        """
        steps:
          - {container: {image: a, volumes: ["./data:/in", ".:/all", "named:/n"]}, run: cat /in/deep/f}
          - {run: ./plain.sh}
        """,
    )
    result = project.cli("convert", "dag.yaml")
    assert "data/deep/f: from the folder" in result.out
    assert "The volume .:/all is not included whole" in result.err
    assert "plain.sh has no #! line" in result.err
    assert "named" not in result.err
