"""The little that the operator needs to know about a run's pod."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

from kubedag.resources.base import DAG_LABEL, GROUP, RUN_LABEL, Manifest, Metadata

CONTAINER = "runner"
QUEUE = f"{GROUP}/queue"
STARTED_BY_POD = f"{GROUP}/started-by-pod"
"""On the pod of a `k8s.run` step: the UID of the pod whose step that is."""


@dataclass(frozen=True, slots=True)
class Termination:
    exit_code: int
    reason: str
    message: str


@dataclass(frozen=True, slots=True)
class StartProblem:
    """Why a pod has not started, in Kubernetes' words."""

    reason: str
    message: str
    since: datetime


@dataclass(frozen=True, slots=True)
class Pod:
    metadata: Metadata
    run_uid: str
    job: str
    """The Job of a `k8s.run` step, if the pod is that and not a runner's."""
    has_started: bool
    termination: Termination | None
    """How the runner's container ended, or the pod where that never ran."""
    disruption: Termination | None
    """Why Kubernetes ended the pod, if it did."""
    start_problem: StartProblem | None
    has_running_containers: bool
    is_being_stopped: bool

    @classmethod
    def from_manifest(cls, manifest: Manifest) -> Self:
        metadata, status = Metadata.model_validate(manifest["metadata"]), manifest.get("status", {})
        owners = manifest["metadata"].get("ownerReferences", [])
        runner: Manifest = next(
            (c for c in status.get("containerStatuses", []) if c["name"] == CONTAINER), {}
        )
        state = runner.get("state", {})
        conditions = {each["type"]: each for each in status.get("conditions", [])}
        is_over = status.get("phase") in ("Succeeded", "Failed")
        disruption = None
        if status.get("reason") or conditions.get("DisruptionTarget", {}).get("status") == "True":
            disruption = _ending(status if status.get("reason") else conditions["DisruptionTarget"])
        ending = _ending(state["terminated"]) if "terminated" in state else None
        if is_over and not ending:
            ends = (
                c["state"].get("terminated", {}) for c in status.get("initContainerStatuses", [])
            )
            ending = _ending(next((end for end in ends if end.get("exitCode")), status))
        return cls(
            metadata,
            next((owner["uid"] for owner in owners if owner["kind"] == "DAGRun"), ""),
            next((owner["name"] for owner in owners if owner["kind"] == "Job"), ""),
            has_started="running" in state or bool(state.get("terminated", {}).get("containerID")),
            termination=ending,
            disruption=disruption,
            start_problem=_trouble(status, conditions, metadata.creation_timestamp),
            has_running_containers=not is_over,
            is_being_stopped=manifest["spec"].get("activeDeadlineSeconds") == 1,
        )

    @property
    def name(self) -> str:
        return self.metadata.name

    @property
    def run(self) -> str:
        return self.metadata.labels.get(RUN_LABEL, "")

    @property
    def dag(self) -> str:
        return self.metadata.labels.get(DAG_LABEL, "")

    @property
    def queue(self) -> str:
        return self.metadata.annotations.get(QUEUE, "")


def _ending(state: dict[str, Any]) -> Termination:
    return Termination(state.get("exitCode", 1), state.get("reason", ""), state.get("message", ""))


def _trouble(
    status: Manifest, conditions: dict[str, Any], created: datetime
) -> StartProblem | None:
    scheduled = conditions.get("PodScheduled", {})
    if scheduled.get("reason") == "Unschedulable":
        return StartProblem("Unschedulable", scheduled.get("message", ""), created)
    since = datetime.fromisoformat(status["startTime"]) if status.get("startTime") else created
    for container in (
        *status.get("initContainerStatuses", []),
        *(each for each in status.get("containerStatuses", []) if each["name"] == CONTAINER),
    ):
        waiting = container.get("state", {}).get("waiting", {})
        if waiting.get("reason") not in (None, "ContainerCreating", "PodInitializing"):
            return StartProblem(waiting["reason"], waiting.get("message", ""), since)
    return None
