"""A run's pod, and every way in which a run can end."""

import json

from kubedag.cluster import kinds
from tests.cluster.commands import kubectl, kubectl_error
from tests.cluster.kubernetes_api import get_object
from tests.cluster.runs import HOLD, Run
from tests.conftest import eventually
from tests.manifests import unique
from tests.testbed.release import image

EXAMPLE = "examples/sales-report"
WAITING = f"steps: [{{id: wait, run: '{HOLD}'}}]\n"


def test_the_example_reports_its_outputs_and_its_lines_and_never_drifts():
    kubectl("apply", "-f", f"{EXAMPLE}/namespace.yaml")
    kubectl("wait", "--for=condition=Ready", "dagns/team-alpha")
    kubectl("delete", "--ignore-not-found", "--cascade=foreground", "-f", f"{EXAMPLE}/run.yaml")
    kubectl("apply", "-f", EXAMPLE)
    run = Run("team-alpha", "sales-report-first")
    status = run.wait_until_finished(reason="Completed")
    summary = "2026-03-03: 4 orders, 4500 EUR"
    assert status["outputs"] == {"ORDER_COUNT": "4", "REVENUE": "4500", "SUMMARY": summary}
    assert [(s["name"], s["phase"]) for s in status["steps"]] == [
        (name, "Succeeded") for name in ("extract", "count", "revenue", "report", "publish")
    ]
    lines = kubectl(
        "logs", "-n", "team-alpha", "-l", "kubedag.dev/run=sales-report-first", "--tail=-1"
    ).stdout
    assert "[report/write] wrote 2026-03-03.txt for team-alpha\n" in lines
    assert f"[publish] {summary}\n" in lines
    assert kubectl("diff", "-f", EXAMPLE).stdout == ""
    for kind, name in ((kinds.RUNS, run.name), (kinds.DAGS, "sales-report")):
        metadata = get_object(kind, "team-alpha", name)["metadata"]
        assert "finalizers" not in metadata
        assert [
            m.get("subresource") for m in metadata["managedFields"] if m["manager"] == "kubedag"
        ] == ["status"]


def test_kubectl_can_list_select_and_explain(team):
    run = team.run("steps: [{run: 'true'}]")
    run.wait_until_finished()
    dag = run.resource["spec"]["dag"]
    table = kubectl("get", "dr", "-n", team.name, f"--field-selector=spec.dag={dag}").stdout
    assert [line.split()[:5] for line in table.splitlines()[1:]] == [
        [run.name, dag, "Succeeded", "Completed", "1/1"]
    ]
    assert eventually(lambda: "Succeeded" in kubectl("get", "dag", dag, "-n", team.name).stdout)
    assert "Where the step runs" in kubectl("explain", "dag.spec.steps.working_dir").stdout
    assert "Limits on runs at once" in kubectl("explain", "dagns.spec.queues").stdout
    for patch in ({"dag": "other"}, {"params": {"A": "1"}}):
        assert "cannot be changed" in kubectl_error(
            "patch",
            "dagrun",
            run.name,
            "-n",
            team.name,
            "--type=merge",
            "-p",
            json.dumps({"spec": patch}),
        )


def test_a_failed_step_fails_the_run(team):
    run = team.run("steps: [{id: bad, run: echo no disk >&2; exit 3}, {depends: bad, run: 'true'}]")
    status = run.wait_until_finished("Failed", "StepFailed")
    assert run.message == 'step "bad" failed: exit code 3: no disk'
    assert [step["phase"] for step in status["steps"]] == ["Failed", "Skipped"]


def test_params_may_be_numbers_and_bad_ones_are_named(team):
    dag = team.apply_dag(
        "params: [{name: COUNT, type: integer, required: true}]\nsteps: [{run: echo $COUNT, output: OUT}]"
    )
    good, bad = team.start(dag, params={"COUNT": 3}), team.start(dag, params={"COUNT": "x"})
    assert good.wait_until_finished()["outputs"] == {"OUT": "3"}
    bad.wait_until_finished("Failed", "SetupFailed")
    assert bad.message == 'params.COUNT: "x" is not of type integer.'


