"""What may surprise is said by `validate`, and again in the run's log."""

import json

import pytest

SURPRISES = {
    "a reference to no step": (
        "steps: [{action: log.write, with: {message: '${nope.output}'}}]",
        "${nope.output}",
    ),
    "a mistyped root": (
        "steps: [{action: log.write, with: {message: '${param.DAY}'}}]",
        "${param.DAY} resolves to nothing",
    ),
    "a mistyped field": (
        "steps: [{id: a, run: 'true'}, {depends: a, action: log.write, with: {message: '${a.stdot}'}}]",
        "${a.stdot} resolves to nothing",
    ),
    "an unset variable in a directory": (
        "working_dir: $unset_here/data\nsteps: [{run: 'true'}]",
        "$unset_here",
    ),
    "a program with a DAG's name": ("steps: [{run: sync}]", "runs the program, and not the DAG"),
    "an action's own retry_policy": (
        "steps: [{action: source:./action@local}]",
        "retry_policy: has no effect in an action's workflow",
    ),
    "a sub-DAG's own retry_policy": (
        "steps: [{action: dag.run, with: {dag: a}}]\n---\n{name: a, retry_policy: {limit: 1}, steps: [{run: 'true'}]}",
        "retry_policy: has no effect while the DAG runs in its caller's pod",
    ),
    "a repeat without a condition": (
        "steps: [{run: 'true', repeat_policy: {limit: 3}}]",
        "steps[0].repeat_policy: has no effect without",
    ),
    "mark_success alone": (
        "steps: [{run: 'true', continue_on: {mark_success: true}}]",
        "mark_success: has no effect without",
    ),
    "catching up without a schedule": (
        "catchup_window: 1h\nsteps: [{run: 'true'}]",
        "catchup_window: has no effect without `schedule`",
    ),
}


@pytest.fixture(autouse=True)
def _files(project):
    project.write("sync.yaml", "steps: [{run: touch dag-ran}]")
    project.write("action/dagu-action.yaml", "{apiVersion: v1alpha1, name: a, dag: workflow.yaml}")
    project.write("action/workflow.yaml", "retry_policy: {limit: 1}\nsteps: [{run: 'true'}]")


def run_logs(project):
    return "".join(log.read_text() for log in (project.root.parent / "state").rglob("run.log"))


@pytest.mark.parametrize("name", SURPRISES)
def test_validate_and_the_run_both_warn(project, name):
    workflow, warning = SURPRISES[name]
    validated = project.validate(workflow)
    assert (validated.code, warning in validated.err) == (0, True), validated.err
    started = project.start(workflow)
    assert (started.phase, started.err.count(warning)) == ("Succeeded", 1), started.err
    assert warning in run_logs(project)
    assert not project.has("dag-ran")


def test_action_validate_warns_too(project):
    assert "retry_policy: has no effect" in project.cli("action", "validate", "action").err


def test_a_local_run_warns_of_a_parameter_that_is_not_declared(project):
    result = project.start(
        "params: {DAY: x}\nsteps: [{run: echo $DYA, output: A}]", "--", "DYA=1", "DAY=2"
    )
    [note] = result.record["notes"]
    assert "params.DYA: the DAG has no such parameter" in note
    assert result.outputs == {"A": "1"}


def test_other_languages_and_shell_variables_get_no_warning(project):
    workflow = r"""
        working_dir: $HOME/${DAG_NAME}
        steps:
          - {action: jq.filter, with: {filter: '. as $AB | $AB', data: "1"}}
          - {action: log.write, with: {message: 'costs $5, `${user.name}`, \${a.output}'}}
          - {run: 'x=1; echo ${x} "${x}" $UNSET ${UNSET:-a}'}
          - {run: pwd}
    """
    assert project.validate(workflow).err == ""
    assert project.start(workflow).record["notes"] == []


def test_a_warning_shows_no_secret_and_a_fan_out_prints_it_once(project, monkeypatch):
    monkeypatch.setenv("S", "nope")
    result = project.start("""
        secrets: [{name: S, provider: env, key: S}]
        steps: [{action: dag.run, with: {dag: child}, parallel: [1, 2, 3]}]
        ---
        name: child
        steps: [{action: log.write, with: {message: "${nope.output}"}}]
    """)
    assert result.err.count("Warning: ${*******.output} resolves to nothing") == 1


@pytest.mark.parametrize(
    "step",
    [
        {"action": "sqlite.query", "with": {"dsn": "a", "query": "b", "transaction": True}},
        {"action": "file.mkdir", "with": {"path": "a", "overwrite": True}},
        {"action": "wait.duration", "with": {"duration": "1s", "poll_interval": "1s"}},
        {"action": "k8s.run", "with": {"security_context": {"capabilities": {"add": ["A"]}}}},
        {"action": "k8s.run", "with": {"backoff_limit": 1}},
        {"run": "a", "container": {"image": "a", "healthcheck": {"test": ["a"]}}},
        {"run": "a", "id": "a", "outputs": [{"name": "a", "path": "b"}]},
        {"run": "a", "tools": ["a/b@1"]},
    ],
)
def test_an_option_of_dagu_is_never_called_unknown(project, step):
    result = project.validate(json.dumps({"steps": [step]}))
    assert (result.code, "not supported" in result.err, "unknown" in result.err) == (1, True, False)
