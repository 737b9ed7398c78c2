"""Git sync, against a real Git server on loopback."""

import asyncio
import hashlib
import json
import re
import tempfile
from dataclasses import dataclass

import pytest

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.gitsync import publishing, pulling, repository
from kubedag.gitsync.repository import Repository, refuse_local_address
from kubedag.resources.spec_text import render_spec
from kubedag.resources.workflow_discovery import classify_yaml
from kubedag.tenancy.drafts import check_draft
from kubedag_runner.loading.files import MAX_FILE_BYTES
from kubedag_runner.names import namespace_short_id
from tests.envtest.clock import until
from tests.envtest.tenant import Tenant
from tests.manifests import manifest
from tests.server.client import NamespaceClient
from tests.server.held_function import HeldFunction
from tests.testbed import gitserver

REPOSITORY = "private/dags"
FLOW = """\
# Keep this comment.
description:   first    # and this one
steps:
-   run: ./scripts/hello.sh
    output: SAID
"""
EVERY_FIVE_SECONDS = {"enabled": True, "interval": 5}


@pytest.fixture
def settings(settings):
    return settings.replace(allow_plain_http_git=True)


@pytest.fixture(autouse=True)
def _own_clones_and_loopback(tmp_path, monkeypatch):
    """Keep the clones in the test's folder, and let them reach the test's own Git server."""

    async def allow_the_test_server(host):
        assert host == "127.0.0.1"

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(repository, "refuse_local_address", allow_the_test_server)


@dataclass
class SyncedNamespace:
    """A namespace with git sync, and a manager's client for it."""

    tenant: Tenant
    api: NamespaceClient

    async def pull(self):
        return await self.api.call("POST", "/sync/pull")

    async def publish(self, name, status=200, **body):
        return await self.api.call("POST", f"/sync/items/{name}/publish", body, status)

    async def states(self):
        items = (await self.api.get("/sync/status"))["items"]
        return {item["itemId"]: item["status"] for item in items}

    async def wait_for_states(self, **expected):
        async def has_states():
            assert await self.states() == expected
            return True

        await until(has_states)

    async def dag(self, name):
        return await self.tenant.admin.get(kinds.DAGS, self.tenant.name, name)

    async def spec(self, name):
        return (await self.dag(name))["spec"]

    async def status(self):
        return (await self.tenant.get())["status"].get("gitSync")

    async def set_description(self, name, text):
        patch = {"spec": {"description": text}}
        edited = await self.tenant.admin.patch(kinds.DAGS, self.tenant.name, name, patch)
        await until(lambda: self.api.server.backend.dags.has_seen(edited))


@pytest.fixture
def new_synced(server, admin, operator, git):
    async def create(**git_sync):
        tenant = await Tenant.create(admin)
        await tenant.create_secret("git-sync", TEAM_TOKEN=gitserver.TOKEN)
        token = await tenant.add_member("manager")
        defaults = {"repository": f"{git.url}/{REPOSITORY}", "auth": {"tokenEnv": "TEAM_TOKEN"}}
        await tenant.configure(gitSync=defaults | git_sync)
        namespace = await tenant.get()
        await until(lambda: server.backend.namespaces.has_seen(namespace))
        return SyncedNamespace(tenant, NamespaceClient(server, tenant.name, token))

    return create


@pytest.fixture
async def synced(new_synced, git):
    """A namespace that has pulled the DAG etl."""
    git.commit(REPOSITORY, {"etl.yaml": FLOW})
    namespace = await new_synced()
    assert (await namespace.pull())["changes"] == {"etl": "created"}
    return namespace


