"""Sub-DAGs, fan-outs, `foreach` loops and queued runs."""

import json

import pytest

CHILD = '\n---\nname: child\nsteps: [{run: \'test "$V" != bad; echo "$V$1"\', output: GOT}]'


def test_a_sub_dag_gets_params_and_the_namespace_and_gives_outputs(project):
    project.write(
        "jobs/load.yaml",
        "steps: [{id: s, run: 'echo $V $DAG_NAMESPACE ${context.run.root_name}', output: GOT}]",
    )
    project.write(
        "dag.yaml", "steps: [{id: c, action: dag.run, with: {dag: jobs/load.yaml, params: {V: 1}}}]"
    )
    assert project.cli("start", "dag.yaml", "-n", "team-a").out == "[c/s] 1 team-a dag\n"


def test_the_files_own_document_comes_before_a_file_beside_it(project):
    project.write("child.yaml", "steps: [{run: touch wrong}]")
    assert (
        project.start("steps: [{action: dag.run, with: {dag: child}}]" + CHILD).phase == "Succeeded"
    )
    assert not project.has("wrong")


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ("parallel: [a, b c, a], with: {dag: child}", ["a", "b"]),
        ("parallel: [a, b c, a], with: {dag: child, params: 'V=${ITEM}'}", ["a", "b c"]),
        ("parallel: [{V: 1}, {V: 2}], with: {dag: child}", ["1", "2"]),
        ("parallel: 'a,b; \"c d\"', with: {dag: child, params: 'V=${ITEM}'}", ["a,b", "c d"]),
        ("parallel: {items: '[{\"k\": 1}]'}, with: {dag: child, params: {V: '${ITEM.k}'}}", ["1"]),
    ],
)
def test_parallel(project, fields, expected):
    result = project.start(f"steps: [{{action: dag.run, {fields}, output: R}}]{CHILD}")
    assert [outputs["GOT"] for outputs in json.loads(result.outputs["R"])["outputs"]] == expected


def test_a_fan_out_keeps_its_limit_and_finishes_the_others_when_one_fails(project):
    result = project.start("""
        steps: [{id: fan, action: dag.run, with: {dag: child}, parallel: {items: [bad, a, b], max_concurrent: 1}}]
        ---
        name: child
        steps: [{run: "mkdir lock; sleep 0.02; rmdir lock; test $ITEM != bad; touch $ITEM"}]
    """)
    assert result.step("fan")["message"].startswith("1 of 3 sub-DAG runs failed.")
    assert project.has("a")
    assert project.has("b")


def test_foreach(project):
    result = project.start("""
        steps:
          - id: each
            foreach:
              items: [{name: a}, {name: b}]
              as: row
              key: ${foreach.row.name}
              steps:
                - {id: make, run: "echo v=${foreach.index}${foreach.row.name} > $DAGU_OUTPUT_FILE", outputs: [{name: v}]}
                - {id: use, depends: make, run: "echo ${steps.make.outputs.v}"}
              collect: {v: "${steps.make.outputs.v}"}
            output: ALL
    """)
    assert json.loads(result.outputs["ALL"])["outputs"] == [{"v": "0a"}, {"v": "1b"}]
    assert "[each[b]/use] 1b" in result.out


def test_an_oversized_fan_out_starts_nothing(project):
    result = project.start("""
        type: chain
        steps:
          - {run: seq 10001, output: ITEMS}
          - {id: fan, action: dag.run, with: {dag: dag}, parallel: $ITEMS}
    """)
    assert result.step("fan")["message"] == "The fan-out has 10,001 items, and the limit is 10,000."
    assert "sub_runs" not in result.step("fan")


def test_a_cycle_shows_its_chain(project):
    project.write("other.yaml", "steps: [{action: dag.run, with: {dag: dag}}]")
    assert "form a cycle: dag -> other -> dag" in project.start("steps: [{call: other}]").err


def test_runaway_recursion_meets_a_limit(project):
    result = project.start(
        "params: {N: x}\nsteps: [{action: dag.run, with: {dag: dag, params: 'N=${N}x'}}]"
    )
    assert "nest deeper than the limit of 32: dag -> dag" in result.record["message"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("chld", 'Did you mean "child"?'), ("other/child", "names another namespace")],
)
def test_a_name_that_is_known_only_at_run_time_is_checked_then(project, name, message):
    assert (
        message
        in project.start(
            "steps: [{action: dag.run, with: {dag: $N}}]" + CHILD, "--", f"N={name}"
        ).err
    )


def test_an_enqueued_run_is_a_run_of_its_own_after_its_parent(project):
    project.write("later.yaml", "steps: [{run: echo $V >> order}]")
    project.start(
        "type: chain\nsteps: [{action: dag.enqueue, with: {dag: later, params: V=2}}, {run: echo 1 >> order}]"
    )
    assert project.read("order") == "1\n2\n"
    assert project.record("later.yaml")["phase"] == "Succeeded"
