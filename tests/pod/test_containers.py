"""Steps in containers of the run's pod. The real agent runs as a local process."""

import json
import os

import pytest

from kubedag.cluster import kinds
from tests.envtest.clock import until
from tests.envtest.node import EXITING_IMAGE, MISSING_IMAGE

CONTAINER = "/containers/[^/]+$"


def in_container(command, **container):
    return {"container": {"image": "any"} | container, "run": command, "output": "PRINTED"}


def by_entrypoint(script, **container):
    """A step whose image's entrypoint, which is `sh -c`, gets this script."""
    options = {"image": "any", "container": {"Cmd": [script]}} | container
    return {"action": "docker.run", "with": options, "output": "PRINTED"}


async def start_steps(tenant, node, *steps, **dag):
    return await node.start(await tenant.run({"type": "chain", "steps": list(steps)} | dag))


async def printed_by(pod):
    return (await pod.finish())["outputs"]["PRINTED"]


async def added_containers(pod, admin):
    manifest = await admin.get(kinds.PODS, pod.run.namespace, pod.name)
    return manifest["spec"].get("ephemeralContainers", [])


async def test_a_step_runs_in_a_container_that_is_added_for_it(tenant, node, admin):
    node.server_proxy.drop("PUT", CONTAINER, times=1, after_upstream=True)
    pod = await start_steps(
        tenant, node, in_container("printenv GIVEN; true", env={"GIVEN": "a'b"})
    )
    assert await printed_by(pod) == "a'b"
    assert [container["name"] for container in await added_containers(pod, admin)] == ["step-1"]


async def test_a_commands_exit_code_fails_the_step(tenant, node):
    pod = await start_steps(tenant, node, in_container("true; exit 6"))
    assert "exit code 6" in await pod.step_failure()


async def test_the_dags_own_container_is_on_standby(tenant, node, admin):
    step = {"run": "echo contained", "output": "PRINTED"}
    pod = await start_steps(tenant, node, step, container={"image": "any"})
    assert await printed_by(pod) == "contained"
    assert await added_containers(pod, admin) == []


@pytest.mark.parametrize(("first_command", "added_count"), [("true", 0), ("rm -r in", 1)])
async def test_a_standby_container_is_used_unless_its_mount_was_replaced(
    tenant, node, admin, first_command, added_count
):
    target = node.folder / "mounted"
    pod = await start_steps(
        tenant,
        node,
        {"run": first_command},
        in_container(f"true; ls -d {target}/", volumes=[f"./in:{target}"]),
        files={"in/file": ""},
    )
    assert await printed_by(pod) == f"{target}/"
    assert len(await added_containers(pod, admin)) == added_count


@pytest.mark.parametrize(("mode", "expected"), [("rw", "changed"), ("ro", "made")])
@pytest.mark.parametrize("step_type", [in_container, by_entrypoint])
async def test_a_directory_is_copied_to_a_container_and_back_unless_read_only(
    tenant, node, step_type, mode, expected
):
    target = node.folder / "mounted"
    pod = await start_steps(
        tenant,
        node,
        {"run": "mkdir part; echo made > part/file"},
        step_type(
            f"cat {target}/file; echo changed > {target}/file", volumes=[f"./part:{target}:{mode}"]
        ),
    )
    assert await printed_by(pod) == "made"
    assert pod.path("/workspace/part/file").read_text() == f"{expected}\n"
    assert list(pod.path("/.kubedag-spare").glob("*/*")) == []


@pytest.mark.parametrize(
    ("container", "message"),
    [
        ({"image": MISSING_IMAGE}, "missing cannot be started. ErrImagePull: not found."),
        ({"image": EXITING_IMAGE}, "The container of exiting ended with exit code 3."),
        ({"image": "two words"}, "image: String should match pattern"),
        ({"platform": "linux/s390x"}, "container.platform: the node is linux/"),
        ({"user": "${ROOT}"}, 'container: user "0": in a pod a step is never root'),
        ({"volumes": ["/srv/../var/log:/log"]}, "/var/log would be a path of the host"),
        ({"volumes": ["./file:/file"]}, "/workspace/file is a single file that was not foreseen"),
        ({"volumes": [f"./d{n}:/d{n}" for n in range(17)]}, "container.volumes: the limit is 16."),
    ],
)
async def test_a_container_that_cannot_start_fails_its_step(tenant, node, container, message):
    first = {"run": "touch file; echo 0", "output": "ROOT"}
    pod = await start_steps(tenant, node, first, in_container("true; true", **container))
    assert message in await pod.step_failure()