async def test_two_namespaces_on_one_repository_work_at_once_and_lose_no_commit(new_synced, git):
    names = ("mine", "theirs", "plain")
    files = {}
    changed_outside = {}
    for folder in "ab":
        files |= {f"{folder}/{name}.yaml": FLOW for name in names}
        changed_outside |= {
            f"{folder}/{name}.yaml": FLOW.replace("first", "outside") for name in names[:2]
        }
    git.commit(REPOSITORY, files)
    namespaces = {folder: await new_synced(path=folder) for folder in "ab"}

    async def edit(synced):
        assert set((await synced.pull())["changes"].values()) == {"created"}
        for name in names:
            await synced.set_description(name, "cluster")

    async def resolve(synced):
        assert "changed in the repository too" in (await synced.publish("mine", 409))["message"]
        assert (await synced.pull())["changes"] == {}
        assert await synced.states() == {
            "mine": "conflict",
            "theirs": "conflict",
            "plain": "modified",
        }
        diff = (await synced.api.get("/sync/items/mine/diff"))["diff"]
        assert "+description:   cluster    # and this one\n" in diff
        await synced.api.call("POST", "/sync/items/theirs/discard")
        results = [
            await synced.publish("mine", force=True),
            await synced.api.call("POST", "/sync/publish-all"),
        ]
        for number in range(3):
            await synced.set_description("plain", f"round-{number}")
            results.append(await synced.publish("plain", message="Again"))
        assert set((await synced.states()).values()) == {"synced"}
        assert (await synced.spec("theirs"))["description"] == "outside"
        return {result["commit"] for result in results}

    await asyncio.gather(*map(edit, namespaces.values()))
    outside = git.commit(REPOSITORY, changed_outside)
    published = set().union(*await asyncio.gather(*map(resolve, namespaces.values())))

    assert set(git.git(REPOSITORY, "rev-list", f"{outside}..main").split()) == published
    assert len(published) == 10
    for folder, synced in namespaces.items():
        for name, word in (("mine", "cluster"), ("theirs", "outside"), ("plain", "round-2")):
            assert git.read(REPOSITORY, f"{folder}/{name}.yaml") == FLOW.replace("first", word)
        author = git.git(REPOSITORY, "log", "-1", "--format=%an", "--", folder)
        assert author.startswith(f"system:serviceaccount:{synced.tenant.name}:manager")


async def test_a_push_that_loses_a_race_is_repeated_on_top(synced, git, monkeypatch):
    await synced.set_description("etl", "mine")
    push = Repository.push
    rival_commits = []

    async def push_after_a_rival(self, commit):
        if not rival_commits:
            rival_commits.append(git.commit(REPOSITORY, {"other.sh": ""}))
        await push(self, commit)

    monkeypatch.setattr(Repository, "push", push_after_a_rival)
    commit = (await synced.publish("etl"))["commit"]
    assert git.git(REPOSITORY, "rev-list", "-2", "main").split() == [commit, *rival_commits]


async def test_nothing_is_published_if_the_remote_or_the_namespace_refuses(synced, git):
    await synced.set_description("etl", "mine")
    git.git(REPOSITORY, "config", "http.receivePack", "false")
    assert "Nothing was published" in (await synced.publish("etl", 409))["message"]
    assert "There is no DAG" in (await synced.publish("absent", 400))["message"]
    await synced.tenant.configure(gitSync={"pushEnabled": False})
    assert "only pulls" in (await synced.publish("etl", 409))["message"]
    assert await synced.states() == {"etl": "modified"}
    assert git.read(REPOSITORY, "etl.yaml") == FLOW


