"""No team can see, start or disturb another's work."""

import json

from kubedag.cluster import kinds
from tests.cluster.commands import kubectl, kubectl_error, kubedag
from tests.cluster.kubernetes_api import call_api, get_object
from tests.cluster.runs import HOLD
from tests.cluster.teams import Team
from tests.conftest import eventually
from tests.manifests import condition, manifest

RANKS = ["stranger", "viewer", "operator", "manager", "admin"]
BINDINGS = kinds.RBAC["RoleBinding"]
SIMPLE = "steps: [{run: 'true'}]"


def actions(team, run):
    """Each action, with the lowest role that may do it in its own namespace. Writes are dry runs."""
    ns, dry = team.name, "?dryRun=All"
    dag, own = run.resource["spec"]["dag"], kinds.NAMESPACES.path("", ns)

    def annotation(name):
        return {"metadata": {"annotations": {f"kubedag.dev/{name}": "1"}}}

    return {
        "list DAGs": ("viewer", "GET", kinds.DAGS.path(ns), None),
        "read a run": ("viewer", "GET", kinds.RUNS.path(ns, run.name), None),
        "read a log": (
            "viewer",
            "GET",
            kinds.PODS.path(ns, run.status["podName"], "log") + "?container=runner",
            None,
        ),
        "read the Namespace": ("viewer", "GET", own, None),
        "start a run": (
            "operator",
            "POST",
            kinds.RUNS.path(ns) + dry,
            manifest("DAGRun", "r", ns, {"dag": dag}),
        ),
        "stop a run": (
            "operator",
            "PATCH",
            kinds.RUNS.path(ns, run.name) + dry,
            annotation("stop"),
        ),
        "retry a run": (
            "operator",
            "PATCH",
            kinds.RUNS.path(ns, run.name) + dry,
            annotation("retry"),
        ),
        "write a DAG": (
            "manager",
            "POST",
            kinds.DAGS.path(ns) + dry,
            manifest("DAG", "d", ns, SIMPLE),
        ),
        "suspend a DAG": (
            "manager",
            "PATCH",
            kinds.DAGS.path(ns, dag) + dry,
            {"spec": {"suspend": True}},
        ),
        "delete a DAG": ("manager", "DELETE", kinds.DAGS.path(ns, dag) + dry, None),
        "delete a run": ("manager", "DELETE", kinds.RUNS.path(ns, run.name) + dry, None),
        "change settings": ("admin", "PATCH", own + dry, {"spec": {"queues": [{"name": "q"}]}}),
        "grant a role": (
            "admin",
            "PATCH",
            own + dry,
            {"spec": {"roleBindings": [{"role": "admin", "users": ["u"]}]}},
        ),
        "narrow the Secrets": ("admin", "PATCH", own + dry, {"spec": {"allowedSecrets": []}}),
        "widen the Secrets": (None, "PATCH", own + dry, {"spec": {"allowedSecrets": ["a", "b"]}}),
        "drop the list of Secrets": (None, "PATCH", own + dry, {"spec": {"allowedSecrets": None}}),
        "allow an account": (None, "PATCH", own + dry, {"spec": {"allowedServiceAccounts": ["x"]}}),
        "delete the Namespace": (None, "DELETE", own + dry, None),
        "create a Namespace": (
            None,
            "POST",
            kinds.NAMESPACES.path() + dry,
            manifest("Namespace", "new"),
        ),
        "list all Namespaces": (None, "GET", kinds.NAMESPACES.path(), None),
        "forge a trigger": (
            None,
            "PATCH",
            kinds.RUNS.path(ns, run.name) + dry,
            annotation("trigger"),
        ),
        "write a run's status": (
            None,
            "PATCH",
            kinds.RUNS.path(ns, run.name, "status") + dry,
            {"status": {}},
        ),
        "write a DAG's status": (
            None,
            "PATCH",
            kinds.DAGS.path(ns, dag, "status") + dry,
            {"status": {}},
        ),
        "write the Namespace's status": (None, "PATCH", f"{own}/status{dry}", {"status": {}}),
        "read Secrets": (None, "GET", f"/api/v1/namespaces/{ns}/secrets", None),
        "delete a pod": (None, "DELETE", kinds.PODS.path(ns, run.status["podName"]) + dry, None),
    }


