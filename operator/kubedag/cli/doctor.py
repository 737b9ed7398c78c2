"""The `doctor` command. It changes nothing, and passes over what its user may not see."""

import re
from argparse import Namespace
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime, timedelta

from kubedag.cli.server_client import ServerClient, ServerError
from kubedag.cluster import kinds, lease
from kubedag.cluster.client import ApiError
from kubedag.resources.base import API_VERSION, Manifest
from kubedag.resources.dagrun import DAGRun, Reason
from kubedag_runner import __version__
from kubedag_runner.names import DEFAULT_NAMESPACE
from kubedag_runner.records.console import printable

Findings = AsyncIterator[tuple[str, str]]
"""Each is what is wrong, and what to do."""

_OLDEST_KUBERNETES = (1, 32)
_POLICIES = ("run-status", "run-origin", "namespace", "operator", "session")
_UPGRADE = "Run `helm upgrade --install` with the chart, which puts it back."
_MOST_LISTED = 10
_OBSTACLES = {
    Reason.IMAGE_PULL_FAILED: "Check runner.image and its pull secrets.",
    Reason.UNSCHEDULABLE: "Add a node, or lower runner.resources.",
    Reason.QUOTA_EXCEEDED: "Raise the namespace's ResourceQuota.",
    Reason.POD_REFUSED: "Check the namespace's admission rules and service accounts.",
    Reason.DAG_NOT_FOUND: "Create that DAG, or delete the run.",
    Reason.NAMESPACE_NOT_READY: "Enable the namespace, or delete the run.",
}


async def doctor(_arguments: Namespace, remote: ServerClient) -> int:
    checks = _Checks(remote, await remote.home())
    has_failed = False
    for title, check in checks.all().items():
        try:
            findings = [each async for each in check()]
        except (ApiError, ServerError) as error:
            if error.code in (403, "forbidden"):
                print(f"skip  {title}: you may not look at that")
                continue
            findings = [(str(error), "See the findings above.")]
        print(f"{'FAIL' if findings else 'ok':<6}{title}", flush=True)
        for problem, advice in findings[:_MOST_LISTED]:
            print(f"      {printable(problem)[:400]}\n      Fix: {advice}")
        if findings[_MOST_LISTED:]:
            print(f"      And {len(findings) - _MOST_LISTED} more.")
        has_failed |= bool(findings)
    return int(has_failed)