async def test_what_cannot_be_applied_is_reported_and_holds_up_nothing(new_synced, admin, git):
    synced = await new_synced()
    labels = {"app.kubernetes.io/managed-by": "Helm"}
    spec = {"steps": [{"run": "by hand"}]}
    await admin.create(
        kinds.DAGS, manifest("DAG", "applied", synced.tenant.name, spec, labels=labels)
    )
    await synced.api.server.settle()
    files = dict.fromkeys(["good.yaml", "applied.yaml", "Twin_One.yaml", "x/twin-one.yml"], FLOW)
    files["broken.yaml"] = "steps:\n- {run: x, depends: nope}"
    files["resource.yaml"] = json.dumps(manifest("DAG", "resource", spec=spec))
    files["paused.yaml"] = f"{FLOW}suspend: true"
    git.commit(REPOSITORY, files)
    (git.root / REPOSITORY / "link.yaml").symlink_to("../outside")
    git.commit(REPOSITORY, {})

    result = await synced.pull()
    assert result["changes"] == {"good": "created"}
    for cause in (
        "broken.yaml:2: steps[0].depends",
        "managed by Helm",
        'would both be the DAG "twin-one"',
        "link.yaml: is a link",
        "resource.yaml: is a DAG resource",
        "only a DAG resource has `suspend`",
    ):
        assert cause in "\n".join(result["problems"])
    assert await synced.states() == {"good": "synced"}
    assert await synced.spec("applied") == spec
    assert "(and 6 more" in (await synced.status())["error"]
    assert "managed by Helm" in (await synced.publish("applied", 409))["message"]

    git.commit(REPOSITORY, {"good.yaml": "steps: ["})
    assert "The edit stays" in await synced.api.refusal("POST", "/sync/items/good/discard", 409)
    assert (await synced.spec("good"))["description"] == "first"


async def test_deleted_files_and_dags_are_shown_published_and_pruned(new_synced, git):
    names = ["gone.yaml", "edited.yaml", "deleted.yaml", "noted.yaml"]
    git.commit(REPOSITORY, dict.fromkeys(names, "\ufeff" + FLOW.replace("\n", "\r\n")))
    synced = await new_synced()
    api = synced.api
    await synced.pull()
    await api.call("POST", "/dags/gone/suspend", {"suspend": True})
    await api.call("DELETE", "/dags/deleted", status=204)
    await synced.set_description("edited", "mine")
    await api.call("PUT", "/dags/noted", {"spec": f"# New.\n{FLOW}"})
    await api.create_dag("fresh", FLOW + "files: {scripts/hello.sh: '#!/bin/sh'}\n")
    git.commit(REPOSITORY, {"gone.yaml": None, "edited.yaml": None})
    assert (await synced.pull())["changes"] == {}
    assert await synced.states() == {
        "gone": "missing",
        "edited": "conflict",
        "deleted": "missing",
        "noted": "modified",
        "fresh": "untracked",
    }
    assert "no file" in await api.refusal("POST", "/sync/items/fresh/discard", 404)

    assert (await api.call("POST", "/sync/publish-all"))["published"] == ["fresh", "noted"]
    assert git.read(REPOSITORY, "noted.yaml") == f"\ufeff# New.\n{FLOW}".replace("\n", "\r\n")
    assert git.read(REPOSITORY, "fresh.yaml") == FLOW
    assert git.git(REPOSITORY, "ls-tree", "main", "scripts/hello.sh").startswith("100755")
    await synced.publish("deleted")
    assert "deleted.yaml" not in git.git(REPOSITORY, "ls-tree", "main")

    await synced.tenant.configure(gitSync={"prune": True})
    assert (await synced.pull())["changes"] == {"gone": "deleted"}
    assert await synced.states() == {"edited": "conflict", "noted": "synced", "fresh": "synced"}


async def test_neither_pruning_nor_publishing_takes_what_nobody_gave_up(new_synced, git):
    git.commit(REPOSITORY, {"jobs/a.yaml": FLOW, "build/x.sh": "", "lib.sh": "theirs"})
    synced = await new_synced(prune=True)
    await synced.pull()
    for name, files in (("base", {}), ("clash", {"build": ""}), ("twin", {"lib.sh": "mine"})):
        await synced.api.create_dag(name, f"{FLOW}files: {json.dumps(files)}" if files else FLOW)
        await synced.publish(name, 409)
    reviewed = await synced.api.get("/sync/items/twin/diff")
    assert "-theirs\n+mine" in reviewed["diff"]

    git.commit(REPOSITORY, {"jobs/dagu-action.yaml": "", "twin.yaml": FLOW})
    assert (await synced.pull())["changes"] == {"twin": "updated"}
    assert (await synced.states())["twin"] == "modified"
    assert (await synced.spec("twin"))["files"] == {"lib.sh": "mine"}
    assert (await synced.spec("a"))["description"] == "first"
    stale = await synced.publish("twin", 409, force=True, version=reviewed["version"])
    assert "since you saw" in stale["message"]