@pytest.mark.parametrize("method", ["PUT", "GET"])
async def test_a_refused_call_fails_the_step(tenant, node, method):
    node.server_proxy.refuse(method, CONTAINER, 403)
    pod = await start_steps(tenant, node, in_container("true; true", image=MISSING_IMAGE))
    assert await pod.step_failure() == "refused by the test"


async def test_a_command_that_is_killed_with_its_shell_says_so(tenant, node):
    pod = await start_steps(tenant, node, in_container("true; kill -KILL 0"))
    assert "The command was killed with its container" in await pod.step_failure()


async def test_a_container_that_has_died_is_replaced_and_the_run_says_so(tenant, node):
    kill_agent = (
        "pid=$(cat $HOME/../../.kubedag/*/pid); kill -KILL $pid; while kill -0 $pid; do :; done"
    )
    pod = await start_steps(
        tenant, node, {"run": kill_agent}, {"run": "true; true"}, container={"image": "any"}
    )
    [note] = (await pod.finish())["store"]["notes"]
    assert "container had died" in note


async def test_steps_wait_until_the_service_is_ready(tenant, node):
    service = "sleep 0.05; touch $HOME/up; echo listening; sleep 600"
    container = {"startup": "command", "command": ["sh", "-c", service], "log_pattern": "listen"}
    step = {"run": "true; ls $HOME", "output": "PRINTED"}
    pod = await start_steps(tenant, node, step, container={"image": "any"} | container)
    assert await printed_by(pod) == "up"


async def test_a_service_that_ends_before_it_is_ready_fails_the_step(tenant, node):
    container = {"startup": "command", "command": ["echo", "no database"], "log_pattern": "listen"}
    pod = await start_steps(tenant, node, {"run": "true"}, container={"image": "any"} | container)
    assert "did not get ready. It last said: no database" in await pod.step_failure()


async def test_an_entrypoints_arguments_are_not_in_the_pods_spec(tenant, node, admin):
    pod = await start_steps(tenant, node, by_entrypoint("echo private words"))
    assert await printed_by(pod) == "private words"
    assert "private" not in json.dumps(await added_containers(pod, admin))


async def test_an_entrypoint_of_another_user_is_refused(tenant, node, admin):
    step = by_entrypoint("true", container={"Cmd": ["true"], "User": str(os.getuid() + 1)})
    pod = await start_steps(tenant, node, step)
    assert "an entrypoint of another user could not be stopped" in await pod.step_failure()
    assert await added_containers(pod, admin) == []


@pytest.mark.parametrize("step_type", [in_container, by_entrypoint])
async def test_a_stop_signals_the_command(tenant, node, step_type):
    script = "trap 'echo got the signal; exit' TERM; echo holding; while :; do sleep 0.01; done"
    pod = await start_steps(tenant, node, step_type(script))
    await pod.wait_for_log("] holding")
    await pod.stop_run()
    await pod.finish("Aborted")
    assert "] got the signal" in pod.log


@pytest.mark.parametrize("step_type", [in_container, by_entrypoint])
async def test_a_command_that_ignores_the_stop_is_killed(tenant, node, step_type):
    script = "trap 'echo ignored' TERM; echo pid $$; while :; do sleep 0.01; done"
    pod = await start_steps(tenant, node, step_type(script))
    await pod.wait_for_log("] pid ")
    pid = pod.log.partition("] pid ")[2].split()[0]
    await pod.stop_run()
    await pod.wait_for_log("] ignored")
    node.clock.advance(600)
    await pod.finish("Aborted")
    await until(lambda: not is_running(pid))


def is_running(pid):
    """A zombie has no command line."""
    try:
        with open(f"/proc/{pid}/cmdline", "rb") as file:
            return bool(file.read())
    except OSError:
        return False