def test_every_role_against_every_action_in_its_own_and_another_namespace(new_team):
    spelt = {role: role for role in RANKS[1:]} | {"editor": "manager"}
    home = new_team(
        allowedSecrets=["a"], roleBindings=[{"role": r, "serviceAccounts": [r]} for r in spelt]
    )
    other = new_team(allowedSecrets=["a"])
    runs = {team: team.run(SIMPLE) for team in (home, other)}
    tokens = {name: home.create_account(name) for name in (*spelt, "stranger")}
    wrong = []
    for team, run in runs.items():
        run.wait_until_finished()
        for action, (lowest, method, path, body) in actions(team, run).items():
            for name, token in tokens.items():
                may = (
                    team is home
                    and lowest
                    and RANKS.index(spelt.get(name, name)) >= RANKS.index(lowest)
                )
                if (code := call_api(method, path, body, token)[0]) not in (
                    (200, 201) if may else (403,)
                ):
                    wrong.append((name, action, "own" if team is home else "other", code))
    assert wrong == []


def test_nothing_in_a_dagrun_carries_code(team):
    resource = manifest("DAGRun", "r", team.name, {"dag": "d", "steps": [{"run": "id"}]})
    assert 'unknown field "spec.steps"' in kubectl_error("create", "-f", "-", stdin=resource)
    run = team.run("steps: [{run: echo stepped}]", params={"BASH_ENV": "$(echo injected >&2)"})
    run.wait_until_finished("Failed", "SetupFailed")
    assert run.message.startswith("params.BASH_ENV: the DAG has no such parameter.")
    assert "injected" not in run.log


def test_two_namespaces_with_the_same_names_each_see_only_their_own(new_team):
    teams = [new_team(queues=[{"name": "q", "maxConcurrency": 1}]) for _ in range(2)]
    runs = []
    for team in teams:
        team.create_secret("db", key=f"secret-of-{team.name}")
        team.apply_dag(f"steps: [{{run: echo child-of-{team.name} in $DAG_NAMESPACE}}]", "child")
        dag = f"""
            queue: q
            secrets: [{{name: S, provider: kubernetes, key: db/key}}]
            type: chain
            steps:
              - run: test "$S" = "secret-of-$DAG_NAMESPACE"
              - {{action: dag.run, with: {{dag: child}}}}
              - run: '{HOLD}'
        """
        runs.append(team.start(team.apply_dag(dag, "parent"), "same"))
    for team, run in zip(teams, runs, strict=True):
        assert f"child-of-{team.name} in {team.name}" in run.wait_for_log("holding").log
    for run in runs:
        run.unblock()
        run.wait_until_finished()


def test_a_pods_token_is_good_for_its_own_runs_progress_alone(new_team, team):
    home = new_team(defaults={"queue": "q"})
    token_step = "cat /var/run/secrets/kubernetes.io/serviceaccount/token"
    dag = home.apply_dag(f"steps: [{{run: '{HOLD}'}}]")
    mine = home.start(dag).wait_for_log("holding")
    waiting = home.start(dag).wait_for_reason("WaitingForQueue")
    beside = home.start(dag, queue="other").wait_for_log("holding")
    token = kubectl(
        "exec", "-n", home.name, mine.status["podName"], "--", *token_step.split()
    ).stdout
    unbound = kubectl("create", "token", "kubedag-runner", "-n", home.name).stdout.strip()

    def write(run, status, who=token):
        return call_api(
            "PATCH", kinds.RUNS.path(home.name, run.name, "status"), {"status": status}, who
        )[0]

    foreign = team.apply_dag(SIMPLE)
    assert call_api("GET", kinds.DAGS.path(team.name, foreign), who=token)[0] == 403
    assert (
        call_api(
            "POST",
            kinds.RUNS.path(team.name),
            manifest("DAGRun", "r", team.name, {"dag": foreign}),
            token,
        )[0]
        == 403
    )
    assert call_api("GET", f"/api/v1/namespaces/{home.name}/secrets", who=token)[0] == 403
    assert (
        call_api(
            "PATCH",
            kinds.RUNS.path(home.name, beside.name),
            {"metadata": {"labels": {"a": "b"}}},
            token,
        )[0]
        == 403
    )
    assert [write(run, {"phase": "Failed"}) for run in (beside, waiting)] == [403, 403]
    assert write(mine, {"phase": "Failed"}, unbound) == 403
    for field in (
        {"queue": None},
        {"ticket": 1},
        {"podUID": "x"},
        {"finishedAt": "2030-01-01T00:00:00Z"},
    ):
        assert write(mine, field) == 403
    assert write(mine, {"outputs": {"A": "x" * 5000}}) == 422

    # It may lie about its own result, but its slot is not free until its pod has been ended.
    assert write(mine, {"phase": "Succeeded"}) == 200
    mine.wait_for(lambda status: "finishedAt" in status)
    assert waiting.pods == []
    waiting.wait_for_log("holding")
    assert "terminated" in str(mine.pods[0]["status"]["containerStatuses"][-1]["state"])


