"""History, logs and retries that outlive the pod. They use only the command line and a kubeconfig."""

import json

import pytest

from kubedag.cluster import kinds
from tests.cluster.commands import kubectl, kubectl_error, kubedag
from tests.cluster.kubernetes_api import create_object
from tests.cluster.runs import HOLD, Run
from tests.conftest import eventually
from tests.manifests import manifest
from tests.manual import example

HERE = "{kubernetes.io/os: linux}"
FAILS_ONCE = """
type: chain
working_dir: /data/etl
steps:
  - {id: fetch, run: 'echo "$HOSTNAME" | tee rows.csv /tmp/copy $DAG_RUN_WORK_DIR/copy', output: POD}
  - {id: load, action: dag.run, with: {dag: loader, params: 'TRY=same'}}
  - {id: check, run: 'cat rows.csv /tmp/copy $DAG_RUN_WORK_DIR/copy ${fetch.stdout} loaded; echo "$POD"', output: SEEN}
dags:
  - name: loader
    type: chain
    steps:
      - {id: first, run: 'echo "$HOSTNAME" > loaded'}
      - {id: second, run: 'test ${context.attempt.id} -gt 1 || { echo "no database" >&2; exit 3; }'}
"""


def status(team, dag, *words, **options):
    return json.loads(
        kubedag("status", f"{team.name}/{dag}", "-o", "json", *words, **options).stdout
    )


def history(team, *words):
    return json.loads(kubedag("history", "-n", team.name, "-o", "json", *words).stdout)


def test_a_failed_run_is_read_by_a_viewer_and_retried_by_an_operator_after_its_pod_is_gone(
    new_team,
):
    team = new_team()
    viewer, operator, dag = (
        team.add_member("viewer"),
        team.add_member("operator"),
        team.apply_dag(FAILS_ONCE),
    )
    run = team.start(dag)
    first_pod = run.wait_until_finished("Failed")["podName"]
    kubectl("delete", "pod", first_pod, "-n", team.name)

    logs = kubedag("logs", f"{team.name}/{dag}", who=viewer).stdout
    assert logs == f"[fetch] {first_pod}\n[load/second] no database\n"
    assert (
        kubedag("logs", dag, "-n", team.name, "--step", "fetch", who=viewer).stdout
        == f"{first_pod}\n"
    )
    assert (
        "takes the role operator"
        in kubedag("retry", f"{team.name}/{dag}", who=viewer, code=1).stderr
    )

    kubedag("retry", f"{team.name}/{dag}", who=operator)
    assert run.wait_until_finished(attempt=2)["podName"] != first_pod
    assert run.status["outputs"]["SEEN"].split() == [first_pod] * 6
    assert "[fetch]" not in run.log
    assert run.wait_until_stored() == ""
    assert status(team, dag, "--attempt", "1", who=viewer)["phase"] == "Failed"


def test_history_outlives_the_dagrun_and_the_dag_and_can_still_be_retried(new_team):
    team = new_team()
    run = team.start(dag := team.apply_dag(FAILS_ONCE), "nightly")
    first_pod = run.wait_until_finished("Failed")["podName"]
    run.wait_until_stored()
    kubectl("delete", "dagruns,dags", "--all", "-n", team.name, "--cascade=foreground")
    assert [(r["run_id"], r["phase"]) for r in history(team)] == [("nightly", "Failed")]
    assert "kubedag history delete" in kubectl_error("delete", "dagns", team.name)

    kubedag("retry", f"{team.name}/{dag}", "-r", "nightly")
    assert run.wait_until_finished(attempt=2)["outputs"]["SEEN"].split() == [first_pod] * 6
    assert [(r["attempt"], r["phase"]) for r in history(team)] == [(2, "Succeeded")]

    assert kubedag("history", "delete", "--all", "-n", team.name).stdout == "Deleted 1 run.\n"
    assert (history(team), run.resource) == ([], None)
    assert "has no runs" in kubedag("logs", f"{team.name}/{dag}", code=1).stderr


def test_retention_removes_history_with_the_dagruns(new_team):
    team = new_team()
    dag = team.apply_dag("{hist_retention_runs: 1, steps: [{run: 'true'}]}")
    team.start(dag).wait_until_finished()
    kept = team.start(dag)
    kept.wait_until_finished()
    assert eventually(lambda: [r["run_id"] for r in history(team)] == [kept.name])


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        ("truncate -s 300M big", "larger than the limit of 256 MiB"),
        ("echo $KEY > key", "/workspace/key holds a secret"),
    ],
)
def test_a_workspace_that_cannot_be_kept_is_reported_and_the_retry_starts_over(team, work, cause):
    team.create_secret("key", key="hunter2-hunter2")
    secrets = "secrets: [{name: KEY, provider: kubernetes, key: key/key}]"
    run = team.run(
        f"type: chain\n{secrets}\nsteps: [{{id: a, run: '{work}; echo ran'}}, {{run: 'test ${{context.attempt.id}} -gt 1'}}]"
    )
    run.wait_until_finished("Failed")
    assert cause in run.wait_until_stored()
    result = kubedag("retry", f"{team.name}/{run.resource['spec']['dag']}")
    assert "[a] ran" in result.stdout
    assert (
        "note: Every step runs again, because the workspace of attempt 1 was not kept"
        in result.stderr
    )
    assert cause in run.wait_until_stored()


