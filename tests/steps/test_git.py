"""The `git.checkout` step, against a Git server on loopback."""

import json

import pytest

from tests.testbed.gitserver import TOKEN


def run_checkout(project, **inputs):
    steps = [
        {
            "id": "get",
            "action": "git.checkout",
            "with": {"path": "app"} | inputs,
            "working_dir": "sub",
        },
        {
            "run": "cat sub/app/file; echo ' '${steps.get.outputs.commit} ${steps.get.outputs.changed}",
            "output": "A",
        },
    ]
    return project.start(json.dumps({"type": "chain", "steps": steps}))


def test_a_clone_is_made_and_moved_to_a_branch_a_tag_or_a_commit(project, git):
    first = git.commit("private/app", {"file": "1"}, tag="v1")
    second = git.commit("private/app", {"file": "2"})
    source = {"repository": f"{git.url}/private/app.git", "token": TOKEN}
    for inputs, expected in [
        ({}, f"2 {second} true"),
        ({"ref": "origin/main"}, f"2 {second} false"),
        ({"ref": "v1"}, f"1 {first} true"),
        ({"ref": second, "depth": 1}, f"2 {second} true"),
        ({"ref": first[:10]}, f"1 {first} true"),
    ]:
        assert run_checkout(project, **source, **inputs).outputs == {"A": expected}
    assert TOKEN not in project.read("sub/app/.git/config")


def test_local_changes_are_lost_only_by_force(project, git):
    git.commit("app", {"file": "1"})
    run_checkout(project, repository=f"{git.url}/app")
    project.write("sub/app/file", "mine")
    git.commit("app", {"file": "2"})
    assert (
        "would be overwritten"
        in run_checkout(project, repository=f"{git.url}/app").record["message"]
    )
    assert (
        "another repository"
        in run_checkout(project, repository=f"{git.url}/other", force=True).record["message"]
    )
    assert project.read("sub/app/file") == "mine"
    assert (
        run_checkout(project, repository=f"{git.url}/app", force=True).outputs["A"].startswith("2 ")
    )


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"repository": "/private/app"}, "could not read Username"),
        ({"repository": "/app", "ref": "nothing"}, "couldn't find remote ref nothing"),
        ({"repository": "/app", "path": ".."}, "neither empty nor a Git repository"),
    ],
)
def test_a_checkout_that_cannot_be_made_names_the_cause(project, git, inputs, cause):
    git.commit("app", {"file": "1"})
    result = run_checkout(project, **inputs | {"repository": git.url + inputs["repository"]})
    assert cause in result.record["message"]


def test_a_value_cannot_become_an_option_or_a_command(project):
    for inputs in (
        {"repository": "--upload-pack=touch ran"},
        {"repository": "a", "ref": "--force"},
    ):
        assert "is invalid" in run_checkout(project, **inputs).err
    assert "not allowed" in run_checkout(project, repository="ext::touch ran").record["message"]
    assert not list(project.root.rglob("ran"))
