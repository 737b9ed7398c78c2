"""Actions and tools in pods, from a real Git server."""

import json

from kubedag.cluster import kinds
from tests.actions.samples import package_files, printed_greetings, publish_tool, workflow_calling
from tests.cluster.commands import kubectl, kubedag
from tests.cluster.kubernetes_api import call_api, get_object
from tests.conftest import eventually
from tests.manifests import condition, manifest
from tests.testbed import gitserver, node, release, sshd
from tests.testbed.machine import run as command

ELSEWHERE = {"worker_selector": {"kubernetes.io/os": "linux"}}
WHERE = {
    "steps": [
        {
            "run": 'echo $(./bin/say.sh) $HOSTNAME; test ${context.attempt.id} -ge "${after:-0}"',
            "stdout": {"outputs": "said"},
        }
    ]
}


def test_each_form_of_reference_works_from_a_pod_with_credentials_from_secrets(
    new_team, node_git, node_network
):
    commit = node_git.commit("private/greet", package_files("private"), tag="v1")
    node_git.commit("dagucloud/greet", package_files("official"), tag="v1")
    with sshd.serving(node.ADDRESS, node_network) as host:
        command(
            "git",
            "clone",
            "--quiet",
            "--bare",
            "--no-hardlinks",
            node_git.root / "dagucloud/greet",
            host.home / "greet.git",
        )
        command("chown", "-R", str(sshd.UID), host.home)
        credentials = [
            {"sources": "github.com/private/*", "secretName": "token"},
            {"sources": f"{host.host}:{host.port}/*", "secretName": "key"},
        ]
        team = new_team(
            actions={"githubMirror": node_git.url, "credentials": credentials},
            defaults={"workingDir": "/data/team"},
        )
        team.create_secret("token", password=f"{gitserver.TOKEN}\n")
        team.create_secret(
            "key", **{"ssh-privatekey": host.key.read_text(), "known_hosts": host.known_hosts}
        )
        forms = {
            "greet@v1": "official",
            "private/greet@main": "private",
            f"private/greet@{commit}": "private",
            f"source:{node_git.url}/dagucloud/greet.git@v1": "official",
            f"source:ssh://{sshd.USER}@{host.host}:{host.port}{host.home}/greet.git@v1": "official",
            "source:./own@local": "inline",
        }
        files = {f"own/{name}": text for name, text in package_files("inline").items()}
        run = team.start(dag := team.apply_dag(workflow_calling(*forms) | {"files": files}))
        assert printed_greetings(run.wait_until_finished()["outputs"]) == [
            f"{word} you" for word in forms.values()
        ]
    assert (
        f"github.com/private/greet@main at {commit[:12]}"
        in kubedag("status", f"{team.name}/{dag}").stdout
    )


def test_an_action_runs_from_a_shared_volume_which_also_keeps_the_cache(new_team, node_git):
    team = new_team(actions={"githubMirror": node_git.url})
    team.create_claim("shared")
    volumes = [
        {
            "mountPath": path,
            "subPath": path[-6:].strip("/"),
            "persistentVolumeClaim": {"claimName": "shared"},
        }
        for path in ("/shared", "/var/cache/kubedag")
    ]
    publish_tool(node_git, "v1")
    commit = node_git.commit(
        "acme/greet", package_files("$(acme-tool)", {"tools": ["acme/tool@v1"]})
    )
    fill = {
        "action": "git.checkout",
        "with": {"repository": f"{node_git.url}/acme/greet", "path": "/shared/greet"},
    }
    first = workflow_calling(f"acme/greet@{commit}")
    team.run(
        first | {"steps": [*first["steps"], fill], "runner": {"volumes": volumes}}
    ).wait_until_finished()
    before = node_git.requests
    again = team.run(
        workflow_calling("source:/shared/greet@local", f"acme/greet@{commit}")
        | {"runner": {"volumes": volumes}}
    )
    assert (printed_greetings(again.wait_until_finished()["outputs"]), node_git.requests) == (
        ["tool v1 you"] * 2,
        before,
    )


