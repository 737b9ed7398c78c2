import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedag.gitsync import bundle
from kubedag.resources.workflow_discovery import classify_yaml, find_workflow_candidates
from kubedag_runner.system.git import TreeEntry
from kubedag_runner.workflow.origin import check_folder, check_repository


@pytest.mark.parametrize(
    "text",
    [
        "/srv/repo",
        "../repo",
        "file:///srv/repo",
        "ext::sh -c id",
        "-oProxyCommand=x",
        "git://example.com/a/b",
        "https://user:secret@example.com/a/b",
        "ssh://-host/a",
        "https://example.com/a b",
        "",
    ],
)
def test_a_repository_is_a_plain_remote_one(text):
    with pytest.raises(ValueError, match="HTTPS or SSH"):
        check_repository(text)


def test_a_bare_name_means_https():
    assert check_repository("example.com/org/dags") == (
        "https://example.com/org/dags",
        "example.com/org/dags",
    )


@given(st.lists(st.sampled_from(["a", ".", "..", "", ".git", "b c"]), max_size=5).map("/".join))
def test_a_folder_never_leaves_the_repository(text):
    try:
        folder = check_folder(text)
    except ValueError:
        assert {"..", ".git"} & set(text.split("/"))
    else:
        assert folder == "" or set(folder.split("/")) <= {"a", "b c"}


def test_workflows_are_told_from_other_yaml():
    paths = [
        "a.yaml",
        "x/b.YML",
        ".github/ci.yml",
        "base.yaml",
        "act/dagu-action.yaml",
        "act/main.yaml",
        "c.sh",
    ]
    assert find_workflow_candidates(paths) == ["a.yaml", "x/b.YML"]
    assert set(map(classify_yaml, ["steps: []", "stpes: [x]", "steps: [", "\ufeffsteps: [x]"])) == {
        "workflow"
    }
    assert set(
        map(classify_yaml, ["", "- 1", "schedule: daily", "apiVersion: v1\nkind: ConfigMap"])
    ) == {"data"}
    assert classify_yaml("{% if a %}") == "unreadable"


def test_links_that_leave_and_submodules_stay_out_of_a_bundle():
    targets = {"in": b"lib/x", "up": b"../x", "abs": b"/etc/passwd", "via": b"up/y"}
    entries = {name: TreeEntry(bundle.LINK_MODE, name, 0) for name in targets}
    entries |= {
        "sub": TreeEntry("160000", "", 0),
        "lib/x": TreeEntry("100644", "", 0),
        "../z": TreeEntry("100644", "", 0),
    }
    contents = targets | {"": b""}
    assert bundle.find_excluded(entries, contents).keys() == {"up", "abs", "via", "sub", "../z"}
