"""From a new DAGRun to its pod, also when the API server refuses, delays or drops a call."""

import pytest

from kubedag.cluster import kinds
from tests.envtest.clock import until
from tests.envtest.tenant import ONE_STEP, Run, Tenant
from tests.manifests import condition, manifest

QUOTA = (
    'pods "p" is forbidden: exceeded quota: none, requested: pods=1, used: pods=0, limited: pods=0'
)
WITH_VOLUME = ONE_STEP + "\nrunner: {workspace: {size: 1Gi}}"
WRITES = "POST|PATCH|PUT|DELETE"


async def test_a_new_run_gets_a_plan_and_a_pod_for_one_write_of_its_status(tenant, operator):
    run = await tenant.run()
    pod = await run.wait_for_pod()
    await operator.settle()

    resource = await run.get()
    assert resource["status"]["podUID"] == pod["metadata"]["uid"]
    assert (await run.condition())["reason"] == "Starting"
    assert pod["metadata"]["ownerReferences"][0]["uid"] == resource["metadata"]["uid"]
    assert len(operator.proxy.calls_to("PATCH", f"/dagruns/{run.name}/status")) == 1
    assert len(operator.proxy.calls_to("POST", "/configmaps|/pods")) == 2


async def test_the_operator_adds_no_finalizer_and_no_annotation(tenant, finish):
    run = await tenant.run()
    await finish(run)
    await run.wait_until_finished("Succeeded")

    resource = await run.get()
    dag = await tenant.wait_for_dag(resource["spec"]["dag"])
    for metadata in (resource["metadata"], dag["metadata"], (await tenant.get())["metadata"]):
        assert "finalizers" not in metadata
        assert set(metadata.get("annotations", {})) <= {"kubedag.dev/started-by"}
    assert resource["metadata"]["annotations"]["kubedag.dev/started-by"] == "admin"


async def test_a_run_waits_for_a_dag_that_is_applied_after_it(tenant):
    run = await tenant.start("late")
    assert (await run.wait_for_reason("DAGNotFound"))["phase"] == "Queued"
    assert await run.pods() == []

    await tenant.apply_dag(name="late")
    await run.wait_for_pod()


async def test_a_run_waits_until_its_namespace_is_enabled(admin, operator):
    await admin.create(kinds.CORE_NAMESPACES, {"metadata": {"name": "plain"}})
    await admin.create(kinds.DAGS, manifest("DAG", "d", "plain", ONE_STEP))
    await admin.create(kinds.RUNS, manifest("DAGRun", "r", "plain", {"dag": "d"}))
    run = Run(admin, "plain", "r")
    await run.wait_for_reason("NamespaceNotReady")
    dag = await Tenant(admin, "plain").wait_for_dag("d")
    assert "kind: Namespace" in condition(dag, "Ready")["message"]
    assert await run.pods() == []

    await Tenant.create(admin, "plain")
    await run.wait_for_pod()


@pytest.mark.parametrize(
    ("method", "path"),
    [
        ("POST", "/configmaps"),
        ("POST", "/persistentvolumeclaims"),
        ("POST", "/pods"),
        ("PATCH", "/dagruns/.*/status"),
    ],
)
@pytest.mark.parametrize("fault", ["error", "throttled", "lost request", "lost answer"])
async def test_a_failed_call_is_repeated_and_makes_no_second_object(
    admin, tenant, operator, clock, method, path, fault
):
    dag = await tenant.apply_dag(WITH_VOLUME)
    if fault.startswith("lost"):
        rule = operator.proxy.drop(method, path, times=1, after_upstream=fault == "lost answer")
    else:
        rule = operator.proxy.refuse(method, path, 500 if fault == "error" else 429, times=1)
    run = await tenant.start(dag)
    await rule.wait_for_hits()

    await clock.advance_until(lambda: _has_pod_in_status(run), step=0.1)
    assert (await run.status())["attempt"] == 1
    for kind in (kinds.PODS, kinds.CONFIG_MAPS, kinds.VOLUME_CLAIMS):
        assert len(await admin.list(kind, tenant.name)) == 1