async def test_a_repository_and_its_credentials_are_checked(synced, admin):
    tenant = synced.tenant
    as_operator = synced.api.with_token(await tenant.add_member("operator"))
    assert "role manager" in await as_operator.refusal("POST", "/sync/pull", 403)
    for change, cause in (
        ({"gitSync": {"repository": "/var/lib/kubedag"}}, "local path"),
        ({"gitSync": {"path": "../x"}}, "inside the repository"),
        ({"gitSync": {"branch": "--upload-pack=x"}}, 'must not begin with "-"'),
        ({"allowedSecrets": ["other"]}, "not in allowedSecrets"),
    ):
        with pytest.raises(ApiError, match=cause):
            await tenant.configure(**change)

    wrong_token = {"stringData": {"TEAM_TOKEN": "wrong-token"}}
    await admin.patch(kinds.SECRETS, tenant.name, "git-sync", wrong_token)
    assert "refuses these credentials" in await synced.api.refusal("POST", "/sync/pull", 400)
    assert "refuses these credentials" in (await synced.status())["error"]
    assert "wrong-token" not in json.dumps((await tenant.get())["status"])

    for auth, cause in (
        ({"tokenEnv": "HOME"}, 'has no key "HOME"'),
        ({"secretName": "absent"}, 'has no Secret "absent"'),
    ):
        await tenant.configure(gitSync={"auth": auth})
        assert cause in await synced.api.refusal("POST", "/sync/pull", 400)


@pytest.mark.parametrize(
    ("values", "missing_key"), [({}, "ssh-privatekey"), ({"ssh-privatekey": "x"}, "known_hosts")]
)
async def test_ssh_needs_a_key_and_the_known_hosts(new_synced, git, values, missing_key):
    address = git.url.replace("http://", "ssh://git@")
    auth = {"type": "ssh", "secretName": "ssh"}
    synced = await new_synced(repository=f"{address}/{REPOSITORY}", auth=auth)
    await synced.tenant.create_secret("ssh", **values)
    assert f'has no key "{missing_key}"' in await synced.api.refusal("POST", "/sync/pull", 400)


async def test_a_missing_branch_or_folder_is_named_and_prunes_nothing(synced):
    await synced.tenant.configure(gitSync={"branch": "absent", "prune": True})
    assert 'has no branch "absent"' in await synced.api.refusal("POST", "/sync/pull", 400)
    await synced.tenant.configure(gitSync={"branch": "main", "path": "absent"})
    assert (await synced.pull())["problems"] == ["absent: the repository has no such folder."]
    assert await synced.dag("etl")


async def test_a_repository_on_loopback_is_never_contacted(new_synced, git, monkeypatch):
    monkeypatch.setattr(repository, "refuse_local_address", refuse_local_address)
    synced = await new_synced()
    assert "loopback or link-local" in await synced.api.refusal("POST", "/sync/pull", 400)
    assert git.requests == []


async def test_a_namespace_without_git_sync_says_so(api):
    await api.create_dag("etl")
    assert (await api.get("/sync/status")).items() >= {"enabled": False, "items": []}.items()
    assert (await api.call("POST", "/sync/pull", status=409))["code"] == "sync_disabled"