def test_a_run_that_never_had_a_pod_or_lost_it_is_in_the_history(team):
    never = team.run("{runner: {image: 'NOT-an-image'}, steps: [{run: 'true'}]}")
    lost, deleted = (
        team.run(f"steps: [{{id: a, run: '{HOLD}'}}]").wait_for_log("holding") for _ in "ab"
    )
    dags = [run.resource["spec"]["dag"] for run in (never, lost, deleted)]
    for dag in dags[1:]:
        eventually(lambda dag=dag: kubedag("logs", f"{team.name}/{dag}").stdout == "[a] holding\n")
    lost.kill_runner()
    kubectl("delete", "dagrun", deleted.name, "-n", team.name)
    never.wait_until_finished("Failed", "ImagePullFailed")
    assert "The pod ended before all was stored" in lost.wait_until_stored("Incomplete")
    records = [status(team, dag) for dag in dags]
    assert [r["reason"] for r in records] == ["ImagePullFailed", "PodLost", "Deleted"]
    assert records[1]["steps"][0]["phase"] == "Aborted"
    assert kubedag("logs", f"{team.name}/{dags[2]}").stdout == "[a] holding\n"


def test_large_logs_and_artifacts_arrive_whole_and_without_secrets(team):
    team.create_secret("key", key="hunter2-hunter2")
    dag = team.apply_dag(
        """
        secrets: [{name: KEY, provider: kubernetes, key: key/key}]
        log_dir: /tmp/elsewhere
        steps:
          - {id: loud, run: seq 1 700000, stdout: {artifact: "all/numbers é.txt"}}
          - {id: leak, run: 'echo "key $KEY" > "$DAG_RUN_ARTIFACTS_DIR/leak"; ln -s /etc/passwd "$DAG_RUN_ARTIFACTS_DIR/link"'}
        """
    )
    team.start(dag).wait_until_stored()
    numbers, target = "".join(f"{n}\n" for n in range(1, 700_001)), f"{team.name}/{dag}"
    assert kubedag("logs", target, "--step", "loud").stdout == numbers
    assert kubedag("logs", target, "--tail", "1").stdout == "[loud] 700000\n"
    assert [a["path"] for a in json.loads(kubedag("artifacts", target, "-o", "json").stdout)] == [
        "all/numbers é.txt",
        "leak",
    ]
    assert kubedag("artifacts", target, "all/numbers é.txt").stdout == numbers
    assert kubedag("artifacts", target, "leak").stdout == "key *******\n"


def test_a_sub_dag_gets_its_own_pod_with_its_callers_files_while_the_caller_holds_the_only_slot(
    new_team,
):
    team = new_team(defaults={"queue": "one"})
    team.apply_dag(
        """
        runner: {resources: {limits: {memory: 300Mi}}}
        files: {tool.sh: "#!/bin/sh\\necho own\\n"}
        type: chain
        steps:
          - {id: work, run: 'echo $ITEM $N $(cat input) $(/workspace/tool.sh) $PWD $HOSTNAME', output: GOT}
          - {run: 'test $ITEM = a -o ${context.attempt.id} -gt 1'}
        """,
        "child",
    )
    parent = team.apply_dag(
        """
        files: {tool.sh: "#!/bin/sh\\necho callers\\n"}
        working_dir: /data/job
        type: chain
        steps:
          - {run: echo made > input}
          - {id: fan, action: dag.run, with: {dag: child, params: 'N=n${ITEM}'}, parallel: [a, b], output: ALL}
        """
    )
    run = team.start(parent)
    run.wait_until_finished("Failed")
    kubedag("retry", f"{team.name}/{parent}")
    got = [
        each["GOT"].split()
        for each in json.loads(run.wait_until_finished(attempt=2)["outputs"]["ALL"])["outputs"]
    ]
    assert [words[:5] for words in got] == [
        [item, f"n{item}", "made", "own", "/data/job"] for item in "ab"
    ]
    assert all(words[5].startswith("child-") and words[5].endswith("-1") for words in got)
    assert sorted(child.status["attempt"] for child in team.runs("child")) == [1, 2]
    assert [r["run_id"] for r in history(team)] == [run.name]
    kubectl("delete", "dagrun", run.name, "-n", team.name, "--cascade=foreground")
    assert eventually(lambda: not team.runs("child"))
    assert "[fan[1]/work] b nb made own" in kubedag("logs", f"{team.name}/{parent}").stdout


