"""Text that has travelled as a value never runs, whoever wrote it and whichever way it took."""

import json
from itertools import count

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

CODE = ["$(touch pwned)", "`touch pwned`", "; touch pwned;", '"', "'", " ", "$5", "&", "\n"]
TEXTS = st.lists(st.sampled_from(CODE), min_size=1, max_size=5).map(
    lambda parts: f"<{''.join(parts)}>"
)
PACKAGE = {
    "action/dagu-action.yaml": "{apiVersion: v1alpha1, name: echo, dag: workflow.yaml}",
    "action/workflow.yaml": "steps: [{action: outputs.write, with: {values: {v: '${params.V}'}}}]",
}


class Route:
    """Builds a workflow that hands one value on, by one hop after another.

    Each hop takes the text that yields the value, and returns a reference to it on the other side.
    """

    def __init__(self, text):
        self.documents = [{"consts": [{"c": text}], "env": {"A": text}, "steps": []}]
        self._steps = self.documents[0]["steps"]
        self._numbers = count()

    def add(self, step):
        step["id"] = f"s{next(self._numbers)}"
        if self._steps:
            step["depends"] = self._steps[-1]["id"]
        self._steps.append(step)
        return step["id"]

    def call(self, inputs, step_fields=(), **document):
        name = f"d{next(self._numbers)}"
        step_id = self.add(
            {"action": "dag.run", "with": {"dag": name, **inputs}, **dict(step_fields)}
        )
        self.documents.append({"name": name, "steps": [], **document})
        return step_id

    def enter(self, inputs, step_fields=(), **document):
        self.call(inputs, step_fields, **document)
        self._steps = self.documents[-1]["steps"]

    def parameter(self, value):
        self.enter({"params": {"P": value}})
        return "${params.P}"

    def parameter_as_variable(self, value):
        self.enter({"params": {"A": value}})
        return "${env.A}"

    def variable_made_from_parameter(self, value):
        self.enter({"params": {"P": value}}, env={"A": "${P}"})
        return "${env.A}"

    def evaluated_variable(self, value):
        self.enter({"params": {"P": value}}, env=[{"name": "A", "eval": "$(printenv P)"}])
        return "${env.A}"

    def parallel_item(self, value):
        self.enter({"params": {"X": "1"}}, {"parallel": [value]})
        return "${env.ITEM}"

    def foreach_item(self, value):
        body = []
        self.add({"foreach": {"items": [value], "steps": body}})
        self._steps = body
        return "${foreach.item}"

    def published_output(self, value):
        step_id = self.add({"action": "outputs.write", "with": {"values": {"v": value}}})
        return f"${{steps.{step_id}.outputs.v}}"

    def object_output(self, value):
        return f"${{{self.add({'output': {'v': value}})}.output.v}}"

    def output_variable(self, value):
        name = f"O{next(self._numbers)}"
        self.add({"action": "log.write", "with": {"message": value}, "output": name})
        return f"${{env.{name}}}"

    def sub_dag_result(self, value):
        publish = {"action": "outputs.write", "with": {"values": {"v": "${params.P}"}}}
        return f"${{{self.call({'params': {'P': value}}, steps=[publish])}.outputs.v}}"

    def action_result(self, value):
        step_id = self.add({"action": "source:./action@local", "with": {"V": value}})
        return f"${{{step_id}.outputs.v}}"


HOPS = [
    Route.parameter,
    Route.parameter_as_variable,
    Route.variable_made_from_parameter,
    Route.evaluated_variable,
    Route.parallel_item,
    Route.foreach_item,
    Route.published_output,
    Route.object_output,
    Route.output_variable,
    Route.sub_dag_result,
    Route.action_result,
]
SOURCES = st.sampled_from([None, "${consts.c}", "${env.A}"])


