"""SSH and SFTP against Debian's sshd. They need root, as the cluster does."""

import json
import os
import signal
import subprocess

import pytest

from tests.conftest import eventually
from tests.manual import example
from tests.testbed import node, sshd

ODD = """a "quoted" dir's $(name)"""


@pytest.fixture(scope="module")
def server():
    with sshd.serving() as running:
        (running.home / ODD).mkdir()
        yield running


def login(server, **changes):
    settings = {
        "host": server.host,
        "port": server.port,
        "user": sshd.USER,
        "key": str(server.key),
        "known_hosts": server.known_hosts,
    }
    return {key: value for key, value in (settings | changes).items() if value is not None}


def workflow(server, *steps, ssh=None, **fields):
    return json.dumps({"ssh": ssh or login(server), "type": "chain", "steps": steps} | fields)


def is_running(text):
    return (
        subprocess.run(
            ["pgrep", "-u", str(sshd.UID), "-f", text], stdout=subprocess.DEVNULL
        ).returncode
        == 0
    )


def test_only_the_steps_directory_counts_and_nothing_is_made_here(project, server):
    steps = [
        {"run": "pwd", "output": "HOME_DIR"},
        {"run": 'echo "$PWD"', "working_dir": "${params.DIR}", "output": "RELATIVE"},
        {
            "action": "ssh.run",
            "with": {"command": "pwd"},
            "working_dir": "~/${params.DIR}",
            "output": "TILDE",
        },
        {"run": "touch ~/ran", "working_dir": str(project.root / "absent")},
    ]
    result = project.start(
        workflow(server, *steps, working_dir="local", params={"DIR": ""}), "--", f"DIR={ODD}"
    )
    assert result.outputs == {
        "HOME_DIR": str(server.home),
        "RELATIVE": str(server.home / ODD),
        "TILDE": str(server.home / ODD),
    }
    assert (result.phase, "can't cd" in result.record["message"]) == ("Failed", True)
    assert not (server.home / "ran").exists()
    assert (sorted(os.listdir(project.root)), os.listdir(project.root / "local")) == (
        ["dag.yaml", "local"],
        [],
    )
    assert "the home directory on the host" in project.cli("dry", "dag.yaml").out


def test_values_stay_data_and_the_host_gets_only_the_variables_that_are_named(project, server):
    script = 'echo "${params.V}" "$NAMED" $HOME\nenv | grep -c UNNAMED || true\n[[ -n bash ]]'
    steps = [
        {"run": script, "output": "A"},
        {"action": "exec", "with": {"command": "echo", "args": ["$V"]}, "output": "B"},
        {"run": "exit 7"},
    ]
    result = project.start(
        workflow(server, *steps, env={"NAMED": "n", "UNNAMED": "u"}, params={"V": ""}),
        "--",
        f"V={ODD}",
    )
    assert result.outputs == {"A": f"{ODD} n {server.home}\n0", "B": ODD}
    assert result.record["steps"][2]["exit_code"] == 7


def test_a_password_or_a_key_comes_from_a_secret_also_through_a_bastion(
    project, server, monkeypatch
):
    monkeypatch.setenv("PASSWORD", sshd.PASSWORD)
    secrets = [
        {"name": "P", "provider": "env", "key": "PASSWORD"},
        {"name": "K", "provider": "file", "key": str(server.key)},
    ]
    with sshd.serving() as inner:
        project.write("../home/.ssh/known_hosts", server.known_hosts + inner.known_hosts)
        bastion = login(server, key="${env.K}", known_hosts=None)
        config = login(inner, key=None, password="${env.P}", known_hosts=None, bastion=bastion)
        old_style = {"executor": {"type": "ssh", "config": config}, "command": "pwd", "output": "A"}
        assert project.start(json.dumps({"secrets": secrets, "steps": [old_style]})).outputs == {
            "A": str(inner.home)
        }


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"known_hosts": None}, "is not known, or has changed"),
        ({"key": None, "password": "wrong"}, "refused the login of deploy"),
        ({"key": "dag.yaml"}, "The SSH key cannot be used"),
        ({"port": 1}, "cannot be reached over SSH"),
    ],
)
def test_a_host_that_cannot_be_trusted_or_entered_fails_the_step_and_the_handlers_run(
    project, server, changes, cause
):
    step = {"action": "ssh.run", "with": login(server, **changes) | {"command": "touch entered"}}
    result = project.start(
        json.dumps({"steps": [step], "handler_on": {"failure": {"run": "echo handled"}}})
    )
    assert cause in result.record["message"]
    assert ("handled" in result.out, (server.home / "entered").exists()) == (True, False)


