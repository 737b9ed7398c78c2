"""A workflow gives the same result in a pod as on a laptop, and the examples work as written."""

import json
from datetime import datetime

import pytest

from kubedag.cluster import kinds
from tests.cluster.commands import kubedag
from tests.cluster.kubernetes_api import get_object
from tests.manifests import unique
from tests.testbed import release
from tests.workflow.dagu_results import CASES, IN_A_POD


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.mark.parametrize("name", IN_A_POD)
def test_the_result_is_the_one_that_dagu_gives(team, name):
    case = CASES[name]
    dag = team.apply_dag(case.workflow)
    kubedag(
        "start",
        f"{team.name}/{dag}",
        "--",
        *case.params,
        code=int(case.phase != "Succeeded"),
        errors="replace",
    )
    [run] = team.runs(dag)
    outputs = run.wait_until_finished(case.phase).get("outputs", {})
    assert {name: outputs.get(name) for name in case.outputs} == case.outputs
    run.wait_until_stored()


def test_apply_brings_subfolders_and_volumes_and_the_run_warns(team, tmp_path):
    main = unique("main")
    busybox = release.image("busybox")
    workflow = f"""
type: chain
steps:
  - {{id: report, action: dag.run, with: {{dag: reports/daily}}, output: R}}
  - container: {{image: '{busybox}', working_dir: /in, volumes: ["./data:/in"]}}
    run: (sleep 0.3; cat f) &
    output: MOUNTED
  - {{action: log.write, with: {{message: "${{R.outputs.WHO}} ${{nope.output}}"}}, output: SAID}}
"""
    write_files(
        tmp_path,
        {
            f"{main}.yaml": workflow,
            "reports/daily.yaml": "steps: [{run: echo $DAG_NAME, output: WHO}]",
            "data/f": "from the folder",
        },
    )
    assert "${nope.output}" in kubedag("apply", tmp_path / f"{main}.yaml", "-n", team.name).stderr
    team.wait_for_dag("reports-daily")
    assert "${nope.output} resolves to nothing" in kubedag("start", f"{team.name}/{main}").stderr
    [run] = team.runs(main)
    outputs = run.wait_until_finished()["outputs"]
    assert (outputs["MOUNTED"], outputs["SAID"]) == ("from the folder", "daily ${nope.output}")
    assert "${nope.output} resolves to nothing" in run.log


def test_the_defaults_of_a_namespace_say_what_they_do_and_can_be_changed(new_team):
    team = new_team()
    update = ("namespace", "update", team.name)
    warned = kubedag(*update, "--default-queue", "q", "--default-working-dir", "/data/alpha").stderr
    assert "one DAG at a time" in warned
    assert "emptied for each run" in warned

    team.create_claim("data")
    assert kubedag(*update, "--queue-concurrency", "3", "--working-dir-claim", "data").stderr == ""
    team.wait_until_ready()
    namespace = get_object(kinds.NAMESPACES, "", team.name)
    assert namespace["spec"]["queues"] == [{"name": "q", "maxConcurrency": 3}]

    dag = team.apply_dag(
        "steps: [{run: test -e state && echo kept || echo empty; touch state, output: A}]"
    )
    assert [team.start(dag).wait_until_finished()["outputs"]["A"] for _ in range(2)] == [
        "empty",
        "kept",
    ]

    shown = json.loads(kubedag("namespace", "get", team.name, "-o", "json").stdout)
    created_at = datetime.fromisoformat(namespace["metadata"]["creationTimestamp"])
    assert datetime.fromisoformat(shown["createdAt"]) == created_at