@pytest.mark.parametrize("last_hop", HOPS)
@settings(max_examples=max(settings().max_examples // 20, 1))
@given(text=TEXTS, source=SOURCES, hops=st.lists(st.sampled_from(HOPS), max_size=2))
@example(text='<$5 "a" `touch pwned`>', source=None, hops=[])
def test_a_value_arrives_unchanged_and_runs_nothing(project, last_hop, text, source, hops):
    for file, content in PACKAGE.items():
        project.write(file, content)
    project.write("seen", "")
    route = Route(text)
    value = source or text
    for hop in (*hops, last_hop):
        value = hop(route, value)
    route.add({"run": f"printf %s \"{value}\" '{value}' > seen\n"})

    result = project.start("\n---\n".join(map(json.dumps, route.documents)))
    assert not project.has("pwned")
    assert project.read("seen") == text * 2, result.err


def test_a_dotenv_value_is_data_and_the_authors_own_variable_is_code(project):
    project.write(".env", "FILE='echo a; echo b'")
    result = project.start("""
        env: {OWN: echo a; echo b}
        steps: [{run: "${env.OWN}", output: A}, {run: "${env.FILE}", output: B}]
    """)
    assert result.outputs == {"A": "a\nb", "B": "a; echo b"}


@pytest.mark.parametrize("script", ["sh -c 'echo \"${V}\"'", "sh <<'EOF'\necho \"${V}\"\nEOF"])
def test_a_quoted_variable_is_not_filled_into_code_for_another_shell(project, script):
    workflow = {"params": {"V": ""}, "steps": [{"run": script, "output": "SEEN"}]}
    result = project.start(json.dumps(workflow), "--", "V=$(touch pwned)")
    assert (result.outputs["SEEN"], project.has("pwned")) == ("$(touch pwned)", False)
    assert '"${V}" is not filled in' in result.err


@pytest.mark.parametrize(
    "call",
    [
        "with: {dag: child, params: '${V}'}",
        "with: {dag: child, params: 'A=1 ${V}'}",
        "with: {dag: child}, parallel: ['${V}']",
    ],
)
def test_a_value_cannot_name_a_parameter_that_a_shell_would_run(project, call):
    workflow = f"""
        params: {{V: ""}}
        steps: [{{action: dag.run, {call}}}]
        ---
        name: child
        shell: bash
        steps: [{{run: "true"}}]
    """
    result = project.start(workflow, "--", 'V=BASH_ENV="$(touch pwned)"')
    assert "the parameter BASH_ENV" in result.record["message"]
    assert not project.has("pwned")
    assert project.start(workflow, "--", "V=ENV=prod").phase == "Succeeded"


def test_the_author_can_name_such_a_parameter(project):
    result = project.start("""
        steps: [{action: dag.run, with: {dag: child, params: PYTHONPATH=lib}}]
        ---
        name: child
        steps: [{run: test $PYTHONPATH = lib}]
    """)
    assert result.phase == "Succeeded"


@pytest.mark.parametrize(
    "script",
    [
        "echo $(( $N + 1 ))",
        "echo $((N + 1))",
        "echo $((POINTER))",
        '[[ "${N}" -gt 0 ]]',
        "n=${params.N}; m=$n; echo $((m + 1))",
        '[[ -v "${params.N}" ]] || true',
        "x=abc; echo ${x:N}",
        "a[$N]=1",
        "let x=N",
    ],
)
def test_a_variable_runs_nothing_in_arithmetic(project, script):
    workflow = json.dumps(
        {"shell": "bash", "params": {"N": 1, "POINTER": "N"}, "steps": [{"run": script}]}
    )
    assert project.start(workflow).phase == "Succeeded"
    result = project.start(workflow, "--", "N=a[$(touch pwned)0]")
    assert "must be a whole number" in result.record["message"]
    assert not project.has("pwned")


def test_such_a_value_is_fine_beside_arithmetic(project):
    script = 'n=$(echo "$N" | wc -l); echo "$N" $((n + ${#N}))'
    workflow = {
        "shell": "bash",
        "params": {"N": "a[$i]"},
        "steps": [{"run": script, "output": "A"}],
    }
    assert project.start(json.dumps(workflow)).outputs == {"A": "a[$i] 6"}