def test_an_image_that_cannot_be_pulled(team):
    run = team.run(WAITING + "runner: {image: 'localhost/absent:1'}")
    assert "localhost/absent:1" in run.wait_for_reason("ImagePullFailed").message
    run.annotate("stop")
    run.wait_until_finished("Aborted")
    assert eventually(lambda: not run.pods)


def test_a_pod_that_cannot_be_scheduled(team):
    run = team.run(WAITING + "runner: {resources: {limits: {cpu: 100}, requests: {cpu: 20}}}")
    assert "Insufficient cpu" in run.wait_for_reason("Unschedulable").message
    run.annotate("stop")
    run.wait_until_finished("Aborted")
    assert eventually(lambda: not run.pods)


def test_a_quota_fails_a_run_that_waits_too_long_and_lets_a_patient_one_through(new_team):
    team = new_team()
    kubectl("create", "quota", "none", "--hard=pods=0", "-n", team.name)
    kubectl("wait", "quota/none", "--for=jsonpath={.status.hard.pods}=0", "-n", team.name)
    patient = team.run("steps: [{run: 'true'}]").wait_for_reason("QuotaExceeded")
    team.run(WAITING + "runner: {startTimeoutSeconds: 1}").wait_until_finished(
        "Failed", "QuotaExceeded"
    )
    kubectl("delete", "quota", "none", "-n", team.name)
    patient.wait_until_finished()


def test_out_of_memory(team):
    run = team.run("""
        runner: {resources: {limits: {memory: 100Mi}}}
        steps: [{run: "python3 -c 'x = bytearray(b\\"x\\") * 10**9'"}]
    """)
    run.wait_until_finished("Failed", "OutOfMemory")


def test_a_runner_that_dies_without_a_result(team):
    team.run("steps: [{run: kill -USR1 $PPID}]").wait_until_finished("Failed", "RunnerFailed")


def test_deleting_a_run_stops_its_pod(team):
    run = team.run(WAITING).wait_for_log("holding")
    kubectl("delete", "dagrun", run.name, "-n", team.name)
    assert eventually(lambda: not run.pods)


def test_a_stop_runs_the_handlers_and_a_retry_uses_the_frozen_definition(team):
    dag = team.apply_dag(
        WAITING + "handler_on: {abort: {run: echo undoing}, exit: {run: echo bye $DAG_RUN_STATUS}}"
    )
    run = team.start(dag).wait_for_log("holding")
    team.apply_dag("steps: [{run: echo edited}]", dag)
    run.annotate("stop")
    assert run.wait_until_finished("Aborted", "Stopped")["lastHandledStop"] == "1"
    assert "[on_abort] undoing\n" in run.log
    assert "[on_exit] bye aborted\n" in run.log
    run.annotate("retry")
    run.wait_for(lambda status: status["attempt"] == 2 and "startedAt" in status)
    run.unblock()
    assert run.wait_until_finished(attempt=2)["lastHandledRetry"] == "1"
    assert "edited" not in run.log
    assert len(run.pods) == 2


def test_the_dags_retry_policy_makes_further_attempts(team):
    run = team.run("""
        retry_policy: {limit: 3, interval_sec: 1}
        steps: [{run: "test ${context.attempt.id} = 2"}]
    """)
    assert run.wait_until_finished()["attempt"] == 2
    assert sorted(eventually(lambda: len(run.event_reasons) == 2 and run.event_reasons)) == [
        "Completed",
        "StepFailed",
    ]


def test_the_dags_timeout(team):
    team.run(WAITING + "timeout_sec: 1").wait_until_finished("Failed", "TimedOut")