async def test_a_remote_that_never_answers_delays_no_other_namespace(new_synced, git, clock):
    connections = []
    silent = await asyncio.start_server(lambda _, writer: connections.append(writer), "127.0.0.1")
    address = f"http://127.0.0.1:{silent.sockets[0].getsockname()[1]}/a/b"
    try:
        stuck = await new_synced(repository=address, autoSync=EVERY_FIVE_SECONDS)
        await until(lambda: connections)
        git.commit(REPOSITORY, {"a.yaml": FLOW})
        assert (await (await new_synced()).pull())["changes"] == {"a": "created"}
        assert (await stuck.api.get("/sync/status"))["lastSyncCommit"] == ""
        clock.advance(121)
        assert "did not answer within 120 seconds" in (await until(stuck.status))["error"]
    finally:
        silent.close()
        for connection in connections:
            connection.close()


async def test_auto_sync_pulls_at_its_interval_and_audits_each_failure_once(
    new_synced, server, git, clock
):
    synced = await new_synced(autoSync={"enabled": True, "interval": 3600})
    await server.settle()
    clock.advance(31)
    await server.settle()
    assert await synced.api.audit_log("git-sync") == [("pull", "", "failed")]

    commit = git.commit(REPOSITORY, {"first.yaml": FLOW})
    clock.advance(31)
    await synced.wait_for_states(first="synced")
    await server.settle()
    assert await synced.status() == {"commit": commit}

    git.commit(REPOSITORY, {"later.yaml": FLOW})
    clock.advance(minutes=30)
    await server.settle()
    assert await synced.states() == {"first": "synced"}
    clock.advance(minutes=31)
    await synced.wait_for_states(first="synced", later="synced")
    assert (await synced.api.audit_log("git-sync"))[1:] == [
        ("create_dag", "first", "done"),
        ("create_dag", "later", "done"),
    ]


async def test_a_pull_that_changes_nothing_writes_nothing_to_kubernetes(synced, server):
    writes = server.proxy.calls_to("PATCH", "")
    assert (await synced.pull())["changes"] == {}
    assert server.proxy.calls_to("PATCH", "") == writes


async def test_a_bundle_is_kept_for_thirty_days_after_its_last_use(synced, server, git, clock):
    async def pull_bundles():
        await synced.pull()
        return set(
            await server.store.list_sizes(
                f"{namespace_short_id(synced.tenant.name)}/gitsync/bundles"
            )
        )

    git.commit(REPOSITORY, {"hello.sh": "first"})
    first = await pull_bundles()
    git.commit(REPOSITORY, {"hello.sh": "second"})
    clock.advance(days=29)
    both = await pull_bundles()
    assert first < both
    clock.advance(days=3)
    assert await pull_bundles() == both - first


async def test_an_edit_from_before_a_migration_survives_the_first_pull(
    new_synced, git, global_admin
):
    git.commit(REPOSITORY, {"same.yaml": FLOW, "edited.yaml": FLOW})
    synced = await new_synced()
    await synced.api.create_dag("same", FLOW)
    await synced.api.create_dag("edited", FLOW.replace("first", "mine"))
    base = f"sha256:{hashlib.sha256(FLOW.encode()).hexdigest()}"
    items = [
        {"name": name, "file": f"{name}.yaml", "base": base, "isEdited": name == "edited"}
        for name in ("same", "edited")
    ]
    await synced.api.with_token(global_admin).call("PUT", "/imports/sync", {"items": items}, 204)
    await synced.pull()
    assert await synced.states() == {"same": "synced", "edited": "modified"}


@pytest.mark.parametrize(
    ("refuser", "method", "path"),
    [
        ("proxy", "GET", "dagnamespaces/"),
        ("proxy", "GET", "secrets/"),
        ("proxy", "POST", "/dags"),
        ("proxy", "PATCH", "/dags/etl"),
        ("proxy", "DELETE", "/dags/gone"),
        ("proxy", "PATCH", "dagnamespaces/.*/status"),
        ("store", "get", "state.json"),
        ("store", "put", "bundles"),
    ],
)
async def test_a_pull_that_kubernetes_or_the_store_refuses_is_completed_by_the_next(
    new_synced, server, git, refuser, method, path
):
    git.commit(REPOSITORY, {"etl.yaml": FLOW, "gone.yaml": FLOW})
    synced = await new_synced(prune=True)
    await synced.pull()
    changed = FLOW.replace("first", "second")
    commit = git.commit(
        REPOSITORY, {"etl.yaml": changed, "new.yaml": FLOW, "gone.yaml": None, "a.sh": ""}
    )

    getattr(server, refuser).refuse(method, path, times=1)
    await synced.api.refusal("POST", "/sync/pull", 503)
    await synced.pull()
    assert await synced.states() == {"etl": "synced", "new": "synced"}
    assert (await synced.spec("etl"))["description"] == "second"
    assert await synced.status() == {"commit": commit}


