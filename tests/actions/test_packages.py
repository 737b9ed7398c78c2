import json
import os
import random
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedag_runner.actions import package as packages
from kubedag_runner.errors import KubedagError
from kubedag_runner.workflow.packages import PackageReference, PackageRules
from tests.actions.samples import package_files, printed_greetings, workflow_calling
from tests.manual import example
from tests.steps.test_http import server  # noqa: F401
from tests.testbed.machine import ROOT, run

MIB = 1024 * 1024


def write_package(project, files, folder="action"):
    for name, text in files.items():
        project.write(f"{folder}/{name}", text).chmod(0o755 if text.startswith("#!") else 0o644)


def start_workflow(project, workflow, *words):
    return project.start(json.dumps(workflow), *words)


def test_every_form_of_reference_reaches_its_version(project, hub):
    first = hub.commit("acme/greet", package_files("one"), tag="v1")
    hub.git("acme/greet", "branch", "release/old")
    second = hub.commit("acme/greet", package_files("two"))
    hub.commit("dagucloud/greet", package_files("official"), tag="v1")
    write_package(project, package_files("local") | {".git/config": ""})
    forms = {
        "greet@v1": "official",
        "acme/greet@v1": "one",
        "acme/greet@main": "two",
        "acme/greet@release/old": "one",
        f"acme/greet@{first}": "one",
        f"source:{hub.url}/acme/greet.git@{second[:12]}": "two",
        "source:github.com/acme/greet@v1": "one",
        "source:./action@local": "local",
        f"source:file://{project.root}/action@local": "local",
    }
    result = start_workflow(project, workflow_calling(*forms))
    assert printed_greetings(result.outputs) == [f"{word} you" for word in forms.values()], (
        result.err
    )
    assert result.record["commits"]["github.com/acme/greet@v1"] == first
    assert not project.has("action/left-behind")


@pytest.mark.parametrize(
    "reference",
    [
        *(
            f"a/b@{version}"
            for version in (
                "",
                "v 1",
                "a..b",
                "a@{1}",
                "v1;x",
                "$(x)",
                "`x`",
                "a|b",
                ".hidden",
                "a/.b",
                "v1.lock",
                "a.lock/b",
                "-u",
                "a//b",
                "a/",
                "a\\b",
                "a:b",
                "v1\n",
            )
        ),
        *(
            "-a/b@v1",
            "a/../b@v1",
            "a/b/c@v1",
            "@v1",
            "source:-oProxy@v1",
            "source:@v1",
            "source:ext::sh@v1",
        ),
        *(
            "source:https://host/a/b",
            "source:git@host:a/b.git",
            "source:https://u:pass@host/a@v1",
            "source:ssh://-host/a@v1",
            "source:https://host/a/../b@v1",
        ),
    ],
)
def test_an_unsafe_reference_is_refused_at_validation(project, reference):
    assert (
        "dag.yaml:1: steps[0].action: "
        in project.validate(json.dumps(workflow_calling(reference))).err
    )


@given(st.text("ab1./-_+@{ :^~*lock", max_size=10))
def test_a_version_that_passes_is_one_that_git_takes_as_a_name(version):
    try:
        found = PackageReference.parse(f"a/b@{version}").version
    except ValueError:
        return
    run("git", "check-ref-format", f"refs/tags/{found}")
    assert not found.startswith("-")


def test_rules_judge_a_source_however_it_is_reached():
    rules = PackageRules(allowed_sources=["github.com/acme/*"])
    allowed = [
        "acme/a@v1",
        "source:git@GitHub.com:acme/a.git@v1",
        "source:ssh://git@github.com/acme/a@v1",
    ]
    refused = ["a@v1", "source:https://github.com.evil.example/acme/a@v1", "source:./a@local"]
    for text in allowed:
        assert rules.find_violation(PackageReference.parse(text)) is None, text
    for text in refused:
        assert rules.find_violation(PackageReference.parse(text)) is not None, text


def test_a_cached_commit_needs_no_network_and_the_cache_is_its_namespaces_own(project, hub):
    workflow = workflow_calling(f"acme/greet@{hub.commit('acme/greet', package_files())}")
    start_workflow(project, workflow)
    shutil.rmtree(hub.root / "acme")
    before = hub.requests
    assert (printed_greetings(start_workflow(project, workflow).outputs), hub.requests) == (
        ["hello you"],
        before,
    )
    assert "cannot be fetched" in project.cli("start", "dag.yaml", "-n", "other").err