def test_allow_lists(new_team):
    team = new_team(allowedSecrets=["open"])
    team.create_account("deployer")
    as_deployer = f"{SIMPLE}\nrunner: {{serviceAccountName: deployer}}"
    refused = {
        as_deployer: '"deployer" is not in allowedServiceAccounts',
        SIMPLE
        + "\nsecrets: [{name: A, provider: kubernetes, key: closed/k}]": '"closed" is not in allowedSecrets',
        SIMPLE
        + "\nrunner: {volumes: [{mountPath: /s, secret: {secretName: closed}}]}": '"closed" is not in allowedSecrets',
        SIMPLE
        + "\nsecrets: [{name: A, provider: kubernetes, key: open/k, options: {namespace: other}}]": "its own namespace only",
    }
    for spec, message in refused.items():
        assert message in kubectl_error(
            "apply", "-f", "-", stdin=manifest("DAG", "d", team.name, spec)
        )
    team.configure(allowedServiceAccounts=["deployer"])
    run = team.start(team.apply_dag(as_deployer, "d"))
    run.wait_until_finished()
    assert run.pods[0]["spec"]["serviceAccountName"] == "deployer"
    team.configure(allowedServiceAccounts=[])
    run.annotate("retry")
    run.wait_until_finished("Failed", "NotAllowed", attempt=2)
    assert eventually(
        lambda: condition(get_object(kinds.DAGS, team.name, "d"), "Ready")["reason"] == "NotAllowed"
    )


def test_a_base_config_is_checked_and_inherited(new_team):
    base = {
        "env": [{"name": "TEAM", "value": "alpha"}],
        "logDir": "/logs/alpha",
        "handlerOn": {"exit": {"run": "echo bye $TEAM"}},
    }
    team = new_team(baseConfig=base)
    run = team.run("steps: [{run: 'echo $TEAM ${DAG_RUN_LOG_FILE:0:11}', output: OUT}]")
    assert run.wait_until_finished()["outputs"] == {"OUT": "alpha /logs/alpha"}
    assert "[on_exit] bye alpha" in run.log
    patch = json.dumps({"spec": {"baseConfig": {"timeout_sek": 1}}})
    assert (
        'spec.baseConfig.timeout_sek: unknown field. Did you mean "timeout_sec"?'
        in kubectl_error("patch", "dagns", team.name, "--type=merge", "-p", patch)
    )


def test_deleting_a_namespace_of_either_kind_is_refused_while_it_is_in_use():
    team = Team()
    run = team.run(SIMPLE)
    run.wait_until_finished()
    assert "built in" in kubectl_error("delete", "dagns", "default")
    assert "still has DAGs" in kubectl_error("delete", "dagns", team.name)
    assert "still holds DAGs" in kubectl_error("delete", "namespace", team.name)
    kubectl("delete", "dags", "--all", "-n", team.name)
    assert "still has run history" in kubectl_error("delete", "dagns", team.name)
    kubectl("delete", "dagruns", "--all", "-n", team.name)
    assert "run history" in kubectl_error("delete", "dagns", team.name)
    kubedag("history", "delete", "--all", "-n", team.name)
    kubectl("delete", "dagns", team.name)
    assert eventually(lambda: not get_object(BINDINGS, team.name, "kubedag-runner"))
    assert get_object(kinds.CORE_NAMESPACES, "", team.name)["status"]["phase"] == "Active"
    kubectl("delete", "namespace", team.name, "--wait=false")
