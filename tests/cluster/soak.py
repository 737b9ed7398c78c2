"""Many runs through queues and schedules, while every part is killed at seeded times.

Each step notes its start and its end on a volume, so the checks rest on what really ran.
Run as a module, it takes seeds.
"""

import json
import random
import signal
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

from urllib3.exceptions import HTTPError

from kubedag.cluster import kinds
from tests.cluster import control_plane, rest
from tests.cluster.kubernetes_api import call_api, evict, get_object, list_objects
from tests.cluster.runs import Run
from tests.cluster.teams import Team
from tests.conftest import eventually
from tests.manifests import condition, manifest
from tests.testbed import node, release
from tests.testbed.machine import STATE

QUEUES = {"narrow": 2, "wide": 4}
STEPS, LINES = ("a", "b", "c"), 2000
_OUTAGES = (AssertionError, HTTPError, OSError, RuntimeError, KeyError, TypeError)
_NOTE = 'echo "%s $DAG_RUN_ID ${context.attempt.id} %s $(date +%%s.%%N)" >> /ledger/notes'


def _flow(**more):
    def step(name):
        return {
            "id": name,
            "run": f"{_NOTE % ('start', name)}; seq -f '{name} %.0f' {LINES}; sleep 0.3; {_NOTE % ('end', name)}",
        }

    volumes = [{"mountPath": "/ledger", "persistentVolumeClaim": {"claimName": "ledger"}}]
    return {
        "type": "chain",
        "runner": {"volumes": volumes, "podRetries": 20},
        "steps": list(map(step, STEPS)),
    } | more


def retry_through_outage(work, timeout=180):
    """Call `work` until it succeeds, also through an outage of the API server."""

    def attempt():
        try:
            return work()
        except _OUTAGES as error:
            raise AssertionError(repr(error)) from error

    return eventually(attempt, timeout, pause=1)


def _inject_fault(kind, team, generator):
    """Inject one fault, and say which. It raises if there is no pod for it just now."""
    if kind == "api":
        node.kill("kube-apiserver")
        return "killed the API server"
    if kind != "runner":
        pod = control_plane.leader() if kind == "operator" else control_plane.pods("server")[0]
        assert (
            call_api(
                "DELETE",
                kinds.PODS.path(release.NAMESPACE, pod["metadata"]["name"]),
                {"gracePeriodSeconds": 0},
            )[0]
            == 200
        )
        return f"killed the {kind}"
    way = generator.choice(["evicted", "deleted", "killed"])
    pods = [
        p
        for p in list_objects(kinds.PODS, team.name)
        if p["status"]["phase"] == "Running" and "deletionTimestamp" not in p["metadata"]
    ]
    assert pods
    name = (pod := max(pods, key=lambda p: p["metadata"]["creationTimestamp"]))["metadata"]["name"]
    if way == "evicted":
        evict(team.name, name)
    elif way == "deleted":
        call_api("DELETE", kinds.PODS.path(team.name, name))
    else:
        node.signal_container(pod, signal.SIGKILL)
    return f"{way} a runner's pod"


