"""The working-directory rules, in a pod that is not root and under `restricted`."""

import json

import pytest

from kubedag_runner.pod.layout import HOME, WORKSPACE
from kubedag_runner.workflow.parsing import parse_yaml
from tests.cli.test_authoring import EXPECTED, convert_example
from tests.manifests import unique
from tests.testbed.release import image
from tests.workflow.directory_rules import PRINT_DIRECTORY, RULES, fill_placeholders

PLACES = (WORKSPACE, HOME, "/data/team-alpha")


@pytest.mark.parametrize("rule", RULES)
def test_rule_in_a_pod(team, new_team, rule):
    case = RULES[rule]
    if case.base:
        team = new_team(baseConfig=json.loads(fill_placeholders(json.dumps(case.base), *PLACES)))
    main, *others = [
        document.data for document in parse_yaml(fill_placeholders(case.workflow, *PLACES), rule)
    ]
    status = team.run(main | {"dags": others, "files": case.files}).wait_for(
        lambda s: "finishedAt" in s
    )
    expected = {name: fill_placeholders(value, *PLACES) for name, value in case.expected.items()}
    assert expected.items() <= status.get("outputs", {}).items(), status


def test_the_namespaces_default_comes_after_the_base_config(new_team):
    team = new_team(defaults={"workingDir": "/data/default"})
    status = team.run(PRINT_DIRECTORY).wait_until_finished()
    assert status["outputs"]["AT"] == status["steps"][0]["workingDir"] == "/data/default"
    team.configure(baseConfig={"working_dir": "/data/base"})
    assert team.run(PRINT_DIRECTORY).wait_until_finished()["outputs"] == {"AT": "/data/base"}


def test_a_directory_of_the_image_is_not_hidden(team):
    run = team.run(f"""
        runner: {{image: '{image("extended-runner")}'}}
        working_dir: /app
        steps:
          - {{run: touch new && cat config/greeting.txt, output: OWN}}
          - {{working_dir: /usr/bin, run: ls git, output: SYSTEM}}
    """)
    assert run.wait_until_finished()["outputs"] == {"OWN": "from the image", "SYSTEM": "git"}


def test_a_volume_that_covers_the_directory_is_used(team):
    name = unique("c")
    team.apply(
        {
            "apiVersion": "v1",
            "kind": "ConfigMap",
            "metadata": {"name": name},
            "data": {"f": "mounted"},
        }
    )
    run = team.run(f"""
        runner:
          volumes: [{{mountPath: /data, emptyDir: {{medium: Memory}}}}, {{mountPath: /config, configMap: {{name: {name}}}}}]
        working_dir: /data/team-alpha
        steps:
          - {{run: stat -f -c %T ., output: KIND}}
          - {{working_dir: /config, run: "cat f\\n", output: FILE}}
    """)
    assert run.wait_until_finished()["outputs"] == {"KIND": "tmpfs", "FILE": "mounted"}


def test_a_directory_that_cannot_be_made_names_runner_volumes(team):
    run = team.run(f"working_dir: /usr/nowhere\n{PRINT_DIRECTORY}")
    run.wait_until_finished("Failed", "SetupFailed")
    assert "/usr/nowhere" in run.message
    assert "runner.volumes" in run.message


def test_a_converted_file_gives_the_same_result_as_on_this_machine(new_team, project):
    team = new_team()
    team.apply(convert_example(project).out)
    team.wait_for_dag("load-step")
    assert EXPECTED.items() <= team.start("daily-etl").wait_until_finished()["outputs"].items()
