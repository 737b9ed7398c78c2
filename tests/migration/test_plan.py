import json
import shutil

import pytest
import yaml

from tests.migration import homes

CONFIG = """
port: 8080
queues: {enabled: true, config: [{name: batch, maxConcurrency: 3}]}
git_sync:
  enabled: true
  repository: https://bot:hunter2@example.com/org/dags
  auth: {type: token, token: "${GITHUB_TOKEN}"}
  auto_sync: {enabled: true, on_startup: true, interval: 60}
"""


@pytest.fixture
def home(project):
    return homes.unpack(project.root)


def test_a_dry_run_needs_no_cluster_and_changes_nothing(project, home):
    before = homes.snapshot(home)
    result = project.cli("migrate", home, "--dry-run")
    assert result.code == 0, result.err
    assert "DAG daily-etl (from Daily_ETL.yaml, scripts/extract.sh) to move" in result.out
    assert "DAG weekly (from weekly.yml, suspended) to move" in result.out
    assert "DAGs to move: 4, runs to move: 4, runs to queue: 1" in result.out
    assert "Passwords" in result.out
    assert "stop Dagu's own scheduler" in result.err
    assert homes.snapshot(home) == before


@pytest.mark.parametrize("given", ["", ".config/dagu", ".local/share/dagu"])
def test_the_xdg_layout_is_read_from_any_of_its_folders(project, home, given):
    user = project.root / "user"
    for root, names in (
        (".config/dagu", ["dags", "base.yaml"]),
        (".local/share/dagu", ["data", "logs", "suspend"]),
    ):
        (user / root).mkdir(parents=True)
        for name in names:
            shutil.move(home / name, user / root)
    printed = project.cli("migrate", user / given, "--dry-run").out
    assert "DAGs to move: 4, runs to move: 4, runs to queue: 1" in printed
    assert "suspended" in printed
    assert "the log is not there" not in printed


def test_manifests_hold_the_settings_and_no_secret(project, home):
    (home / "config.yaml").write_text(CONFIG)
    for name, role, extra_fields in (
        ("dev", "developer", {}),
        ("gone", "admin", {"is_disabled": True}),
        ("system:x", "admin", {}),
    ):
        (home / f"data/users/{name}.json").write_text(
            json.dumps({"username": name, "role": role} | extra_fields)
        )
    result = project.cli("migrate", home, "--output", "out")
    namespace, *bindings = yaml.safe_load_all(project.read("out/namespace.yaml"))
    assert namespace["spec"] == {
        "baseConfig": {"env": [{"REGION": "eu-west"}], "hist_retention_days": 90},
        "queues": [{"name": "batch", "maxConcurrency": 3}],
        "roleBindings": [
            {"role": "admin", "users": ["admin"]},
            {"role": "manager", "users": ["dev"]},
        ],
        "gitSync": {
            "repository": "https://example.com/org/dags",
            "auth": {"tokenEnv": "GITHUB_TOKEN"},
            "autoSync": {"enabled": True, "interval": 60},
        },
    }
    assert [
        (binding["roleRef"]["name"], binding["subjects"][0]["name"]) for binding in bindings
    ] == [
        ("kubedag-admin", "admin"),
        ("kubedag-manager", "dev"),
    ]
    assert all(
        word in result.out
        for word in ('"gone" is disabled', '"system:x"', "config.yaml: port", "create secret")
    )
    assert "hunter2" not in result.out
    assert project.cli("validate", *(project.root / "out").glob("dag-*")).code == 0


def test_what_cannot_move_is_named_and_holds_up_nothing(project, home):
    record = homes.truncate_a_record(home)
    for name, text in {
        "broken.yaml": "steps: [",
        "old/flaky.yaml": "steps: [{run: x}]",
        "notes.txt": "",
    }.items():
        project.write(f"dagu/dags/{name}", text)
    printed = project.cli("migrate", home, "--dry-run").out
    assert "DAGs to move: 4, runs to move: 3, runs to queue: 1" in printed
    for cause in (
        f"{record}: is damaged or cut short",
        "broken.yaml:",
        'would both be the DAG "flaky"',
        "notes.txt",
    ):
        assert cause in printed


def test_a_script_takes_the_files_that_it_sources(project, home):
    project.write("dagu/dags/scripts/extract.sh", '#!/bin/sh\n. "$DIR/lib.sh"\n')
    project.write("dagu/dags/scripts/lib.sh", "echo 42\n")
    assert "scripts/extract.sh, scripts/lib.sh)" in project.cli("migrate", home, "--dry-run").out


def test_a_folder_that_is_no_installation_is_refused(project):
    result = project.cli("migrate", ".", "--dry-run")
    assert (result.code, "holds no Dagu installation" in result.err) == (1, True)


def test_a_configured_folder_is_used_and_an_inner_name_takes_nothing_from_another_file(
    project, home
):
    project.write("team/dags/flaky.yaml", "steps: [{run: x}]")
    project.write("team/dags/zz.yaml", "{name: flaky, steps: [{run: x}]}")
    (project.root / "team/dags/more").symlink_to(home)
    (home / "config.yaml").write_text(
        f"paths: {{dags_dir: {project.root}/team/dags, log_dir: ~nobody-here/logs}}"
    )
    printed = project.cli("migrate", home, "--dry-run").out
    assert all(
        text in printed for text in ("DAGs to move: 2", "run flaky-first", "more: is a link")
    )