def test_status_stays_small_whatever_the_run_does(team):
    steps = [
        {"run": "head -c 100000 /dev/zero | tr '\\0' x", "output": "BIG"},
        *[{"run": ":"}] * 300,
    ]
    status = team.run(
        {"type": "chain", "steps": [*steps, {"id": "bad", "run": "exit 1"}]}
    ).wait_until_finished("Failed")
    assert len(json.dumps(status)) < 64 * 1024
    assert (status["progress"], status["steps"][-1]["name"]) == ("302/302", "bad")
    assert status["outputs"] == {"BIG": "<100000 characters, too large for status>"}


def test_the_runner_image_has_its_tools_is_not_root_and_reaps_orphans(team):
    status = team.run("""
        type: chain
        steps:
          - run: command -v bash git curl jq ssh && test -s /etc/ssl/certs/ca-certificates.crt
          - run: (sleep 0.05 & echo $! > orphan); while [ -e /proc/$(cat orphan) ]; do sleep 0.1; done
          - run: ls /opt/kubedag/lib/*/site-packages/kubedag_runner/engine/__pycache__/run.*.pyc
          - {run: id -u, output: USER_ID}
    """).wait_until_finished()
    assert status["outputs"] == {"USER_ID": "65532"}


def test_a_map_of_variables_is_resolved_although_kubernetes_sorts_it(team):
    status = team.run(
        "env: {Z: z, M: $Z-m, A: '${env.M}-a'}\nsteps: [{run: echo $A, output: OUT}]"
    ).wait_until_finished()
    assert status["outputs"] == {"OUT": "z-m-a"}


def test_a_secret_comes_from_the_kubelet_and_is_masked(team):
    secret = unique("db")
    team.create_secret(secret, password="hunter2-é")
    spec = "secrets: [{name: PW, provider: kubernetes, key: %s}]\nsteps: [{run: 'echo $PW ${#PW}', output: OUT}]"
    run, missing = team.run(spec % f"{secret}/password"), team.run(spec % "absent/key")
    assert run.wait_until_finished()["outputs"] == {"OUT": "******* 9"}
    assert "hunter2" not in run.log + json.dumps(run.pods)
    missing.wait_until_finished("Failed", "SetupFailed")
    assert 'has no Secret "absent" with the key "key"' in missing.message


def test_sub_dags_of_the_namespace_are_frozen_or_fetched_or_enqueued(team):
    child = team.apply_dag(
        'files: {c.sh: "#!/bin/sh\\necho v1"}\nsteps: [{run: ./c.sh, output: V}]'
    )
    dynamic = team.apply_dag("steps: [{run: echo fetched}]")
    run = team.run(f"""
        type: chain
        steps:
          - run: '{HOLD}'
          - {{id: frozen, run: {child}}}
          - {{run: echo {dynamic}, output: NAME}}
          - {{id: late, action: dag.run, with: {{dag: $NAME}}}}
          - {{action: dag.enqueue, with: {{dag: {child}}}}}
    """).wait_for_log("holding")
    team.apply_dag("steps: [{run: echo v2, output: V}]", child)
    run.unblock()
    run.wait_until_finished()
    assert "[frozen/step_1] v1\n" in run.log
    assert "[late/step_1] fetched\n" in run.log
    [enqueued] = team.runs(child)
    assert enqueued.wait_until_finished()["outputs"] == {"V": "v2"}


def test_a_teams_own_image(team):
    run = team.run(
        f"runner: {{image: '{image('extended-runner')}'}}\nsteps: [{{run: cat /app/config/greeting.txt, output: O}}]"
    )
    assert run.wait_until_finished()["outputs"] == {"O": "from the image"}


def test_a_key_that_kubectl_reads_as_a_boolean_is_refused(team):
    text = "apiVersion: kubedag.dev/v1alpha1\nkind: DAG\nmetadata: {name: bad}\nspec: {params: {n: 1}, steps: [echo]}"
    assert "Put the key in quotes" in kubectl_error("apply", "-n", team.name, "-f", "-", stdin=text)