def soak(seed, runs, faults):
    generator = random.Random(seed)
    team = Team(queues=[{"name": name, "maxConcurrency": most} for name, most in QUEUES.items()])
    node.offer_volumes(team.name)
    (ledger := STATE / "volumes" / f"{team.name}-0").chmod(0o777)
    claim = {
        "accessModes": ["ReadWriteOnce"],
        "storageClassName": team.name,
        "resources": {"requests": {"storage": "1Mi"}},
    }
    team.apply(
        {
            "apiVersion": "v1",
            "kind": "PersistentVolumeClaim",
            "metadata": {"name": "ledger"},
            "spec": claim,
        }
    )
    team.apply_dag(_flow(), "work")
    for name in ("tick", "tock"):
        team.apply_dag(
            _flow(schedule="* * * * *", overlap_policy="all", catchup_window="1h", queue="wide"),
            name,
        )
    wanted = {
        f"work-{number}": generator.choice(["narrow", "wide", "wide"]) for number in range(runs)
    }

    def create(name):
        resource = manifest("DAGRun", name, team.name, {"dag": "work", "queue": wanted[name]})
        retry_through_outage(
            lambda: call_api("POST", kinds.RUNS.path(team.name), resource)[0] in (201, 409)
        )

    def ended():
        return sum(
            "finishedAt" in each.get("status", {}) for each in list_objects(kinds.RUNS, team.name)
        )

    with ThreadPoolExecutor(1) as pool:
        creating = pool.map(create, wanted)
        # By progress and not by the clock, so that each falls among runs on any machine.
        for mark, kind in zip(
            sorted(generator.randrange(1, runs * 3 // 4) for _ in faults), faults, strict=True
        ):
            retry_through_outage(lambda mark=mark: ended() >= mark, 600)
            time.sleep(generator.random())
            print(
                f"after {mark} runs: {retry_through_outage(lambda kind=kind: _inject_fault(kind, team, generator))}",
                flush=True,
            )
        list(creating)
    resources = _settle(team)
    notes = [line.split() for line in (ledger / "notes").read_text().splitlines()]
    _check_runs(resources, wanted, notes)
    _check_slots(team, resources)
    _check_queues(resources, notes)
    _check_logs(team, resources)
    attempts = Counter(each["status"]["attempt"] for each in resources.values())
    print(
        f"seed {seed}: {len(resources)} runs passed. By their number of attempts: {dict(attempts)}"
    )
    team.remove()


def _settle(team):
    """Retries what was lost, as its owner would, and waits for the rest."""
    release.wait_until_served()

    def all_done(is_scheduled):
        resources = {each["metadata"]["name"]: each for each in list_objects(kinds.RUNS, team.name)}
        for name, each in resources.items():
            if (
                "finishedAt" in (status := each.get("status", {}))
                and status["phase"] != "Succeeded"
            ):
                if condition(each, "Succeeded")["reason"] != "PodLost":
                    raise ValueError(f"{name} ended wrongly: {status}")
                Run(team.name, name).annotate("retry", status["attempt"])
        for each in resources.values():
            status = each.get("status", {})
            assert (status.get("phase"), "finishedAt" in status) == ("Succeeded", True), each
            if status["store"]["state"] == "Incomplete":
                raise ValueError(f"{each['metadata']['name']} was not stored whole: {status}")
            assert status["store"]["state"] == "Complete", each
        assert not is_scheduled or any(name.startswith("tick-") for name in resources)
        return resources

    retry_through_outage(lambda: all_done(True), 900)
    for name in ("tick", "tock"):
        call_api("PATCH", kinds.DAGS.path(team.name, name), {"spec": {"suspend": True}})
        team.wait_for_dag(name)
    return retry_through_outage(lambda: all_done(False), 300)


def _check_runs(resources, wanted, notes):
    assert wanted.keys() <= resources.keys(), "a run was lost"
    starts = Counter(
        (run, int(attempt), step) for kind, run, attempt, step, _ in notes if kind == "start"
    )
    assert max(starts.values()) == 1, f"an attempt ran twice: {starts.most_common(1)}"
    ends = {(run, step) for kind, run, _, step, _ in notes if kind == "end"}
    assert ends == {(run, step) for run in resources for step in STEPS}, (
        "a run succeeded without its steps"
    )
    for name, each in resources.items():
        if "lastHandledRetry" not in each["status"]:
            # A pod's loss repeats at most the step that it cut short.
            count = sum(1 for run, _, _ in starts if run == name)
            assert count <= len(STEPS) + each["status"].get("resumptions", 0), (
                f"{name} repeated a finished step"
            )


def _check_slots(team, resources):
    for name in ("tick", "tock"):
        slots = sorted(
            datetime.fromisoformat(each["metadata"]["annotations"]["kubedag.dev/scheduled-at"])
            for each in resources.values()
            if each["spec"]["dag"] == name
        )
        dag = get_object(kinds.DAGS, team.name, name)
        first = datetime.fromisoformat(dag["metadata"]["creationTimestamp"]).replace(
            second=0
        ) + timedelta(minutes=1)
        assert slots == [first + timedelta(minutes=n) for n in range(len(slots))], (
            "a slot was missed or doubled"
        )
        paused = datetime.fromisoformat(dag["status"]["schedule"]["checkedUntil"])
        assert paused - slots[-1] < timedelta(seconds=65), "the last slots were missed"


def _check_queues(resources, notes):
    times = defaultdict(list)
    for _, run, attempt, _, moment in notes:
        times[run, attempt].append(float(moment))
    for queue, most in QUEUES.items():
        spans = [
            each for (run, _), each in times.items() if resources[run]["status"]["queue"] == queue
        ]
        busiest = max(
            sum(min(other) <= min(span) <= max(other) for other in spans) for span in spans
        )
        assert busiest <= most, f"{busiest} runs were in the queue {queue} at once"


def _check_logs(team, resources):
    root, token = f"/namespaces/{team.name}/dag-runs", rest.global_admin()
    for name, each in resources.items():
        for attempt in range(1, each["status"]["attempt"] + 1):
            path = f"{root}/{each['spec']['dag']}/{name}"
            nodes = rest.call("GET", f"{path}?attempt={attempt}", token)["dagRunDetails"]["nodes"]
            finished = [node["step"]["name"] for node in nodes if node["phase"] == "Succeeded"]
            for step in finished:
                log = rest.send(
                    "GET", f"{path}/steps/{step}/log/download?attempt={attempt}", token
                ).text
                assert log == "".join(f"{step} {n}\n" for n in range(1, LINES + 1)), (
                    name,
                    attempt,
                    step,
                )
        assert finished == list(STEPS), json.dumps(each)


if __name__ == "__main__":
    release.bring_up()
    for number in map(int, sys.argv[1:]):
        plan = ["runner"] * 18 + ["operator", "server"] * 3 + ["api"] * 2
        soak(number, 300, random.Random(number).sample(plan, len(plan)))