class _Checks:
    def __init__(self, remote: ServerClient, home: str) -> None:
        self._remote, self._cluster, self._home = remote, remote.cluster, home

    def all(self) -> dict[str, Callable[[], Findings]]:
        return {
            "Kubernetes is recent enough": self._version,
            "The policies that keep teams apart are in place": self._policies,
            "The operator and the server are running": self._deployments,
            "An operator leads": self._leader,
            "The webhook refuses an invalid DAG": self._webhook,
            "The server answers, and its store takes writes": self._server,
            "The namespaces are ready, and git sync works": self._namespaces,
            "No run is held up": self._runs,
        }

    async def _version(self) -> Findings:
        version = (await self._cluster.request("GET", "/version"))["gitVersion"]
        if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_KUBERNETES:
            yield f"It is {version}.", "Upgrade it to {}.{} or later.".format(*_OLDEST_KUBERNETES)

    async def _policies(self) -> Findings:
        for kind in kinds.POLICIES:
            for name in _POLICIES:
                if not await self._cluster.get(kind, "", f"kubedag-{name}"):
                    yield f"The {kind.name} kubedag-{name} is missing.", _UPGRADE

    async def _deployments(self) -> Findings:
        for component in ("operator", "server"):
            name, where = f"kubedag-{component}", f"-n {self._home}"
            if not (found := await self._cluster.get(kinds.DEPLOYMENTS, self._home, name)):
                yield f"The Deployment {name} is missing.", _UPGRADE
            elif not (wanted := found["spec"]["replicas"]):
                yield (
                    f"{name} is scaled to zero.",
                    f"kubectl scale {where} deployment/{name} --replicas=1",
                )
            elif (ready := found["status"].get("readyReplicas", 0)) < wanted:
                selector = f"app.kubernetes.io/component={component}"
                pods = await self._cluster.request(
                    "GET", kinds.PODS.path(self._home), labelSelector=selector
                )
                cause = next(filter(None, map(_trouble, pods["items"] or [])), "")
                advice = f"Read `kubectl describe pods {where} -l {selector}`, and their logs."
                if "PersistentVolumeClaim" in cause:
                    advice = "Set the chart's store.volume.storageClass, or a default one."
                yield f"{name} has {ready} of {wanted} pods ready. {cause}", advice

    async def _leader(self) -> Findings:
        found = await self._cluster.get(kinds.LEASES, self._home, lease.LEADER)
        renewed = found["spec"].get("renewTime") if found else None
        if not renewed or datetime.fromisoformat(renewed) < datetime.now(UTC) - timedelta(
            seconds=4 * lease.DURATION_SECONDS
        ):
            yield (
                "Nobody holds the Lease, so no run starts.",
                f"Read `kubectl logs -n {self._home} deployment/kubedag-operator`.",
            )

    async def _webhook(self) -> Findings:
        invalid = {
            "apiVersion": API_VERSION,
            "kind": "DAG",
            "metadata": {"generateName": "doctor-"},
            "spec": {},
        }
        try:
            await self._cluster.request(
                "POST", kinds.DAGS.path(DEFAULT_NAMESPACE), invalid, dryRun="All"
            )
        except ApiError as error:
            if "denied the request" in error.message:
                return
            raise
        yield (
            "It let one through, and the audit log misses `kubectl` too.",
            "Let the API server reach the operator's pods on port 9443.",
        )

    async def _server(self) -> Findings:
        try:
            version = (await self._remote.call("GET", "/health"))["version"]
        except ServerError as error:
            advice = "Let the API server reach the server's pods on port 8080."
            if "run store" in str(error):
                advice = "Make room on its volume, or check the chart's store.s3."
            yield str(error), advice
            return
        if version.split(".")[:2] != __version__.split(".")[:2]:
            yield (
                f"It is version {version}, and this command {__version__}.",
                f"Install kubedag {version}.",
            )

    async def _namespaces(self) -> Findings:
        async for page in self._cluster.list_pages(kinds.NAMESPACES):
            for each in page["items"]:
                name, status = each["metadata"]["name"], each.get("status", {})
                ready: Manifest = next(
                    (c for c in status.get("conditions", []) if c["type"] == "Ready"), {}
                )
                if ready.get("status") != "True":
                    yield (
                        f"{name}: {ready.get('message', 'The operator has not seen it.')}",
                        f"kubectl edit dagns {name}",
                    )
                if (error := status.get("gitSync", {}).get("error")) and each["spec"].get(
                    "gitSync", {}
                ).get("enabled", True):
                    yield f"{name}: {error}", f"See `kubedag sync status -n {name}`."

    async def _runs(self) -> Findings:
        path = kinds.RUNS.path()
        for manifest in (
            await self._cluster.request("GET", path, fieldSelector="status.phase=Queued", limit=500)
        )["items"]:
            run = DAGRun.for_cache(manifest)
            if advice := next(
                (text for reason, text in _OBSTACLES.items() if reason == run.status.reason), ""
            ):
                yield f"{run.namespace}/{run.name}: {run.status.message}", advice


def _trouble(pod: Manifest) -> str:
    status = pod.get("status", {})
    waits = [
        c["state"]["waiting"]
        for c in status.get("containerStatuses", [])
        if "waiting" in c["state"]
    ]
    unplaced = [c for c in status.get("conditions", []) if c.get("reason") == "Unschedulable"]
    return next(
        (f"{each['reason']}: {each.get('message', '')}" for each in (*waits, *unplaced)), ""
    )