async def _has_pod_in_status(run):
    return "podUID" in await run.status()


async def test_a_pod_from_before_a_crash_is_adopted_although_its_dag_is_gone(
    admin, tenant, operator
):
    dag = await tenant.apply_dag()
    fault = operator.proxy.refuse("PATCH", "/dagruns/.*/status")
    run = await tenant.start(dag)
    await fault.wait_for_hits()
    [pod] = await run.pods()
    await operator.stop()
    await admin.delete(kinds.DAGS, tenant.name, dag)
    fault.clear()

    await operator.start()
    assert (await run.wait_for_pod())["metadata"]["uid"] == pod["metadata"]["uid"]


async def test_the_first_frozen_plan_counts_although_the_dag_changed_before_the_pod(
    admin, tenant, operator, clock
):
    dag = await tenant.apply_dag(ONE_STEP + "\nrunner: {image: first}")
    fault = operator.proxy.refuse("POST", "/pods")
    run = await tenant.start(dag)
    await fault.wait_for_hits()
    await tenant.apply_dag(ONE_STEP + "\nrunner: {image: second}", dag)
    fault.clear()
    clock.advance(20)

    assert (await run.wait_for_pod())["spec"]["containers"][0]["image"] == "first"


@pytest.mark.parametrize("path", ["/pods", "/configmaps", "/persistentvolumeclaims"])
async def test_a_quota_keeps_a_run_waiting_until_it_frees_up(tenant, operator, clock, path):
    fault = operator.proxy.refuse("POST", path, 403, QUOTA)
    run = await tenant.run(WITH_VOLUME)
    await run.wait_for_reason("QuotaExceeded")
    assert (await run.condition())["message"] == QUOTA
    assert await run.pods() == []

    fault.clear()
    await clock.advance_until(lambda: _has_pod_in_status(run))


async def test_a_quota_fails_the_run_at_its_start_deadline(tenant, operator, clock):
    operator.proxy.refuse("POST", "/pods", 403, QUOTA)
    run = await tenant.run(ONE_STEP + "\nrunner: {startTimeoutSeconds: 100}")
    await run.wait_for_reason("QuotaExceeded")
    await operator.settle()
    clock.advance(102)

    await run.wait_until_finished("Failed", "QuotaExceeded")
    assert await until(run.event_reasons) == ["QuotaExceeded"]


@pytest.mark.parametrize(
    ("code", "message"),
    [(422, "spec.containers[0].image: Invalid value"), (403, 'violates PodSecurity "restricted"')],
)
async def test_a_pod_that_will_never_be_accepted_fails_the_run_at_once(
    tenant, operator, code, message
):
    fault = operator.proxy.refuse("POST", "/pods", code, message)
    run = await tenant.run()
    await run.wait_until_finished("Failed", "PodRefused")
    assert (await run.condition())["message"] == message
    assert fault.hits == 1


async def test_a_slow_call_in_one_namespace_delays_no_other(admin, tenant, operator):
    other = await Tenant.create(admin)
    fault = operator.proxy.delay("POST", f"/namespaces/{tenant.name}/pods")
    slow = await tenant.run()
    await fault.wait_for_hits()

    await (await other.run()).wait_for_pod()
    assert await slow.pods() == []
    fault.clear()
    await slow.wait_for_pod()


async def test_a_dag_that_was_applied_while_the_webhook_was_down_fails_its_run(
    admin, tenant, operator
):
    await operator.stop()
    broken = manifest("DAG", "broken", tenant.name, "steps: [{run: x, depends: nothing}]")
    await admin.create(kinds.DAGS, broken)
    run = await tenant.start("broken")
    await operator.start()

    await run.wait_until_finished("Failed", "InvalidDAG")
    stalled = condition(await tenant.wait_for_dag("broken"), "Stalled")
    assert (stalled["status"], stalled["reason"]) == ("True", "Invalid")
    assert stalled["message"].startswith("spec.steps[0].depends: ")
    assert await run.pods() == []