def test_a_fan_out_and_a_retry_keep_the_commit_that_the_run_began_with(project, hub):
    fails_once = {
        "steps": [
            {"id": "a", "run": "./bin/say.sh > said"},
            {
                "depends": "a",
                "run": "test ${context.attempt.id} = 2; cat said",
                "stdout": {"outputs": "said"},
            },
        ]
    }
    hub.commit("acme/greet", package_files("old", fails_once))
    call = {"id": "call", "action": "acme/greet@main"}
    loop = {"items": [1, 2, 3], "steps": [call], "collect": {"said": "${steps.call.outputs.said}"}}
    assert (
        start_workflow(project, {"steps": [{"foreach": loop, "output": "ALL"}]}).phase == "Failed"
    )
    assert sum("info/refs" in request for request in hub.requests) == 2
    hub.commit("acme/greet", package_files("new"))
    assert json.loads(project.retry().outputs["ALL"])["outputs"] == [{"said": "old"}] * 3


def test_inputs_are_checked_first_and_defaults_are_not_applied(project):
    rules = {
        "who": {"type": "string", "default": "nobody"},
        "count": {"type": "integer"},
        "tags": {"type": "array"},
    }
    show = {
        "steps": [
            {
                "run": 'echo "${who-unset} $count ${tags-unset} $DAG_PARAMS_JSON"; touch $MARK',
                "stdout": {"outputs": "said"},
            }
        ],
        "env": {"MARK": str(project.root / "ran")},
    }
    write_package(
        project,
        package_files(
            workflow=show,
            inputs={"type": "object", "properties": rules, "additionalProperties": False},
        ),
    )

    def call(**inputs):
        return start_workflow(
            project,
            workflow_calling("source:action@local", **{"with": inputs}) | {"params": {"N": 3}},
        )

    assert "with.count: 'many' is not of type 'integer'" in call(count="many").record["message"]
    assert "'extra' was unexpected" in call(extra=1).record["message"]
    assert not project.has("ran")
    assert printed_greetings(call(count="${params.N}", tags=["a"]).outputs) == [
        'unset 3 unset {"count":3,"tags":["a"]}'
    ]


def test_only_published_outputs_cross_and_they_are_checked(project):
    write_package(
        project,
        package_files(
            outputs={
                "type": "object",
                "additionalProperties": False,
                "properties": {"said": {"pattern": "you"}},
            }
        ),
    )
    workflow = workflow_calling("source:./action@local", id="call")
    workflow["steps"].append(
        {"run": "echo ${call.outputs.said} ${steps.call.outputs.said}", "output": "READ"}
    )
    result = start_workflow(project, workflow)
    assert result.outputs == {"O0": '{"said":"hello you"}', "READ": "hello you hello you"}
    assert "[call/say] hello you" in project.cli("logs", "dag.yaml").out
    mismatch = start_workflow(
        project, workflow_calling("source:./action@local", **{"with": {"who": "me"}})
    )
    assert "The outputs of greet.said: 'hello me' does not match" in mismatch.record["message"]


def test_nothing_moves_an_actions_directory_and_it_can_call_its_own_files(project):
    nested = {"steps": [{"action": "dag.run", "with": {"dag": "part"}}]}
    write_package(
        project,
        package_files(workflow=nested)
        | {"part.yaml": "steps: [{run: ./bin/say.sh, stdout: {outputs: said}}]"},
    )
    project.write("base.yaml", "working_dir: elsewhere")
    assert printed_greetings(
        start_workflow(
            project,
            workflow_calling("source:./action@local"),
            "--base",
            "base.yaml",
            "--default-working-dir",
            "other",
        ).outputs
    ) == ["hello"]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            package_files(tools=["a/b@v1"]),
            "dagu-action.yaml:1: tools: unknown field. Put `tools` at the top of the workflow that `dag` names",
        ),
        (package_files(descripton="x"), "descripton: unknown field"),
        (package_files(apiVersion="v1"), "apiVersion must be 'v1alpha1'"),
        (package_files(dag="../flow.yaml"), "dag: must be a path inside the package"),
        (package_files(dag="absent.yaml"), 'the package has no file "absent.yaml"'),
        (
            package_files(workflow={"working_dir": "/tmp"}),
            "flow.yaml:1: working_dir: an action runs in its own package",
        ),
        (
            package_files(workflow={"runner": {"image": "a"}}),
            "an action cannot choose the pod's settings",
        ),
        (
            package_files(inputs={"properties": {"n": {"type": "integer", "default": "x"}}}),
            "inputs.properties.n.default: 'x' is not of type",
        ),
        (package_files(outputs={"required": "said"}), "outputs: is not a valid JSON Schema"),
        ({"README": ""}, "not an action package"),
    ],
)
def test_a_bad_package_is_refused_by_validate_and_by_a_run(project, files, message):
    write_package(project, files)
    assert message in project.cli("action", "validate", "action").err
    assert (
        message
        in start_workflow(project, workflow_calling("source:./action@local")).record["message"]
    )


