import json

import pytest

ANNOUNCE = """
actions:
  release.announce:
    input_schema:
      type: object
      additionalProperties: false
      required: [version]
      properties: {version: {type: string}, times: {type: integer, default: 2}}
    output_schema: {type: object, required: [text]}
    template:
      env: [FROM=template]
      run: |
        printf '{"text": "%s"}' "{{ range until .input.times }}{{ $.input.version }} {{ end }}$FROM $ALSO"
"""


def workflow_with_action(template, **inputs):
    action = {"input_schema": {"type": "object"}, "template": template}
    return json.dumps(
        {"actions": {"mine": action}, "steps": [{"action": "mine", "with": inputs, "output": "A"}]}
    )


def test_a_custom_action_of_the_dag_or_the_base_config_becomes_a_plain_step(project):
    steps = """
params: {V: ""}
steps:
  - {id: a, action: release.announce, with: {version: "${params.V}"}, env: {ALSO: caller}}
  - {depends: a, run: 'echo "${steps.a.outputs.text}"', output: A}
"""
    project.write("base.yaml", ANNOUNCE)
    for text, words in ((ANNOUNCE + steps, []), (steps, ["--base", "base.yaml"])):
        result = project.start(text, *words, "--", "V=$(echo ran)")
        assert result.outputs == {"A": "$(echo ran) $(echo ran) template caller"}
        assert "sub_runs" not in result.step("a")
    assert 'no action is named "release.announce"' in project.validate(steps).err
    assert project.cli("convert", "dag.yaml").code == 0
    assert (
        "an action of the base config has this name"
        in project.validate(ANNOUNCE + steps, "--base", "base.yaml").err
    )


def test_an_input_keeps_its_type_where_the_template_asks_for_it(project):
    template = {"action": "exec", "with": {"command": "printf", "args": {"$input": "lists.0"}}}
    assert project.start(workflow_with_action(template, lists=[["%s-%s", "a b", 2]])).outputs == {
        "A": "a b-2"
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            ANNOUNCE + "steps: [{action: release.announce, with: {version: 1}}]",
            "steps[0]: with.version: 1 is not of type 'string'",
        ),
        (ANNOUNCE + "steps: [{action: release.anounce}]", 'Did you mean "release.announce"?'),
        (
            ANNOUNCE + "steps: [{action: release.announce, working_dir: x}]",
            "belongs in the template",
        ),
        (workflow_with_action({"run": "{{ .input.absent }}"}), "actions.mine.template.run: "),
        (workflow_with_action({"run": '{{ env "HOME" }}'}), "env"),
        (workflow_with_action({"run": "{{ randInt 1 9 }}"}), "randInt"),
        (workflow_with_action({"run": "{{ .input.text.upper }}"}, text="a"), "upper"),
        (workflow_with_action({"run": {"$input": "absent"}}), 'the input has no "absent"'),
        (workflow_with_action({"command": "x"}), "needs either `run` or `action`"),
        (
            workflow_with_action({"action": "log.write", "with": {"mesage": "x"}}),
            'Did you mean "message"?',
        ),
        (
            workflow_with_action({"run": "x"}).replace("mine", "noop"),
            "a built-in step has this name",
        ),
        (
            workflow_with_action({"run": "{{ range 100000 }}{{ range 100000 }}{{ end }}{{ end }}"}),
            "passed the limit",
        ),
        (workflow_with_action({"run": '{{ repeat 9999999999 "x" }}'}), "steps[0]: "),
        (
            workflow_with_action({"run": "x"}, t="a" * 50 + "!").replace(
                '"type": "object"', '"properties": {"t": {"pattern": "^(a+)+$"}}'
            ),
            "does not match '^(a+)+$'",
        ),
    ],
)
def test_a_bad_or_endless_custom_action_is_refused_at_validation(project, text, message):
    result = project.validate(text)
    assert (result.code, message in result.err) == (1, True), result.err


@pytest.mark.parametrize(
    ("template", "text"),
    [
        ('{{ .csv | split "," | join "+" | upper }} ${env.KEPT}', "A+B ${env.KEPT}"),
        (
            "{{ range $i, $x := .list }}{{ if $i }}, {{ end }}{{ $i | add 1 }}:{{ $x }}{{ end }} {{ count .list }}",
            "1:x, 2:value 2",
        ),
        (
            '{{ get . "absent" | default "none" }} {{ printf "%05.1f" 2.5 }} {{ json .list }}',
            'none 002.5 ["x","value"]',
        ),
    ],
)
def test_a_template_is_rendered_to_stdout_or_to_a_file(project, template, text):
    data = {"csv": "a,b", "list": ["x", "${env.KEPT}"]}
    steps = [
        {"action": "template.render", "with": {"template": template, "data": data}, "output": "A"},
        {
            "action": "template.render",
            "with": {"template_ref": "${params.T}", "data": data, "output": "in/file"},
        },
    ]
    result = project.start(
        json.dumps({"env": {"KEPT": "value"}, "params": {"T": ""}, "steps": steps}),
        "--",
        f"T={template}",
    )
    assert result.outputs["A"] == project.read("in/file") == text