async def test_a_document_that_the_dag_lacks_is_named(tenant):
    run = await tenant.run(
        ONE_STEP + "\ndags: [{name: report, steps: [{run: x}]}]", document="reprot"
    )
    await run.wait_until_finished("Failed", "InvalidDAG")
    assert (await run.condition())["message"] == 'spec.dags has no "reprot". Did you mean "report"?'


async def test_a_retry_fails_when_the_frozen_plan_is_gone_from_the_store_too(
    admin, tenant, operator, finish, clock, server_stub
):
    run = await tenant.run()
    await finish(run, "Failed", "StepFailed")
    await run.wait_until_finished("Failed")
    [plan] = await admin.list(kinds.CONFIG_MAPS, tenant.name)
    await admin.delete(kinds.CONFIG_MAPS, tenant.name, plan["metadata"]["name"])
    # An API server that cannot be asked is no proof that the plan is gone.
    fault = operator.proxy.refuse("GET", "/configmaps/")
    await run.annotate("retry")
    await fault.wait_for_hits()
    assert "finishedAt" not in await run.status()

    fault.clear()
    clock.advance(20)
    await run.wait_until_finished("Failed", "DefinitionLost")


async def test_a_restored_run_waits_half_a_minute_for_its_plan(tenant, operator, clock):
    run = await tenant.start("gone", annotations={"kubedag.dev/resumes": "2"})
    await until(lambda: operator.proxy.calls_to("GET", "/configmaps/"))
    await operator.settle()
    assert await run.status() == {}

    clock.advance(31)
    await run.wait_until_finished("Failed", "InvalidDAG")


async def test_a_retry_is_checked_against_todays_allow_list(tenant, finish):
    await tenant.configure(allowedSecrets=["db"])
    dag = await tenant.apply_dag(
        ONE_STEP + "\nsecrets: [{name: A, provider: kubernetes, key: db/k}]"
    )
    run = await tenant.start(dag)
    await finish(run)
    await run.wait_until_finished("Succeeded")
    await tenant.configure(allowedSecrets=[])
    await run.annotate("retry")

    await run.wait_for_reason("NotAllowed")
    assert len(await run.pods()) == 1
    await tenant.wait_for_dag(dag, lambda dag: condition(dag, "Ready")["reason"] == "NotAllowed")


async def test_a_restart_of_the_operator_writes_nothing_for_what_is_settled(
    tenant, operator, finish
):
    run = await tenant.run(WITH_VOLUME + "\nschedule: [{at: '2999-01-01T00:00:00Z'}]")
    await finish(run)
    await run.wait_until_finished("Succeeded")
    await operator.settle()
    await operator.stop()
    operator.proxy.calls.clear()

    await operator.start()
    await until(lambda: operator.proxy.calls_to("GET", "/persistentvolumeclaims/"))
    await operator.settle()
    assert operator.proxy.calls_to(WRITES, "^(?!.*(leases|webhookconfigurations))") == []


@pytest.mark.parametrize(("fields", "has_claim"), [("", True), ("working_dir: /elsewhere", False)])
async def test_only_a_run_in_the_default_directory_mounts_its_claim(tenant, fields, has_claim):
    await tenant.configure(defaults={"workingDir": "/data/${DAG_NAME}", "workingDirClaim": "data"})
    pod = await (await tenant.run(f"{ONE_STEP}\n{fields}")).wait_for_pod()
    claims = [
        volume["name"] for volume in pod["spec"]["volumes"] if "persistentVolumeClaim" in volume
    ]
    mounts = pod["spec"]["containers"][0]["volumeMounts"]
    assert [mount["mountPath"] for mount in mounts if mount["name"] in claims] == [
        "/data"
    ] * has_claim
