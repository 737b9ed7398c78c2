"""What a run finds in its pod: files from Git, Secrets and scratch directories."""

import hashlib
import io
import json
import tarfile

import pytest

from kubedag.cluster import kinds
from kubedag_runner.names import namespace_short_id
from tests.manifests import manifest
from tests.testbed.gitserver import TOKEN

READ_FILES = [{"run": "cat a.txt b.txt", "output": "READ"}]


@pytest.fixture
def settings(settings):
    return settings.replace(allow_plain_http_git=True)


async def start_synced_dag(tenant, node, *, is_stored):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        for name in ("jobs/a.txt", "jobs/b.txt"):
            entry = tarfile.TarInfo(name)
            entry.size = len(b"synced ")
            archive.addfile(entry, io.BytesIO(b"synced "))
    digest = hashlib.sha256(content.getvalue()).hexdigest()
    if is_stored:
        key = f"{namespace_short_id(tenant.name)}/gitsync/bundles/{digest}"
        await node.server.backend.objects.put(key, content.getvalue())
    synced = json.dumps({"file": "jobs/etl.yaml", "commit": "c" * 40, "bundle": digest})
    spec = {"files": {"b.txt": "inline"}, "steps": READ_FILES}
    dag = manifest("DAG", "etl", tenant.name, spec, annotations={"kubedag.dev/synced": synced})
    await node.admin.create(kinds.DAGS, dag)
    await tenant.wait_for_dag("etl")
    return await node.start(await tenant.start("etl"))


async def test_a_synced_dag_gets_its_files_from_the_store_and_inline_ones_win(tenant, node):
    pod = await start_synced_dag(tenant, node, is_stored=True)
    assert (await pod.finish())["outputs"] == {"READ": "synced inline"}


async def test_a_synced_dag_does_not_run_without_its_files(tenant, node):
    pod = await start_synced_dag(tenant, node, is_stored=False)
    await pod.finish("Failed", "SetupFailed")
    assert pod.termination_message["message"] == (
        'The files of "etl" cannot be had: The stored files cannot be used: '
        "the store no longer has it."
    )


def from_repository(git, **source):
    git.commit("private/flows", {"etl/a.txt": "from ", "etl/b.txt": "git", "other.txt": ""})
    source |= {"repository": f"{git.url}/private/flows.git", "ref": "main", "path": "etl"}
    return {"source": source, "steps": READ_FILES}


async def test_a_source_is_fetched_with_the_secret_that_it_names(tenant, node, git):
    await tenant.create_secret("git-login", username="git", password=TOKEN)
    pod = await node.complete(await tenant.run(from_repository(git, secretName="git-login")))
    assert (await pod.run.status())["outputs"] == {"READ": "from git"}
    assert sorted(path.name for path in pod.path("/workspace").iterdir()) == ["a.txt", "b.txt"]


async def test_a_source_whose_secret_is_missing_names_it(tenant, node, git):
    run = await tenant.run(from_repository(git, secretName="git-login"))
    pod = await node.complete(run, "Failed", "SetupFailed")
    assert 'The Secret "git-login"' in pod.termination_message["message"]
    assert git.requests == []


async def test_a_source_that_refuses_the_pod_fails_the_run(tenant, node, git):
    pod = await node.complete(await tenant.run(from_repository(git)), "Failed", "SetupFailed")
    assert "cannot be had" in pod.termination_message["message"]
    assert not pod.path("/workspace/a.txt").exists()


async def test_a_missing_secret_is_named(tenant, node):
    run = await tenant.run("""
        secrets: [{name: A, provider: kubernetes, key: login/password}]
        steps: [{run: touch marker}]
    """)
    pod = await node.complete(run, "Failed", "SetupFailed")
    assert 'has no Secret "login" with the key "password"' in pod.termination_message["message"]
    assert not pod.path("/workspace/marker").exists()