def test_an_action_runs_in_a_pod_that_shares_nothing_and_a_retry_keeps_its_commit(
    new_team, node_git
):
    team = new_team(actions={"githubMirror": node_git.url}, defaults={"queue": "one"})
    node_git.commit(
        "acme/greet",
        package_files(
            "old",
            {
                "steps": [
                    WHERE["steps"][0] | {"run": f"rm -f left-behind; {WHERE['steps'][0]['run']}"}
                ]
            },
        ),
    )
    files = {
        f"own/{name}": text for name, text in package_files("inline", WHERE | ELSEWHERE).items()
    }
    workflow = workflow_calling("source:./own@local", "acme/greet@main") | {"files": files}
    workflow["steps"][1] |= ELSEWHERE | {"with": {"after": 2}}
    # So large that it cannot be kept, and the commit must come from the store's record.
    workflow["steps"].insert(0, {"run": "truncate -s 300M big"})
    run = team.start(dag := team.apply_dag(workflow))
    run.wait_until_finished("Failed")
    node_git.commit("acme/greet", package_files("new"))
    kubedag("retry", f"{team.name}/{dag}")
    inline, remote = (
        text.split() for text in printed_greetings(run.wait_until_finished(attempt=2)["outputs"])
    )
    assert (inline[:2], remote[0]) == (["inline", "you"], "old")
    assert all(words[-1].startswith("action-greet-") for words in (inline, remote))


SPOIL_BUNDLES = """
import sys
from pathlib import Path
from kubedag.store.packs import PackBuilder, Revision, parse_index

[segments] = Path("/var/lib/kubedag").glob(f"*/dag-runs/*/*/*/*{sys.argv[1]}*/segments")
keys = {key for pack in segments.iterdir() for key in parse_index(pack.read_bytes()).extents}
[bundle] = [key for key in keys if key.startswith("bundles/")]
builder = PackBuilder()
builder.add(bundle, 0, b"other content", Revision(writer=99))
(segments / "spoiled").write_bytes(builder.to_bytes())
"""


def test_a_bundle_that_was_changed_in_the_store_is_not_run(new_team):
    team = new_team()
    kubectl("create", "quota", "one", "-n", team.name, "--hard=pods=1")
    files = {f"own/{name}": text for name, text in package_files().items()}
    run = team.run(
        workflow_calling("source:./own@local", **ELSEWHERE) | {"files": files}
    ).wait_for_log("its own pod")
    server = ("exec", "-n", release.NAMESPACE, "deployment/kubedag-server", "--")
    kubectl(*server, "/opt/kubedag/bin/python", "-c", SPOIL_BUNDLES, run.name)
    kubectl("delete", "quota", "one", "-n", team.name)
    run.wait_until_finished("Failed")
    assert "do not match their digest" in run.message


def test_an_action_can_use_containers(team):
    contained = {
        "container": {
            "image": release.image("busybox"),
            "volumes": [".:/app"],
            "working_dir": "/app",
        }
    }
    files = {f"own/{name}": text for name, text in package_files(workflow=contained).items()}
    assert printed_greetings(
        team.run(workflow_calling("source:./own@local") | {"files": files}).wait_until_finished()[
            "outputs"
        ]
    ) == ["hello you"]


def test_a_namespace_limits_sources_also_inside_an_action_and_requires_commits(new_team, node_git):
    team = new_team(
        actions={
            "githubMirror": node_git.url,
            "allowedSources": ["github.com/acme/*"],
            "requireCommit": True,
        },
        allowedSecrets=[],
    )
    commit = node_git.commit(
        "acme/outer", package_files(workflow=workflow_calling(f"other/inner@{'a' * 40}"))
    )
    for reference, cause in (
        ("acme/outer@main", "requireCommit"),
        (f"greet@{commit}", "allowedSources"),
        ("source:./a@local", "allowedSources"),
    ):
        assert (
            cause
            in team.apply(
                manifest("DAG", "refused", spec=workflow_calling(reference)), check=False
            ).stderr
        )
    run = team.run(workflow_calling(f"acme/outer@{commit}"))
    run.wait_until_finished("Failed")
    assert '"github.com/other/inner" is not in' in run.message
    reach = {"spec": {"actions": {"credentials": [{"sources": "*", "secretName": "database"}]}}}
    assert (
        "allowedSecrets"
        in call_api("PATCH", kinds.NAMESPACES.path("", team.name), reach)[1]["message"]
    )


def test_a_custom_action_of_the_namespaces_base_config_is_checked_at_apply_and_runs(
    new_team, tmp_path
):
    action = {
        "input_schema": {"required": ["who"]},
        "template": {"run": "echo hi {{ .input.who }}"},
    }
    team = new_team(baseConfig={"actions": {"greet": action}})
    assert (
        "'who' is a required property"
        in team.apply(manifest("DAG", "bad", spec="steps: [{action: greet}]"), check=False).stderr
    )
    (tmp_path / "good.yaml").write_text(json.dumps(workflow_calling("greet")))
    kubedag("apply", tmp_path / "good.yaml", "-n", team.name)
    assert team.start("good").wait_until_finished()["outputs"] == {"O0": "hi you"}
    team.configure(baseConfig={"actions": None})
    assert eventually(
        lambda: condition(get_object(kinds.DAGS, team.name, "good"), "Ready")["reason"] == "Invalid"
    )