async def test_a_pull_whose_record_cannot_be_stored_is_completed_by_the_next(synced, server, git):
    git.commit(REPOSITORY, {"etl.yaml": FLOW.replace("first", "second")})
    server.store.refuse("put", "state.json", times=1)
    await synced.api.refusal("POST", "/sync/pull", 503)
    await synced.pull()
    assert await synced.states() == {"etl": "synced"}


async def test_a_dag_that_admission_refuses_is_reported_as_a_problem_of_its_file(
    synced, server, git
):
    git.commit(REPOSITORY, {"new.yaml": FLOW})
    server.proxy.refuse("POST", "/dags", 422, "A policy forbids it.")
    assert (await synced.pull())["problems"] == ["new.yaml: A policy forbids it."]


async def test_a_damaged_record_is_named_and_not_overwritten(synced, server):
    key = f"{namespace_short_id(synced.tenant.name)}/gitsync/state.json"
    for content, cause in ((b"{", "is damaged"), (b'{"version": 2}', "newer kubedag")):
        await server.store.put(key, content)
        assert cause in await synced.api.refusal("POST", "/sync/pull", 400)
        assert await server.store.get(key) == content


@pytest.mark.parametrize(
    ("module", "function", "method", "path"),
    [
        (pulling, classify_yaml, "POST", "/sync/pull"),
        (pulling, check_draft, "POST", "/sync/pull"),
        (publishing, render_spec, "GET", "/sync/items/etl/diff"),
    ],
)
async def test_another_request_is_answered_while_git_sync_validates(
    synced, git, monkeypatch, module, function, method, path
):
    git.commit(REPOSITORY, {"etl.yaml": FLOW.replace("first", "second")})
    held = HeldFunction(monkeypatch, module, function)
    request = asyncio.create_task(synced.api.call(method, path))
    async with held.blocking():
        assert await synced.states() == {"etl": "synced"}
    await request


async def test_a_file_that_cannot_be_synced_is_named(new_synced, git):
    padding = "#" * (MAX_FILE_BYTES + 1)
    files = {"jobs/report.yaml": FLOW, "rates.csv": gitserver.LFS_POINTER, "a.yaml": "a: 1"}
    git.commit(REPOSITORY, files | {"huge.yaml": FLOW + padding, "data.yaml": padding})
    for link, target in {"report-eu.yaml": "jobs/report.yaml", "b.yaml": "a.yaml"}.items():
        (git.root / REPOSITORY / link).symlink_to(target)
    git.commit(REPOSITORY, {})
    synced = await new_synced()
    await synced.pull()
    status = json.dumps(await synced.api.get("/sync/status"))
    assert await synced.states() == {"report": "synced"}
    for path, cause in {
        "rates.csv": "Git LFS",
        "report-eu.yaml": "a link",
        "huge.yaml": "limit",
    }.items():
        assert re.search(f"{path}.{{1,40}}{cause}", status), status
    assert not re.search(r"\b(b|data)\.yaml", status)


async def test_a_host_that_redirects_a_url_without_its_suffix(new_synced, git):
    git.commit("gitlab/dags", {"etl.yaml": FLOW})
    synced = await new_synced(repository=f"{git.url}/gitlab/dags")
    await synced.pull()
    await synced.set_description("etl", "second")
    await synced.publish("etl")
    assert "second" in git.read("gitlab/dags", "etl.yaml")