def test_a_remote_ref_in_a_schema_is_never_fetched(project, git):
    write_package(
        project, package_files(inputs={"properties": {"who": {"$ref": f"{git.url}/files/schema"}}})
    )
    assert (
        "is not inside the schema"
        in start_workflow(project, workflow_calling("source:./action@local")).record["message"]
    )
    assert git.requests == []


def test_a_link_that_leads_outside_is_refused_also_from_git(project, hub):
    hub.commit("acme/greet", package_files())
    (hub.root / "acme/greet/out").symlink_to("/etc/passwd")
    hub.commit("acme/greet", {})
    assert (
        'the link "out" leads outside'
        in start_workflow(project, workflow_calling("acme/greet@main")).record["message"]
    )


@pytest.mark.parametrize("limit", ["files", "unpacked", "packed"])
def test_each_limit_of_a_bundle_holds_just_below_and_just_above(tmp_path, limit):
    root = tmp_path / "package"
    root.mkdir()
    if limit == "files":
        for number in range(8192):
            (root / str(number)).touch()
    elif limit == "unpacked":
        (root / "zeros").touch()
        os.truncate(root / "zeros", 256 * MIB)
    else:
        (root / "noise").write_bytes(random.Random(1).randbytes(64 * MIB - 64 * 1024))
    packages.pack(root, tmp_path / "below")
    packages.unpack(tmp_path / "below", tmp_path / "out")
    assert len(os.listdir(tmp_path / "out")) == len(os.listdir(root))
    (root / "more").write_bytes(random.Random(2).randbytes(64 * 1024 if limit == "packed" else 1))
    with pytest.raises(
        KubedagError,
        match={"files": "8,192 files", "unpacked": "256 MiB", "packed": "64 MiB"}[limit],
    ):
        packages.pack(root, tmp_path / "above")
    shutil.rmtree(tmp_path)


def test_init_makes_a_package_that_runs_as_it_says_and_overwrites_nothing(project):
    usage = project.cli("action", "init", "actions/hello").out.partition("\n\n")[2]
    assert project.cli("action", "validate", "actions/hello").err == ""
    assert "[step_2] Hello, world!" in project.start(usage).out
    assert "actions/hello/scripts/greet.sh" in project.cli("convert", "dag.yaml").out
    assert "exists already" in project.cli("action", "init", "actions/hello").err


def test_the_example_packages_work(project, server):  # noqa: F811
    project.write("sales.csv", "item,eur\r\na,1.5\r\nb,2\r\n")
    examples = ROOT / "examples/actions"
    result = project.start(
        f"""
        type: chain
        steps:
          - {{id: sales, action: "source:{examples}/csv-summary@local", with: {{file: $PWD/sales.csv, column: eur}}}}
          - {{action: "source:{examples}/chat-message@local", with: {{webhook: "{server.url}", text: "${{sales.outputs.sum}} in ${{sales.outputs.rows}}"}}}}
        """
    )
    assert (result.phase, '\\"text\\":\\"dag: 3.5 in 2\\"' in result.out) == ("Succeeded", True), (
        result.err
    )
    assert [project.cli("action", "validate", folder).err for folder in examples.iterdir()] == [
        "",
        "",
    ]


def test_the_manuals_example(project, hub):
    files = (ROOT / "examples/actions/csv-summary").iterdir()
    hub.commit("acme/csv-summary", {file.name: file.read_text() for file in files}, tag="v1.2.0")
    project.write("sales.csv", "item,eur\na,1.5\nb,2\n")
    assert "[step_2] 2 rows" in project.start(example("actions", "acme/csv-summary")).out


def test_numbers_and_other_types_arrive_and_return_as_they_are(project):
    flow = (
        "steps: [{action: outputs.write, with: {values: {price: 2.50, ok: true, seen: $version}}}]"
    )
    inputs = {"properties": {"rate": {"type": "number"}, "version": {"type": "string"}}}
    for name, text in (package_files(inputs=inputs) | {"flow.yaml": flow}).items():
        project.write(f"act/{name}", text)
    result = project.start("""
        steps:
          - {id: a, action: "source:./act", with: {rate: 1.0, version: 1.10}}
          - {depends: a, run: 'echo ${a.outputs} ${steps.a.outputs.ok}', output: ALL}
    """)
    assert result.outputs["ALL"] == '{"price":2.5,"ok":true,"seen":"1.10"} true'
