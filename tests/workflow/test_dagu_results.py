"""A workflow gives the result that it gives on Dagu."""

import json

import pytest

from tests.workflow.dagu_results import CASES


@pytest.mark.parametrize("name", CASES)
def test_the_result_is_the_one_that_dagu_gives(project, name):
    case = CASES[name]
    for file, text in case.files.items():
        project.write(file, text)
    result = project.start(case.workflow, "--", *case.params)
    assert result.phase == case.phase, result.err
    assert {name: result.outputs.get(name) for name in case.outputs} == case.outputs
    assert "NEVER" not in result.outputs
    assert result.code == (0 if case.phase == "Succeeded" else 1)


def test_a_handler_reads_the_short_forms_of_every_step(project):
    result = project.start("""
        handler_on:
          failure:
            action: log.write
            with: {message: "${load.exit_code} ${load.output} ${ok.outputs.x} ${later.exit_code} ${steps.ok.outputs.x}"}
          exit: {run: 'cat "${load.stderr}"'}
        steps:
          - {id: ok, run: echo x=1 > $DAGU_OUTPUT_FILE, outputs: [{name: x}]}
          - {id: load, depends: ok, run: echo partial; echo disk full >&2; exit 3, output: L}
          - {id: later, depends: load, run: echo}
    """)
    assert result.out.splitlines()[-2:] == [
        "[on_failure] 3 partial 1 0 ${steps.ok.outputs.x}",
        "[on_exit] disk full",
    ]


def test_the_name_that_kubedag_makes_up_keeps_working(project):
    result = project.start(
        "steps: [{run: echo a, output: A}, {depends: step_1, run: echo $A, output: B}]"
    )
    assert (result.outputs["B"], list(result.phases)) == ("a", ["step_1", "step_2"])
    assert project.validate("steps: [{run: echo a}, {depends: script_1, run: echo}]").code == 1


def test_delay_sec_lies_between_the_starts_of_steps(project):
    result = project.start("""
        delay_sec: 1
        steps: [{run: date +%s.%N, output: A}, {run: date +%s.%N, output: B}]
    """)
    assert abs(float(result.outputs["B"]) - float(result.outputs["A"])) > 0.5


def test_a_stop_lets_a_repeating_step_finish_its_round(project):
    process = project.spawn("""
        max_clean_up_time_sec: 60
        steps:
          - {run: "until test -e started; do sleep 0.05; done; trap 'touch go; exit' TERM; touch ready; sleep 60 & wait"}
          - run: touch started; until test -e go; do sleep 0.05; done; echo done >> rounds
            repeat_policy: {repeat: true, limit: 5}
    """)
    process.terminate()
    assert process.wait(60) == 0
    assert (project.read("rounds"), project.record()["phase"]) == ("done\n", "Aborted")


@pytest.mark.parametrize(
    ("action", "inputs", "fields"),
    [
        ("file.write", {"path": "n", "content": "hello"}, {"bytes": 5, "created": True}),
        ("file.write", {"path": "n", "content": "", "dry_run": True}, {"created": False}),
        ("file.stat", {"path": "d/a"}, {"mode": "-rw-r-----", "modTime": "2020-01-02T03:04:05Z"}),
        ("file.stat", {"path": "d/link"}, {"mode": "Lrwxrwxrwx", "type": "symlink"}),
        ("file.read", {"path": "d/a", "format": "json"}, {"bytes": 3, "content": "abc"}),
        (
            "file.copy",
            {"source": "d", "destination": "e", "recursive": True},
            {"files": 2, "bytes": 3, "copied": True},
        ),
        ("file.move", {"source": "d/a", "destination": "b"}, {"moved": True}),
        ("file.mkdir", {"path": "d"}, {"created": True}),
        (
            "file.list",
            {"path": "d", "pattern": "a"},
            {
                "entries": [
                    {
                        "path": "a",
                        "type": "file",
                        "size": 3,
                        "mode": "-rw-r-----",
                        "modTime": "2020-01-02T03:04:05Z",
                        "isDir": False,
                        "isRegular": True,
                        "isSymlink": False,
                    }
                ]
            },
        ),
    ],
)
def test_a_file_step_prints_the_fields_that_dagu_prints(project, action, inputs, fields):
    prepare = "mkdir d; printf abc > d/a; chmod 640 d/a; touch -d 2020-01-02T03:04:05Z d/a; ln -s a d/link"
    steps = [{"run": prepare}, {"action": action, "with": inputs, "output": "OUT"}]
    printed = json.loads(
        project.start(json.dumps({"type": "chain", "steps": steps})).outputs["OUT"]
    )
    assert {name: printed.get(name) for name in fields} == fields
