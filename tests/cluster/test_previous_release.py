"""The previous release's runner under today's control plane, as in an image that a team built on it."""

from kubedag.cluster import kinds
from kubedag.resources.pod import runner_container
from tests.cluster.commands import kubedag
from tests.cluster.kubernetes_api import evict, get_object
from tests.cluster.test_lost_pods import FLOW, in_attempt
from tests.testbed import release

PREVIOUS = f"runner: {{image: '{release.image('previous-runner')}'}}\n"


def test_it_reports_stores_resumes_and_is_retried(team):
    fails_once = FLOW.replace("echo $FIRST", "test ${context.attempt.id} = 3; echo $FIRST")
    run = team.start(dag := team.apply_dag(fails_once.replace("rm -f file", "'true'") + PREVIOUS))
    assert evict(team.name, run.wait_for_log("holding").status["podName"]) == 201
    in_attempt(run, 2).unblock()
    run.wait_until_finished("Failed", "StepFailed")
    assert run.wait_until_stored() == ""
    assert kubedag("retry", f"{team.name}/{dag}").stdout == "[last] from first once\n"
    assert run.wait_until_finished(attempt=3)["outputs"]["LAST"] == "from first once"


def test_it_drives_containers_and_jobs_and_hands_its_files_to_a_runner_of_today(team):
    busybox = release.image("busybox")
    inner = team.apply_dag(
        "worker_selector: {kubernetes.io/os: linux}\nsteps: [{run: cat given, output: READ}]"
    )
    run = team.run(f"""{PREVIOUS}
files: {{given: handed over}}
steps:
  - {{container: {{image: '{busybox}'}}, run: echo contained, output: A}}
  - {{action: k8s.run, with: {{image: '{busybox}', command: echo apart}}, output: B}}
  - {{action: dag.run, with: {{dag: {inner}}}, output: C}}
  - {{action: artifact.write, with: {{path: kept.txt, content: kept}}}}
""")
    outputs = run.wait_until_finished()["outputs"]
    assert (outputs["A"], outputs["B"], "handed over" in outputs["C"]) == (
        "contained",
        "apart",
        True,
    )
    assert run.wait_until_stored() == ""
    assert "kept.txt" in kubedag("artifacts", f"{team.name}/{run.resource['spec']['dag']}").stdout
    # A run's pods may still include that of its Job.
    names = [each.status["podName"] for each in (run, *team.runs(inner))]
    pods = [get_object(kinds.PODS, team.name, name) for name in names]
    images = [runner_container(pod)["image"] for pod in pods]
    assert images == [release.image("previous-runner"), release.image("kubedag-runner")]
