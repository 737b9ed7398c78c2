def test_an_old_file_runs_in_order_with_its_old_keys(project):
    result = project.start("""
        name: legacy
        maxActiveSteps: 0
        timeoutSec: 30
        env:
          TODAY: "`echo monday`"
        params: "first NAME=`echo world`"
        handlerOn:
          success:
            command: touch done
        steps:
          - name: take a nap
            command: sleep 0.1; echo 1 >> order
          - echo 2 >> order
          - name: in a folder
            dir: sub
            executor: {type: command}
            precondition: {condition: "`echo yes`", expected: "yes"}
            script: echo "$1 $NAME $TODAY $DAG_NAME ${PWD##*/}"
            output: WORDS
          - name: python
            command: python3
            script: |
              print("${WORDS}".upper())
            output: LOUD
            retryPolicy: {limit: 1, intervalSec: 0}
            continueOn: {exitCode: [3]}
    """)
    assert project.read("order") == "1\n2\n"
    assert result.outputs["WORDS"] == "first world monday legacy sub"
    assert result.outputs["LOUD"] == "FIRST WORLD MONDAY LEGACY SUB"
    assert project.has("done")


def test_an_old_file_with_any_depends_is_a_graph(project):
    result = project.start("""
        timeoutSec: 20
        steps:
          - {name: wait for it, command: "until [ -e go ]; do sleep 0.01; done"}
          - {name: give it, command: touch go}
          - {name: last, command: "true", depends: [wait for it]}
    """)
    assert result.phase == "Succeeded"


def test_a_bare_word_calls_a_dag_only_where_no_command_has_that_name(project):
    for name in ("cleanup", "true", "pwd", "cd"):
        project.write(f"{name}.yaml", f"steps: [{{run: 'touch called-{name}'}}]")
    result = project.start("""
        steps:
          - run: cleanup
          - run: "true"
          - run: cd
          - {run: pwd, params: A=1}
          - run: date
          - {call: cleanup, params: B=2}
        ---
        name: date
        steps: [{run: touch called-date}]
    """)
    assert result.phase == "Succeeded"
    assert sorted(path.name for path in project.root.glob("called-*")) == [
        "called-cleanup",
        "called-date",
        "called-pwd",
    ]
