import json
import subprocess

import pytest

from tests.actions.samples import package_files, printed_greetings, publish_tool, workflow_calling
from tests.conftest import KUBEDAG
from tests.manual import example

STEPS_USING_THE_TOOL = "steps: [{run: acme-tool, output: A}]\n"


def list_downloads(hub):
    return [
        request
        for request in hub.requests
        if request.startswith("/files/") and not request.endswith(".sum")
    ]


def test_runs_side_by_side_install_a_tool_once_and_then_need_no_network(project, hub):
    project.write(
        "dag.yaml", f"tools: ['acme/tool@v1#{publish_tool(hub, 'v1')}']\n{STEPS_USING_THE_TOOL}"
    )
    runs = [
        subprocess.Popen([KUBEDAG, "start", "dag.yaml"], stdout=subprocess.PIPE) for _ in range(3)
    ]
    assert [run.communicate()[0] for run in runs] == [b"[step_1] tool v1\n"] * 3
    assert list_downloads(hub) == ["/files/tool-v1"]
    before = hub.requests
    assert (project.start(None).outputs, hub.requests) == ({"A": "tool v1"}, before)
    project.cli("start", "dag.yaml", "-n", "other")
    assert len(list_downloads(hub)) == 2


def test_a_sub_dag_and_an_action_have_their_own_tools_and_not_their_callers(project, hub):
    publish_tool(hub, "v1")
    publish_tool(hub, "v2")
    ask = {"steps": [{"run": "acme-tool || echo none", "stdout": {"outputs": "said"}}]}
    hub.commit("acme/with", package_files(workflow=ask | {"tools": ["acme/tool@v2"]}))
    hub.commit("acme/without", package_files(workflow=ask))
    workflow = workflow_calling("acme/with@main", "acme/without@main") | {
        "tools": {"packages": [{"package": "acme/tool", "version": "v1"}]}
    }
    workflow["steps"] += [{"run": "inner", "params": ""}, {"run": "acme-tool", "output": "A"}]
    result = project.start(f"{json.dumps(workflow)}\n---\n{json.dumps(ask | {'name': 'inner'})}")
    assert (printed_greetings(result.outputs), result.outputs["A"], result.record["published"]) == (
        ["tool v2", "none"],
        "tool v1",
        {"said": "none"},
    )


@pytest.mark.parametrize(
    ("tool", "cause"),
    [
        (f"acme/tool@v1#sha256:{'0' * 64}", "its download has the digest sha256:"),
        ("acme/tool@tampered", "checksum is invalid"),
        ("acme/tool@v9", "acme/tool@v9 cannot be installed"),
        ("acme/absent@v1", "acme/absent@v1 cannot be installed"),
        ({"package": "acme/tool", "version": "v1", "commands": ["other"]}, 'the command "other"'),
    ],
)
def test_a_tool_that_cannot_be_trusted_or_found_fails_the_run_before_its_first_step(
    project, hub, tool, cause
):
    publish_tool(hub, "v1")
    publish_tool(hub, "tampered", published_sum="1" * 64)
    for _ in range(2):
        result = project.start(json.dumps({"tools": [tool], "steps": [{"run": "touch ran"}]}))
        assert (cause in result.record["message"], project.has("ran")) == (True, False), result.err


def test_a_registry_can_be_a_file_or_another_repository(project, hub):
    publish_tool(hub, "v1")
    text = (hub.root / "aquaproj/aqua-registry/registry.yaml").read_text()
    hub.commit("aquaproj/aqua-registry", {"registry.yaml": "packages: []"})
    hub.commit("acme/registry", {"tools/all.yaml": text}, tag="r1")
    project.write("ours.yaml", text)
    for registry in (
        "type: local, path: ours.yaml",
        "type: github_content, repo_owner: acme, repo_name: registry, ref: r1, path: tools/all.yaml",
    ):
        assert project.start(
            f"tools: {{registry: {{{registry}}}, packages: [acme/tool@v1]}}\n{STEPS_USING_THE_TOOL}"
        ).outputs == {"A": "tool v1"}


@pytest.mark.parametrize(
    ("tool", "message"),
    [("a/b@latest", '"latest" is refused'), ("a/b", "has no version"), ("../b@v1", "is invalid")],
)
def test_an_unpinned_tool_is_refused(project, tool, message):
    assert message in project.validate(f"tools: [{tool}]\n{STEPS_USING_THE_TOOL}").err


def test_the_manuals_example(project, hub):
    publish_tool(hub, "jq-1.7.1", name="jqlang/jq", command="jq")
    assert project.start(example("actions", "jqlang/jq")).out == "[step_1] tool jq-1.7.1\n"
