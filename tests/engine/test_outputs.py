"""The outputs of steps, and where their stdout and stderr go."""

import pytest


def test_an_output_variable_reaches_only_the_steps_after_it(project):
    result = project.start("""
        steps:
          - {id: a, run: "echo ' {\\"n\\": [1, 2]} '", output: DOC}
          - {id: b, depends: a, run: ":"}
          - {depends: b, run: 'echo "$DOC ${DOC.n[1]} ${a.output.n[0]} ${a.exit_code} $(cat ${a.stdout})"', output: AFTER}
          - {run: 'sleep 0.1; echo "<$DOC>"', output: APART}
    """)
    assert result.outputs["AFTER"] == '{"n": [1, 2]} 2 1 0  {"n": [1, 2]}'
    assert result.outputs["APART"] == "<>"


def test_every_kind_of_output(project):
    result = project.start("""
        type: chain
        steps:
          - id: declared
            run: printf 'tag=v1\\nnotes<<END\\na\\nb\\nEND\\n' >> "$DAGU_OUTPUT_FILE"
            outputs: [{name: tag}, {name: notes}]
          - id: shaped
            run: |
              echo '{"id": 7}'; echo 'k: v' > f.yaml
            output_schema: {type: object, required: [id]}
            output:
              id: {from: stdout, decode: json, select: .id}
              k: {from: file, path: f.yaml, decode: yaml, select: .k}
              fixed: ${steps.declared.outputs.tag}
          - id: printed
            run: echo '{"rows":3}'
            stdout: {outputs: {decode: json}}
          - id: written
            action: outputs.write
            with: {values: {total: "${printed.outputs.rows}"}}
          - run: echo "${steps.declared.outputs.notes} ${shaped.output} ${written.outputs.total}"
            output: ALL
    """)
    assert result.outputs == {"ALL": 'a\nb {"id":7,"k":"v","fixed":"v1"} 3'}
    assert result.record["published"] == {"id": 7, "k": "v", "fixed": "v1", "rows": 3, "total": "3"}


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("run: ':', outputs: [{name: a}]", '"a" was not emitted'),
        ("run: echo b=1 > $DAGU_OUTPUT_FILE", '"b" is an undeclared step output'),
        (
            "run: echo a=x > $DAGU_OUTPUT_FILE, outputs: [{name: a, type: json}]",
            "is not valid JSON",
        ),
        ("run: echo 'a<<E' > $DAGU_OUTPUT_FILE, outputs: [{name: a}]", "has no closing line"),
        ("run: echo 1, output_schema: {type: object}", "1 is not of type 'object'"),
        ("run: seq 100, output: A", "larger than max_output_size, 50 bytes"),
    ],
)
def test_a_bad_output_fails_its_step(project, step, message):
    result = project.start(f"max_output_size: 50\nsteps: [{{id: s, {step}}}]")
    assert message in result.step("s")["message"]
    assert (result.phase, result.outputs) == ("Failed", {})


def test_an_output_too_large_for_the_environment_still_reaches_the_next_step(project):
    result = project.start("""
        type: chain
        steps:
          - {run: "yes \\"it's\\" | head -c 500000", output: BIG}
          - {run: 'printf %s "$BIG" "${env.BIG}" | wc -c', output: SIZE}
    """)
    assert result.outputs["SIZE"] == "999998"


def test_streams_go_to_files_and_artifacts(project):
    project.start("""
        artifacts: {dir: kept}
        steps: [{run: "echo out; echo err >&2", stdout: {artifact: r/a.txt}, stderr: logs/e.txt, working_dir: sub}]
    """)
    assert project.read("sub/logs/e.txt") == "err\n"
    assert [path.read_text() for path in project.root.glob("kept/dag/*/r/a.txt")] == ["out\n"]


def test_lines_of_steps_that_run_at_once_are_never_mixed(project):
    result = project.start("""
        steps:
          - {id: a, run: "printf one; sleep 0.1; printf ' two\\\\nlast'"}
          - {id: b, run: sleep 0.05; echo between}
    """)
    assert sorted(result.out.splitlines()) == ["[a] last", "[a] one two", "[b] between"]
