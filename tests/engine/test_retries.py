"""A retry continues the same run: with the same values, and without repeating a finished step."""

import pytest

FAILS_ONCE = "test ${context.attempt.id} != 1"
SECRET = "secrets: [{name: DB_USER, provider: env, key: DB_USER}]"


def stored_text(project):
    files = (project.root.parent / "state").rglob("status.json")
    return "".join(file.read_text() for file in files)


@pytest.fixture(autouse=True)
def _secret(monkeypatch):
    monkeypatch.setenv("DB_USER", "billing")


@pytest.mark.parametrize(
    "declaration",
    [
        "params: [{name: V, eval: '$(echo x >> evals; date +%s%N)'}]",
        "env: [{name: V, eval: '$(echo x >> evals; date +%s%N)'}]",
        "env: [{name: V, eval: '$(echo x >> evals; date +$DB_USER%s%N)'}]",
        "params: [{name: V, eval: '$(echo x >> evals; test -e seen && echo late)', default: early}]",
    ],
)
def test_an_eval_runs_once_for_all_attempts(project, declaration):
    project.start(f"{SECRET}\n{declaration}\nsteps: [{{run: 'echo $V >> seen; {FAILS_ONCE}'}}]")
    assert project.retry().phase == "Succeeded"
    first, second = project.read("seen").split()
    assert (first, project.read("evals")) == (second, "x\n")
    assert "billing" not in stored_text(project)


def test_so_does_one_of_a_sub_dag(project):
    project.start(f"""
        steps: [{{action: dag.run, with: {{dag: child}}}}]
        ---
        name: child
        env: [{{name: V, eval: '$(date +%s%N)'}}]
        steps: [{{run: 'echo $V >> seen; {FAILS_ONCE}'}}]
    """)
    assert project.retry().phase == "Succeeded"
    first, second = project.read("seen").split()
    assert first == second


def test_a_step_whose_name_holds_a_secret_is_not_repeated(project):
    project.start(f"""
        {SECRET}
        steps:
          - {{id: billing_charge, run: echo charged >> charges}}
          - {{depends: billing_charge, run: '{FAILS_ONCE}'}}
    """)
    assert (project.retry().phase, project.read("charges")) == ("Succeeded", "charged\n")


@pytest.mark.parametrize("output", ["for $DB_USER", r"caf\351"])
def test_nor_is_one_whose_output_the_record_cannot_show(project, output):
    project.start(f"""
        {SECRET}
        type: chain
        steps:
          - {{run: 'echo charged >> charges; printf "{output}" | tee printed', output: OUT}}
          - {{run: '{FAILS_ONCE} && test "$OUT" = "$(cat printed)"'}}
    """)
    assert (project.retry().phase, project.read("charges")) == ("Succeeded", "charged\n")
    assert "billing" not in stored_text(project)


def test_an_attempt_that_cannot_be_set_up_keeps_the_finished_steps(project, monkeypatch):
    project.start(f"""
        {SECRET}
        type: chain
        env: [{{name: V, eval: '$(echo x >> evals)'}}]
        steps: [{{run: echo charged >> charges}}, {{run: '{FAILS_ONCE}'}}]
    """)
    with monkeypatch.context() as without_secret:
        without_secret.delenv("DB_USER")
        assert project.retry().record["reason"] == "SetupFailed"
    assert project.retry().phase == "Succeeded"
    assert (project.read("charges"), project.read("evals")) == ("charged\n", "x\n")


def test_each_item_with_equal_parameters_resumes_its_own_run(project):
    project.start(f"""
        steps: [{{action: dag.run, with: {{dag: child, params: A=1}}, parallel: [a, b]}}]
        ---
        name: child
        steps: [{{run: 'echo $ITEM >> seen; test $ITEM = a || {FAILS_ONCE}'}}]
    """)
    assert project.retry().phase == "Succeeded"
    assert sorted(project.read("seen").split()) == ["a", "b", "b"]


def test_a_partial_success_is_kept_with_the_steps_after_it(project):
    project.start(f"""
        steps:
          - {{id: call, action: dag.run, with: {{dag: child}}}}
          - {{depends: call, run: echo after >> seen}}
          - {{run: '{FAILS_ONCE}'}}
        ---
        name: child
        steps: [{{run: echo child >> seen; false, continue_on: failed}}, {{run: "true"}}]
    """)
    assert (project.retry().phase, project.read("seen")) == ("PartiallySucceeded", "child\nafter\n")
