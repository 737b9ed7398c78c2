"""Implements the `doctor` command. It changes nothing, and skips what its user may not see."""

import argparse
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from kubedag.cli.server_client import ServerClient, ServerError
from kubedag.cluster import kinds, lease
from kubedag.cluster.errors import ApiError
from kubedag.resources.base import API_VERSION, Manifest
from kubedag.resources.dag import DAG, RUN_REFUSED
from kubedag.resources.dagrun import DAGRun, Reason
from kubedag.resources.store_usage import NEARLY_FULL, StoreUsage
from kubedag_runner import __version__
from kubedag_runner.errors import StepReason
from kubedag_runner.names import DEFAULT_NAMESPACE
from kubedag_runner.records.console import printable
from kubedag_runner.records.record import Phase

_MIN_KUBERNETES_VERSION = (1, 32)
_POLICY_NAMES = ("run-status", "run-origin", "namespace", "operator", "session")
_MAX_LISTED_FINDINGS = 10
_MAX_PROBLEM_CHARS = 400
_MAX_RUNS = 500
_MAX_LEASE_AGE = timedelta(seconds=4 * lease.DURATION_SECONDS)
_REINSTALL = "Run `helm upgrade --install` with the chart, which puts it back."
_FIXES_FOR_QUEUED_RUNS: dict[str, str] = {
    Reason.IMAGE_PULL_FAILED: "Check runner.image and its pull secrets.",
    Reason.UNSCHEDULABLE: "Add a node, or lower runner.resources.",
    Reason.QUOTA_EXCEEDED: "Raise the namespace's ResourceQuota.",
    Reason.POD_REFUSED: "Check the namespace's admission rules and service accounts.",
    Reason.START_FAILED: "Create what the pod's volumes or variables name, or check its node.",
    Reason.WAITING_FOR_STORE: "Get the server and its store running.",
    Reason.DAG_NOT_FOUND: "Create that DAG, or delete the run.",
    Reason.NAMESPACE_NOT_READY: "Enable the namespace, or delete the run.",
}


class Finding(NamedTuple):
    """Something that is wrong with the installation, and what to do about it."""

    problem: str
    fix: str


Check = Callable[[], AsyncIterator[Finding]]


async def doctor(_arguments: argparse.Namespace, client: ServerClient) -> int:
    """Run every check, print its findings, and fail if there are any."""
    checks = _InstallationChecks(client, await client.install_namespace())
    exit_code = 0
    for title, check in checks.by_title().items():
        try:
            findings = [finding async for finding in check()]
        except (ApiError, ServerError) as error:
            if error.code in (403, "forbidden"):
                print(f"skip  {title}: you may not look at that")
                continue
            findings = [Finding(str(error), "See the findings above.")]
        _print_findings(title, findings)
        if findings:
            exit_code = 1
    return exit_code


def _print_findings(title: str, findings: list[Finding]) -> None:
    verdict = "FAIL" if findings else "ok"
    print(f"{verdict:<6}{title}", flush=True)
    for finding in findings[:_MAX_LISTED_FINDINGS]:
        print(f"      {printable(finding.problem)[:_MAX_PROBLEM_CHARS]}")
        print(f"      Fix: {finding.fix}")
    if len(findings) > _MAX_LISTED_FINDINGS:
        print(f"      And {len(findings) - _MAX_LISTED_FINDINGS} more.")