@pytest.mark.parametrize("how", ["stop", "timeout", "lost"])
def test_the_end_of_a_caller_reaches_the_sub_dags_pod(team, how):
    child = team.apply_dag(
        f"{{steps: [{{run: '{HOLD}'}}], handler_on: {{exit: {{run: echo tidied}}}}}}"
    )
    limit = 30 if how == "timeout" else 0
    call = f"{{action: dag.run, with: {{dag: {child}}}, worker_selector: {HERE}, timeout_sec: {limit}, continue_on: failed}}"
    run = team.run(f"{{type: chain, steps: [{call}, {{run: '{HOLD}'}}]}}")
    [below] = eventually(lambda: team.runs(child))
    assert below.wait_for_log("holding").pods[0]["spec"]["nodeSelector"] == {
        "kubernetes.io/os": "linux"
    }
    if how == "stop":
        run.annotate("stop")
    elif how == "lost":
        run.kill_runner()
    below.wait_until_finished("Aborted", "Stopped")
    assert "tidied" in below.log
    if how == "timeout":
        run.unblock()
    run.wait_until_finished(
        {"stop": "Aborted", "timeout": "PartiallySucceeded", "lost": "Failed"}[how]
    )


def test_a_run_records_who_started_it_and_nobody_can_forge_that(new_team):
    team = new_team()
    token, dag = (
        team.add_member("operator"),
        team.apply_dag("steps: [{run: 'echo ${context.trigger.actor}', output: BY}]"),
    )
    user = json.loads(kubectl("auth", "whoami", "-o", "json", who=token).stdout)["status"][
        "userInfo"
    ]["username"]
    forged = manifest("DAGRun", "forged", team.name, {"dag": dag})
    forged["metadata"]["annotations"] = {"kubedag.dev/started-by": "the-boss"}
    create_object(kinds.RUNS, forged, who=token)
    kubedag("start", f"{team.name}/{dag}", who=token)
    assert Run(team.name, "forged").wait_until_finished()["outputs"]["BY"] == user
    assert [r["started_by"] for r in history(team)] == [user, user]
    for who in (token, None):
        for change in ("kubedag.dev/started-by=the-boss", "kubedag.dev/started-by-"):
            assert "cannot be changed" in kubectl_error(
                "annotate", "--overwrite", "-n", team.name, "dagrun/forged", change, who=who
            )
    for name in ("call", "stored-at", "resumes"):
        assert "only kubedag sets" in kubectl_error(
            "annotate", "-n", team.name, "dagrun/forged", f"kubedag.dev/{name}=1", who=token
        )


def test_logs_keep_the_order_and_the_times_of_both_streams(team):
    dag = team.apply_dag(
        "steps: [{id: a, run: 'echo one; sleep 0.5; echo two >&2; sleep 0.5; echo three'}]"
    )
    team.start(dag).wait_until_stored()
    target = f"{team.name}/{dag}"
    lines = [line.split() for line in kubedag("logs", target, "--timestamps").stdout.splitlines()]
    assert [text for _, _, text in lines] == ["one", "two", "three"]
    assert kubedag("logs", target, "--since", lines[1][1]).stdout == "[a] two\n[a] three\n"
    assert kubedag("logs", target, "--stream", "stderr").stdout == "[a] two\n"


def test_a_run_over_the_limit_leaves_the_cluster_and_is_retried_from_the_history(new_team):
    team = new_team()
    kubedag(*example("storage", "--store-size", {"team-alpha": team.name}).split()[1:])
    kubedag("namespace", "update", team.name, "--max-finished-runs", "0")
    run = team.start(dag := team.apply_dag(FAILS_ONCE))
    first_pod = run.wait_until_finished("Failed")["podName"]
    eventually(lambda: run.resource is None, pause=0.5)
    retried = kubedag("retry", f"{team.name}/{dag}")
    assert retried.stdout.count(first_pod) == 6
    assert " of 5 GiB, " in kubedag("namespace", "get", team.name).stdout


def test_sub_dags_in_their_own_pods_resume_from_the_store_once_their_dagruns_are_gone(new_team):
    team = new_team()
    team.apply_dag(
        """
        runner: {resources: {limits: {memory: 300Mi}}}
        type: chain
        steps:
          - {id: first, run: echo first of $ITEM}
          - {id: last, run: 'echo attempt ${context.attempt.id}; test $ITEM = a -o ${context.attempt.id} -gt 1'}
        """,
        "child",
    )
    dag = team.apply_dag(
        "steps: [{id: fan, action: dag.run, with: {dag: child}, parallel: [a, b]}]"
    )
    run = team.start(dag)
    run.wait_until_finished("Failed")
    run.wait_until_stored()
    kubectl("delete", "dagrun", run.name, "-n", team.name)
    assert kubedag("retry", f"{team.name}/{dag}").stdout.count("first of b") == 0
    [resumed] = team.runs("child")
    assert (resumed.status["attempt"], resumed.status["phase"]) == (2, "Succeeded")
    earlier = kubedag("logs", f"{team.name}/{dag}", "--attempt", "1").stdout
    assert ("[fan[1]/last] attempt 1" in earlier, "attempt 2" in earlier) == (True, False)