def test_host_keys_can_be_left_unchecked_on_request(project, server):
    unchecked = login(server, known_hosts=None, strict_host_key=False)
    assert project.start(workflow(server, {"run": "true"}, ssh=unchecked)).phase == "Succeeded"


def test_a_timeout_ends_the_remote_command_and_what_it_started(project, server):
    step = {
        "run": "(trap '' TERM; sleep 7001) & trap 'echo told' TERM; sleep 7002 & wait",
        "timeout_sec": 3,
    }
    result = project.start(workflow(server, step, max_clean_up_time_sec=1))
    assert (result.record["steps"][0]["exit_code"], "told" in result.out) == (124, True)
    assert eventually(lambda: not is_running("sleep 700[12]"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_end_of_the_runner_ends_the_remote_command(project, server, number):
    steps = [
        {"action": "file.write", "with": {"path": "ready", "content": ""}},
        {"run": f"sleep 71{number}"},
    ]
    process = project.spawn(workflow(server, *steps))
    assert eventually(lambda: is_running(f"^sleep 71{number}$"))
    process.send_signal(number)
    process.wait()
    assert eventually(lambda: not is_running(f"sleep 71{number}$"))


def test_files_and_directories_go_there_and_back(project, server):
    project.write(f"job/site/{ODD}/run.sh", "#!/bin/sh\n").chmod(0o755)
    project.write("job/one.txt", "one")

    def copy(direction, source, destination):
        return {
            "action": f"sftp.{direction}",
            "with": {"source": source, "destination": destination},
            "working_dir": "job",
        }

    steps = [
        copy("upload", "site", "~/up"),
        copy("upload", "one.txt", "up/"),
        {"run": "ln -s / up/root"},
        copy("download", "up", "back"),
        copy("download", "absent", "nothing"),
    ]
    result = project.start(workflow(server, *steps))
    assert "absent cannot be copied to nothing: No such file" in result.record["message"]
    back = project.root / "job/back"
    assert sorted(str(p.relative_to(back)) for p in back.rglob("*")) == [
        ODD,
        f"{ODD}/run.sh",
        "one.txt",
    ]
    assert os.access(back / ODD / "run.sh", os.X_OK)
    assert sorted(os.listdir(project.root / "job")) == ["back", "one.txt", "site"]


def test_from_a_pod_with_a_key_from_a_secret(team, node_network):
    with sshd.serving(node.ADDRESS, node_network) as server:
        team.create_secret("ssh", key=server.key.read_text())
        secrets = [{"name": "KEY", "provider": "kubernetes", "key": "ssh/key"}]
        spec = {
            "secrets": secrets,
            "ssh": login(server, key="${env.KEY}"),
            "steps": [{"run": "pwd", "working_dir": "/var/log", "output": "A"}],
        }
        run = team.run(spec)
        assert run.wait_until_finished()["outputs"] == {"A": "/var/log"}
        assert "initContainers" not in run.pods[0]["spec"]


def test_the_manuals_example_in_a_pod(team, node_network):
    with sshd.serving(node.ADDRESS, node_network) as server:
        (script := server.home / "restart.sh").write_text("#!/bin/sh\necho restarted\n")
        script.chmod(0o755)
        (server.home / "app.log").write_text("started\n")
        team.create_secret("deploy", id_ed25519=server.key.read_text())
        own = {
            "app.example.com ssh-ed25519 AAAA...": json.dumps(server.known_hosts),
            "app.example.com": f"{server.host}\n  port: {server.port}",
            "/srv/app": server.home,
            "/var/log": server.home,
        }
        check = "  - {action: file.read, with: {path: logs/app.log}, depends: step_2}"
        run = team.run(example("steps", "sftp.download", own) + check)
        run.wait_until_finished()
    assert ("] restarted" in run.log, "] started" in run.log) == (True, True)