class _InstallationChecks:
    """The checks. Each yields what it finds wrong."""

    def __init__(self, client: ServerClient, install_namespace: str) -> None:
        self._client = client
        self._cluster = client.cluster
        self._install_namespace = install_namespace

    def by_title(self) -> dict[str, Check]:
        """Return the checks in order. A failure often explains the failures after it."""
        return {
            "Kubernetes is recent enough": self._check_kubernetes_version,
            "The policies that keep teams apart are in place": self._check_policies,
            "The operator and the server are running": self._check_deployments,
            "An operator leads": self._check_leader,
            "The webhook refuses an invalid DAG": self._check_webhook,
            "The server answers, and its store takes writes": self._check_server,
            "The store has room": self._check_store_usage,
            "The namespaces are ready, and git sync works": self._check_namespaces,
            "No run is held up": self._check_queued_runs,
            "No step is held up": self._check_running_steps,
            "No schedule is held up": self._check_schedules,
        }

    async def _check_kubernetes_version(self) -> AsyncIterator[Finding]:
        major, minor = await self._cluster.version()
        if (major, minor) < _MIN_KUBERNETES_VERSION:
            oldest = ".".join(map(str, _MIN_KUBERNETES_VERSION))
            yield Finding(f"It is {major}.{minor}.", f"Upgrade it to {oldest} or later.")

    async def _check_policies(self) -> AsyncIterator[Finding]:
        for kind in kinds.ADMISSION_POLICIES:
            for name in _POLICY_NAMES:
                if not await self._cluster.get(kind, "", f"kubedag-{name}"):
                    yield Finding(f"The {kind.name} kubedag-{name} is missing.", _REINSTALL)

    async def _check_deployments(self) -> AsyncIterator[Finding]:
        for component in ("operator", "server"):
            finding = await self._check_deployment(component)
            if finding:
                yield finding

    async def _check_deployment(self, component: str) -> Finding | None:
        name = f"kubedag-{component}"
        namespace = self._install_namespace
        deployment = await self._cluster.get(kinds.DEPLOYMENTS, namespace, name)
        if not deployment:
            return Finding(f"The Deployment {name} is missing.", _REINSTALL)
        desired = deployment["spec"]["replicas"]
        if not desired:
            fix = f"kubectl scale -n {namespace} deployment/{name} --replicas=1"
            return Finding(f"{name} is scaled to zero.", fix)
        ready = deployment["status"].get("readyReplicas", 0)
        if ready >= desired:
            return None

        selector = f"app.kubernetes.io/component={component}"
        pod_list = await self._cluster.request(
            "GET", kinds.PODS.path(namespace), labelSelector=selector
        )
        cause = _first_start_problem(pod_list["items"] or [])
        if "PersistentVolumeClaim" in cause:
            fix = "Set the chart's store.volume.storageClass, or a default one."
        else:
            fix = f"Read `kubectl describe pods -n {namespace} -l {selector}`, and their logs."
        return Finding(f"{name} has {ready} of {desired} pods ready. {cause}", fix)

    async def _check_leader(self) -> AsyncIterator[Finding]:
        namespace = self._install_namespace
        leader_lease = await self._cluster.get(kinds.LEASES, namespace, lease.LEADER)
        renewed_at = leader_lease["spec"].get("renewTime") if leader_lease else None
        oldest_valid_renewal = datetime.now(UTC) - _MAX_LEASE_AGE
        if not renewed_at or datetime.fromisoformat(renewed_at) < oldest_valid_renewal:
            yield Finding(
                "Nobody holds the Lease, so no run starts.",
                f"Read `kubectl logs -n {namespace} deployment/kubedag-operator`.",
            )

    async def _check_webhook(self) -> AsyncIterator[Finding]:
        invalid_dag = {
            "apiVersion": API_VERSION,
            "kind": "DAG",
            "metadata": {"generateName": "doctor-"},
            "spec": {},
        }
        try:
            await self._cluster.request(
                "POST", kinds.DAGS.path(DEFAULT_NAMESPACE), invalid_dag, dryRun="All"
            )
        except ApiError as error:
            if "denied the request" in error.message:
                return
            raise
        yield Finding(
            "It let one through, and the audit log misses `kubectl` too.",
            "Let the API server reach the operator's pods on port 9443.",
        )

    async def _is_server_reachable(self) -> bool:
        """Ask for a page that needs neither the store nor a permission."""
        try:
            await self._client.request("GET", "/openapi.json")
        except ServerError:
            return False
        return True

    async def _check_server(self) -> AsyncIterator[Finding]:
        try:
            health = await self._client.request("GET", "/health")
        except ServerError as error:
            if await self._is_server_reachable():
                fix = "Make room on its volume, or check the chart's store.s3 and the server's log."
            else:
                fix = "Let the API server reach the server's pods on port 8080."
            yield Finding(str(error), fix)
            return
        version = health["version"]
        has_same_minor_version = version.split(".")[:2] == __version__.split(".")[:2]
        if not has_same_minor_version:
            yield Finding(
                f"It is version {version}, and this command {__version__}.",
                f"Install kubedag {version}.",
            )

    async def _check_store_usage(self) -> AsyncIterator[Finding]:
        answer = await self._client.request("GET", "/all-namespaces/store-usage")
        store = StoreUsage.model_validate(answer)
        if store.volume and store.volume.share >= NEARLY_FULL:
            yield Finding(
                f"The volume has used {store.volume.describe()}.",
                "Enlarge its claim, shorten the DAGs' retention, or run `kubedag history delete`.",
            )
        for name, usage in store.namespaces.items():
            if usage.share >= NEARLY_FULL:
                yield Finding(
                    f"{name} has used {usage.describe()}.",
                    f"Raise its storeSize, or: kubedag history delete -n {name} --older-than 7d",
                )

    async def _check_namespaces(self) -> AsyncIterator[Finding]:
        async for page in self._cluster.list_pages(kinds.NAMESPACES):
            for namespace in page["items"]:
                for finding in _namespace_findings(namespace):
                    yield finding

    async def _list_runs(self, phase: Phase) -> list[DAGRun]:
        run_list = await self._cluster.request(
            "GET", kinds.RUNS.path(), fieldSelector=f"status.phase={phase.value}", limit=_MAX_RUNS
        )
        return [DAGRun.for_cache(manifest) for manifest in run_list["items"]]

    async def _check_queued_runs(self) -> AsyncIterator[Finding]:
        for run in await self._list_runs(Phase.QUEUED):
            fix = _FIXES_FOR_QUEUED_RUNS.get(run.status.reason)
            if fix:
                yield Finding(f"{run.namespace}/{run.name}: {run.status.message}", fix)

    async def _check_running_steps(self) -> AsyncIterator[Finding]:
        for run in await self._list_runs(Phase.RUNNING):
            for step in run.status.steps:
                if step.reason == StepReason.BLOCKED:
                    yield Finding(
                        f"{run.namespace}/{run.name}, step {step.name}: {step.message}",
                        "Remove that cause before runner.startTimeoutSeconds have passed.",
                    )

    async def _check_schedules(self) -> AsyncIterator[Finding]:
        async for page in self._cluster.list_pages(kinds.DAGS):
            for dag in map(DAG.for_cache, page["items"]):
                ready = dag.status.condition("Ready")
                if not ready or ready.status == "True" or not dag.spec.get("schedule"):
                    continue
                fix = "Correct the DAG, or its Namespace."
                if ready.reason == RUN_REFUSED:
                    fix = "Raise the quota, keep fewer runs with hist_retention_runs, or allow it."
                yield Finding(f"{dag.namespace}/{dag.name}: {ready.message}", fix)


