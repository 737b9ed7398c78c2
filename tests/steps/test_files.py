"""The `file.*` and `artifact.*` steps."""

import json

import pytest


def chain_workflow(*steps):
    """Return a workflow of (action, inputs) steps. Step N leaves its stdout in the output ON."""
    definitions = [
        {"action": action, "with": inputs, "output": f"O{number}"}
        for number, (action, inputs) in enumerate(steps)
    ]
    return json.dumps({"type": "chain", "working_dir": "sub", "steps": definitions})


def test_files_are_written_copied_moved_listed_and_deleted_from_the_steps_directory(project):
    result = project.start(
        chain_workflow(
            ("file.write", {"path": "a/b.csv", "content": "1", "create_dirs": True}),
            ("file.write", {"path": "a/b.csv", "content": "2", "overwrite": True, "mode": "0644"}),
            ("file.mkdir", {"path": "a/deep/er"}),
            ("file.copy", {"source": "a", "destination": "c", "recursive": True}),
            ("file.move", {"source": "c/b.csv", "destination": "c/deep/d.csv"}),
            ("file.delete", {"path": "a", "recursive": True}),
            ("file.delete", {"path": "c", "recursive": True, "dry_run": True}),
            ("file.list", {"path": ".", "recursive": True, "pattern": "**/*.{csv,txt}"}),
            ("file.read", {"path": "c/deep/d.csv"}),
            ("file.stat", {"path": "a", "missing_ok": True}),
        )
    )
    [entry] = json.loads(result.outputs["O7"])["entries"]
    assert (entry["path"], entry["mode"]) == ("c/deep/d.csv", "-rw-r--r--")
    assert result.outputs["O8"] == "2"
    assert json.loads(result.outputs["O9"])["exists"] is False


@pytest.mark.parametrize(
    ("action", "inputs", "message"),
    [
        ("file.write", {"path": "dir/kept", "content": "x"}, "overwrite: true"),
        ("file.write", {"path": "no/file", "content": "x"}, "create_dirs: true"),
        ("file.read", {"path": "dir/kept", "max_bytes": 3}, "larger than max_bytes"),
        ("file.read", {"path": "missing"}, "No such file"),
        ("file.delete", {"path": "dir"}, "recursive: true"),
        ("file.delete", {"path": "/", "recursive": True, "dry_run": True}, "never deleted"),
        (
            "file.copy",
            {"source": "dir", "destination": "dir/in", "recursive": True},
            "one lies in the other",
        ),
        (
            "file.move",
            {"source": "dir/kept", "destination": "dir", "overwrite": True},
            "one lies in the other",
        ),
        (
            "artifact.write",
            {"path": "${context.paths.work_dir}/x", "content": "x"},
            "relative path",
        ),
    ],
)
def test_a_file_step_that_would_lose_something_fails_with_the_cause(
    project, action, inputs, message
):
    project.write("sub/dir/kept", "kept")
    assert message in project.start(chain_workflow((action, inputs))).record["message"]
    assert project.read("sub/dir/kept") == "kept"


def test_artifacts_are_written_read_and_listed_by_their_own_paths(project):
    result = project.start(
        chain_workflow(
            ("artifact.write", {"path": "reports/a.md", "content": "# A"}),
            ("artifact.read", {"path": "reports/a.md", "format": "json"}),
            ("artifact.list", {"recursive": True}),
        )
    )
    assert json.loads(result.outputs["O1"])["content"] == "# A"
    assert [entry["path"] for entry in json.loads(result.outputs["O2"])["entries"]] == [
        "reports/a.md"
    ]
    assert not project.has("sub/reports")
