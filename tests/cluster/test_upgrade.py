"""`helm upgrade` from the previous release, while a run is going on. This test runs alone."""

import pytest

from kubedag.resources.pod import runner_container
from tests.cluster import control_plane, rest
from tests.cluster.commands import kubedag
from tests.cluster.runs import HOLD, Run
from tests.conftest import eventually
from tests.testbed import model, node, previous_release, release

pytestmark = pytest.mark.disruptive

IN_FLIGHT = f"""
type: chain
steps:
  - {{id: before, run: echo before the upgrade, output: BEFORE}}
  - {{id: held, run: '{HOLD}'}}
  - {{id: after, container: {{image: '{release.image("busybox")}'}}, run: echo $BEFORE and after, output: AFTER}}
"""
FAILS_ONCE = """
type: chain
steps:
  - {id: first, run: 'echo once >> file; echo from first', output: FIRST}
  - {id: keep, action: artifact.write, with: {path: report.txt, content: kept}}
  - {id: last, run: 'test ${context.attempt.id} = 2 && echo $FIRST $(cat file)', output: LAST}
"""


@pytest.fixture
def previous_installation():
    """The release's own chart and images. Today's are installed again afterwards."""
    images = {
        "image": release.image_values("previous-operator"),
        "runner": {"image": release.image_values("previous-runner")},
    }
    try:
        release.install(images, chart=previous_release.source() / "charts/kubedag")
        wait_for_control_plane("previous-operator")
        yield
    finally:
        release.install()


def wait_for_control_plane(image):
    def images():
        pods = control_plane.pods("operator") + control_plane.pods("server")
        return {pod["spec"]["containers"][0]["image"] for pod in pods}

    eventually(lambda: images() == {release.image(image)}, pause=0.3)


def runner_images(run):
    return sorted(runner_container(pod)["image"] for pod in run.pods)


@pytest.mark.usefixtures("previous_installation")
def test_an_upgrade_during_a_run_loses_nothing(new_team, node_git, node_network, tmp_path):
    node_git.commit(
        "dags", {"synced.yaml": "steps: [{run: cat side.txt, output: SIDE}]", "side.txt": "beside"}
    )
    team = new_team(gitSync={"repository": f"{node_git.url}/dags"})
    root, admin = f"/namespaces/{team.name}", rest.global_admin()
    kubedag("sync", "pull", "-n", team.name)
    hooked = team.apply_dag("steps: [{run: 'true'}]")
    webhook_token = kubedag("webhook", "create", f"{team.name}/{hooked}").stdout.strip()
    with model.serving(tmp_path, node.ADDRESS, model.NODE_PORT, node_network) as scripted:
        scripted.set_replies("An answer from before the upgrade")
        conversation = (
            f"{root}/agent/conversations/"
            + rest.call("POST", f"{root}/agent/conversations", admin, status=201)["id"]
        )
        rest.send("POST", f"{conversation}/messages", admin, {"text": "Hello"})
    failed = team.start(team.apply_dag(FAILS_ONCE, "fails-once"))
    failed.wait_until_finished("Failed", "StepFailed")
    assert failed.wait_until_stored() == ""
    in_flight = team.start(team.apply_dag(IN_FLIGHT, "in-flight"), queue="one").wait_for_log(
        "holding"
    )
    queued = team.start("synced", queue="one").wait_for_reason("WaitingForQueue")

    def stored():
        return {
            "run": rest.call("GET", failed.path, admin),
            "log": kubedag("logs", f"{team.name}/fails-once").stdout,
            "artifacts": rest.call("GET", f"{failed.path}/artifacts", admin),
            "conversation": rest.call("GET", conversation, admin),
            "synced items": rest.call("GET", f"{root}/sync/status", admin)["items"],
        }

    before = stored()
    audit_log_before = rest.audit_log(team.name)
    assert "from before the upgrade" in str(before["conversation"])
    assert "report.txt" in str(before["artifacts"])

    release.install()
    wait_for_control_plane("kubedag-operator")

    assert stored() == before
    assert audit_log_before
    assert set(audit_log_before) <= set(rest.audit_log(team.name))
    in_flight.unblock()
    assert (
        in_flight.wait_until_finished(attempt=1)["outputs"]["AFTER"]
        == "before the upgrade and after"
    )
    assert in_flight.wait_until_stored() == ""
    log = kubedag("logs", f"{team.name}/in-flight").stdout
    assert (
        log == "[before] before the upgrade\n[held] holding\n[after] before the upgrade and after\n"
    )
    assert queued.wait_until_finished(attempt=1)["outputs"] == {"SIDE": "beside"}
    assert kubedag("retry", f"{team.name}/fails-once").stdout == "[last] from first once\n"
    Run(
        team.name, rest.call("POST", f"{root}/webhooks/{hooked}", webhook_token, {})["dagRunId"]
    ).wait_until_finished()

    previous, current = release.image("previous-runner"), release.image("kubedag-runner")
    assert runner_images(in_flight) == [previous]
    assert runner_images(queued) == [current]
    assert runner_images(failed) == [current, previous]