def _namespace_findings(namespace: Manifest) -> list[Finding]:
    name = namespace["metadata"]["name"]
    status = namespace.get("status", {})
    findings = []

    conditions = {condition["type"]: condition for condition in status.get("conditions", [])}
    ready = conditions.get("Ready", {})
    if ready.get("status") != "True":
        message = ready.get("message", "The operator has not seen it.")
        findings.append(Finding(f"{name}: {message}", f"kubectl edit dagns {name}"))

    sync_error = status.get("gitSync", {}).get("error")
    if sync_error and namespace["spec"].get("gitSync", {}).get("enabled", True):
        findings.append(Finding(f"{name}: {sync_error}", f"See `kubedag sync status -n {name}`."))
    return findings


def _first_start_problem(pods: list[Manifest]) -> str:
    """Return why a container of these pods is waiting or one cannot be scheduled, or else ""."""
    for pod in pods:
        status = pod.get("status", {})
        for container in status.get("containerStatuses", []):
            if "waiting" in container["state"]:
                return _reason_and_message(container["state"]["waiting"])
        for condition in status.get("conditions", []):
            if condition.get("reason") == "Unschedulable":
                return _reason_and_message(condition)
    return ""


def _reason_and_message(state: Manifest) -> str:
    return f"{state['reason']}: {state.get('message', '')}"
